"""The paper's five experiments, with "auto" added: `python -m bench.paper`.

It prints tables and writes one figure an experiment. Every trial draws a new matrix and signal.
Once a method has gone all one way at two points in a row, on the side of a sweep where that can
only continue, its remaining points are not run and not drawn.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sparta_gpu as sg

from . import harness, problems

TUNED = sg.ThresholdedWF(step=0.1, alpha=1.5)
# Each contender's method, and the k that it is told given the true one.
CONTENDERS = {
    "TAF": ("taf", lambda k: None),
    "thresholded WF": ("thresholded_wf", lambda k: None),
    "thresholded WF, μ = 0.1, α = 1.5": (TUNED, lambda k: None),
    "sparse AltMin": ("sparse_altmin", lambda k: k),
    "SPARTA, k = 32": ("sparta", lambda k: 32),
    "SPARTA": ("sparta", lambda k: k),
    "auto": ("auto", lambda k: k),
}
COLOURS = {name: f"C{i}" for i, name in enumerate(CONTENDERS)}
PUBLISHED_BY_M = {
    "SPARTA": {300: 0.70, 400: 0.87, 500: 0.94, 600: 1.0},
    "SPARTA, k = 32": {700: 0.87},
}
PUBLISHED_BY_K = {"SPARTA": {35: 0.9}}


def run(name, A, y, k, device, **settings):
    method, told = CONTENDERS[name]
    return harness.quietly(A, y, told(k), method=method, device=device, **settings)


def success_trial(task):
    names, seed, m, n, k, device = task
    A, x, y = problems.dense_problem([seed, m, k], m, n, k)
    return [sg.relative_error(run(name, A, y, k, device).x, x) < harness.SOLVED for name in names]


def noise_trial(task):
    name, seed, m, n, decibels, device = task
    A, x, y = problems.dense_problem([seed, m], m, n)
    noise = np.random.default_rng([seed, 1]).standard_normal((len(decibels), m))
    noise *= np.sqrt(np.mean(y**2) / 10 ** (decibels[:, None] / 10))
    return sg.relative_error(
        run(name, A, y + noise, 10, device).x, np.tile(x, (len(noise), 1)), ndim=1
    )


def convergence_trial(task):
    """The true error after each iteration, held at its last value up to `length`."""
    name, seed, m, n, matrix, deviation, length, device = task
    A, x, y = problems.dense_problem(seed, m, n, 10, matrix)
    y, errors = y + deviation * np.random.default_rng([seed, 1]).standard_normal(m), []
    watch = {"callback": lambda progress: errors.append(sg.relative_error(progress.x, x))}
    final = sg.relative_error(run(name, A, y, 10, device, max_iter=length, **watch).x, x)
    return errors + [final] * (length - len(errors))


class Experiments:
    def __init__(self, arguments, pool):
        self.quick, self.device, self.folder = arguments.quick, arguments.device, arguments.output
        self.seeds = range(arguments.seed, arguments.seed + (2 if self.quick else arguments.trials))
        self.n, self.pool = 100 if self.quick else 1000, pool

    def plot(self, name, xlabel, ylabel, curves, published=None, **settings):
        figure = Figure(figsize=(7.5, 4), layout="constrained")
        axes = figure.subplots()
        for label, (x, y, style) in curves.items():
            axes.plot(x, y, label=label, markersize=4, **style)
        for label, points in (published or {}).items():
            axes.plot(
                points.keys(),
                points.values(),
                "*",
                markersize=12,
                markeredgecolor="black",
                color=COLOURS[label],
                label=f"{label}, published",
            )
        axes.set(xlabel=xlabel, ylabel=ylabel, **settings)
        axes.grid(alpha=0.3)
        figure.legend(loc="outside right upper", fontsize=8, frameon=False)
        figure.savefig(self.folder / f"{name}.png", dpi=100)

    def sweep(self, label, points, names, settled_at):
        """Success rates at each (m, k) of `points`, a dictionary by the value to show."""
        rates = {name: {} for name in names}
        harness.heading(label, *names)
        for value, (m, k) in points.items():
            live = [name for name in names if list(rates[name].values())[-2:] != [settled_at] * 2]
            if not live:
                break
            tasks = [(live, seed, m, self.n, k, self.device) for seed in self.seeds]
            for name, rate in zip(
                live, np.mean(self.pool.map(success_trial, tasks, 1), axis=0), strict=True
            ):
                rates[name][value] = rate
            harness.row(
                value, *(f"{rates[name][value]:.2f}" if name in live else "" for name in names)
            )
        return {
            name: (r.keys(), r.values(), {"marker": "o", "color": COLOURS[name]})
            for name, r in rates.items()
        }

    def success_by_m(self):
        sizes = (
            [60, 400]
            if self.quick
            else [50, 75, 100, 150, *range(200, 1001, 100), 1500, 2000, 2500, 3000]
        )
        curves = self.sweep("m", {m: (m, 10) for m in sizes}, list(CONTENDERS), 1)
        ticks = {"xticks": [50, 100, 300, 1000, 3000], "xticklabels": [0.05, 0.1, 0.3, 1, 3]}
        self.plot(
            "success-by-m", "m / n", "success rate", curves, PUBLISHED_BY_M, xscale="log", **ticks
        )

    def success_by_k(self):
        sizes = (
            [2, 8]
            if self.quick
            else [5, 10, 15, 20, 25, 30, 35, 40, 50, 60, 80, 100, 150, 200, 250, 300, 325, 350, 400]
        )
        names = [name for name in CONTENDERS if name != "SPARTA, k = 32"]
        curves = self.sweep("k", {k: (self.n, k) for k in sizes}, names, 0)
        ticks = {"xticks": [5, 10, 35, 100, 400], "xticklabels": [5, 10, 35, 100, 400]}
        self.plot(
            "success-by-k", "k", "success rate", curves, PUBLISHED_BY_K, xscale="log", **ticks
        )

    def convergence(self, figure, names, m, n, matrix, deviation, length):
        curves = {}
        harness.heading(
            "method", "median final error", "iterations to within twice that", "below 1e-5"
        )
        for name in names:
            tasks = [
                (name, seed, m, n, matrix, deviation, length, self.device) for seed in self.seeds
            ]
            errors = np.array(self.pool.map(convergence_trial, tasks, 1))
            median = np.median(errors, axis=0)
            curves[name] = np.arange(1, length + 1), median, {"color": COLOURS[name]}
            settled, solved = (
                1 + np.argmax(median <= 2 * median[-1]),
                np.mean(errors[:, -1] < harness.SOLVED),
            )
            harness.row(name, f"{median[-1]:.1e}", settled, f"{solved:.2f}")
        self.plot(figure, "iteration", "median relative error", curves, xscale="log", yscale="log")

    def noisy_convergence(self):
        names = [name for name in CONTENDERS if name != "SPARTA, k = 32"]
        self.convergence("noisy-convergence", names, 3 * self.n, self.n, "real", 0.1, 1000)

    def error_by_snr(self):
        """SNR = 10 log10(mean |Ax|² / σ²). The paper sums over the readings instead."""
        decibels, curves = np.arange(5, 56, 25 if self.quick else 10), {}
        harness.heading("mean error at SNR", *(f"{level} dB" for level in decibels))
        for name in ("SPARTA", "auto"):
            for ratio, style in ((1, "o-"), (2, "s--"), (3, "^:")):
                tasks = [
                    (name, seed, ratio * self.n, self.n, decibels, self.device)
                    for seed in self.seeds
                ]
                errors, label = (
                    np.mean(self.pool.map(noise_trial, tasks, 1), axis=0),
                    f"{name}, m/n = {ratio}",
                )
                curves[label] = (
                    decibels,
                    errors,
                    {"marker": style[0], "linestyle": style[1:], "color": COLOURS[name]},
                )
                harness.row(label, *(f"{error:.1e}" for error in errors))
        self.plot("error-by-snr", "SNR a reading (dB)", "mean relative error", curves, yscale="log")

    def complex_convergence(self):
        m, n = (300, 600) if self.quick else (1000, 20_000)
        self.convergence("complex-convergence", ["SPARTA", "auto"], m, n, "complex", 0, 1000)


NAMES = ("success_by_m", "success_by_k", "noisy_convergence", "error_by_snr", "complex_convergence")


def main():
    parser = harness.options(__doc__, trials=100)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to check that it runs")
    parser.add_argument(
        "--output", type=Path, default="docs/figures", help="folder for the figures"
    )
    arguments = parser.parse_args()
    if arguments.quick and arguments.output == Path("docs/figures"):
        arguments.output = Path("build/figures")
    arguments.output.mkdir(parents=True, exist_ok=True)
    with harness.trial_pool(arguments.device) as pool:
        for name in NAMES:
            if arguments.only in name:
                print(f"\n{name.replace('_', ' ')}\n")
                getattr(Experiments(arguments, pool), name)()


if __name__ == "__main__":
    main()
