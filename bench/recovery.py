"""Success rates of "auto" beside "sparta": `python -m bench.recovery`.

Success is a relative error below 1e-5. Where k is not given, "auto" must also find it.
"""

from typing import NamedTuple

import numpy as np

import sparta_gpu as sg

from . import harness, problems


class Case(NamedTuple):
    target: float
    m: int
    matrix: str = "real"
    k: int = 10
    n: int = 1000
    signal: str | None = None
    k_given: bool = True
    hot: bool = False


LABORATORY = ("±1", "0/1", "unit phases", "row gains", "column gains", "row and column gains")
CASES = {
    "real Gaussian, m = 150": Case(0.92, 150),
    "real Gaussian, m = 100": Case(0.65, 100),
    "complex Gaussian, m = 200": Case(0.9, 200, "complex"),
    "equal magnitudes, m = 400": Case(0.92, 400, signal="equal"),
    "m = 1,000, k = 250": Case(0.95, 1000, k=250),
    "k not given, m = 250": Case(0.9, 250, k_given=False),
    "k not given, m = 1,000, k = 100": Case(0.9, 1000, k=100, k_given=False),
    **{
        f"{matrix}, m = 500": Case(0.9, 500, matrix)
        for matrix in (*LABORATORY, "orthonormal rows", "correlated columns")
    },
    "measured fibre, m = 200, n = 110, k = 5": Case(0.9, 200, "fibre", k=5, n=110),
    "5% hot pixels, k not given, m = 1,000": Case(0.9, 1000, k_given=False, hot=True),
}
NOISE = "noise σ = 0.1, k not given, m = 1,000: median error over the oracle's"
METHODS = ("auto", "sparta")


def trial(task):
    name, seed, method, device = task
    case = CASES[name]
    A, x, y = problems.dense_problem(seed, case.m, case.n, case.k, case.matrix, case.signal)
    if case.hot:
        y = problems.with_hot_pixels(np.random.default_rng([seed, 1]), y)
    result = harness.quietly(A, y, case.k if case.k_given else None, method=method, device=device)
    found_k = method != "auto" or result.k == case.k
    return found_k and sg.relative_error(result.x, x) < harness.SOLVED


def oracle_error(A, x, y):
    """The error of least squares told the true support and signs."""
    fitted = np.linalg.lstsq(A[:, x != 0], y * np.sign(A @ x))[0]
    return sg.relative_error(fitted, x[x != 0])


def noise_trial(task):
    seed, method, device = task
    A, x, y = problems.dense_problem(seed, 1000)
    y = y + 0.1 * np.random.default_rng([seed, 1]).standard_normal(1000)
    result = harness.quietly(A, y, method=method, device=device)
    return sg.relative_error(result.x, x), oracle_error(A, x, y)


def main():
    arguments = harness.options(__doc__, trials=200).parse_args()
    seeds, device = range(arguments.seed, arguments.seed + arguments.trials), arguments.device
    harness.heading("case", *(f"`{method}`" for method in METHODS))
    with harness.trial_pool(device) as pool:
        for name, case in CASES.items():
            if arguments.only not in name:
                continue
            if case.matrix == "fibre" and not problems.DATA.is_dir():
                harness.row(name, "not run: set SPARTA_DATA", "")
                continue
            rates = (
                np.mean(pool.map(trial, [(name, seed, method, device) for seed in seeds], 1))
                for method in METHODS
            )
            harness.row(name, *(f"{rate:.1%}" for rate in rates))
        if arguments.only in NOISE:
            medians = (
                np.median(pool.map(noise_trial, [(seed, method, device) for seed in seeds]), axis=0)
                for method in METHODS
            )
            harness.row(NOISE, *(f"{ours / oracle:.2f}×" for ours, oracle in medians))


if __name__ == "__main__":
    main()
