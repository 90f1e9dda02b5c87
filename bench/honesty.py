"""How often `success` is mistaken: `python -m bench.honesty`.

Each trial draws a matrix, m, k, a kind of data, and whether k is given. "Explained" is the error
that the noise alone would leave on the true support. An answer is wrong above both 0.1 and four
times that, and right below 1e-5 or else below both 0.1 and twice that.
"""

from typing import NamedTuple

import numpy as np

import sparta_gpu as sg

from . import harness, problems

MATRICES = ("real",) * 4 + ("complex",) * 2 + ("±1", "0/1", "correlated columns", "row gains")
KINDS = ("clean",) * 3 + ("Gaussian noise",) * 2 + (
    "photon noise", "hot pixels", "k too small", "k too large", "dense tail", "shuffled", "squared",
)  # fmt: skip


class Outcome(NamedTuple):
    kind: str
    claimed: bool
    right: bool
    wrong: bool


def _explained(A, x, deviation):
    slopes = np.conj(np.sign(A @ x))[:, None] * A[:, x != 0]
    slopes = np.hstack([slopes.real, slopes.imag]) if np.iscomplexobj(A) else slopes
    return deviation * np.linalg.norm(np.linalg.pinv(slopes, 1e-8)) / np.linalg.norm(x)


def trial(task):
    seed, restarts, device = task
    rng = np.random.default_rng([seed, 1])
    matrix, kind = str(rng.choice(MATRICES)), str(rng.choice(KINDS))
    m, n = int(rng.choice([60, 100, 150, 250, 500, 1000])), int(rng.choice([256, 1000]))
    k = int(rng.choice([3, 5, 10, 10, 20, 40]))
    A, x, y = problems.dense_problem(seed, m, n, k, matrix)
    given, rms, deviation = k if rng.random() < 0.5 else None, np.sqrt(np.mean(y**2)), 0
    if kind == "Gaussian noise":
        deviation = rms * rng.choice([0.01, 0.03, 0.1, 0.2, 0.4])
        y = y + deviation * rng.standard_normal(m)
    elif kind == "photon noise":
        photons = rng.choice([3, 10, 100, 10_000])
        y, deviation = np.sqrt(problems.with_photon_noise(rng, y, photons)), rms / 2 / photons**0.5
    elif kind == "dense tail":
        size = rng.choice([0.01, 0.05, 0.2, 0.4]) * np.linalg.norm(x) / np.sqrt(n)
        x = x + size * problems.gaussian(rng, n, np.iscomplexobj(x))
        y = np.abs(A @ x)
    elif kind == "hot pixels":
        y = problems.with_hot_pixels(rng, y)
    y = {"shuffled": rng.permutation(y), "squared": y**2}.get(kind, y)
    given = {"k too small": k // 2, "k too large": 3 * k}.get(kind, given)

    result = harness.quietly(A, y, given, method=sg.Auto(restarts=restarts), device=device)
    error, explained = sg.relative_error(result.x, x), deviation and _explained(A, x, deviation)
    right = error < max(harness.SOLVED, min(0.1, 2 * explained))
    return Outcome(kind, result.success, right, error > max(0.1, 4 * explained))


def main():
    parser = harness.options(__doc__, trials=800)
    parser.add_argument("--restarts", type=int, help="default: the library's")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.trials)
    with harness.trial_pool(arguments.device) as pool:
        outcomes = pool.map(trial, [(s, arguments.restarts, arguments.device) for s in seeds], 1)
    harness.heading("data", "runs", "wrong", "wrong but claimed", "right", "right but denied")
    for kind in (*dict.fromkeys(KINDS), "all"):
        runs = [outcome for outcome in outcomes if kind in (outcome.kind, "all")]
        wrong, right = ([o.claimed for o in runs if getattr(o, was)] for was in ("wrong", "right"))
        harness.row(kind, len(runs), len(wrong), sum(wrong), len(right), right.count(False))


if __name__ == "__main__":
    main()
