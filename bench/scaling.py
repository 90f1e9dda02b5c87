"""Time and memory at ten times n, m, k and the batch: `python -m bench.scaling`."""

import numpy as np

import sparta_gpu as sg

from . import harness, problems

BASE = {"n": 4000, "m": 2000, "k": 5, "batch": 1}


def measure(device, seed, n, m, k, batch):
    rng = np.random.default_rng(seed)
    A = problems.gaussian(rng, (m, n))
    X = np.array([problems.sparse_signal(rng, n, k) for _ in range(batch)])
    given = device.put(A), device.put(np.abs(X @ A.T)), k
    harness.quietly(*given)
    seconds, result = device.seconds(lambda: harness.quietly(*given), 3)
    recovered = np.mean(sg.relative_error(result.x, X, ndim=1) < harness.SOLVED)
    return seconds, harness.peak_bytes(lambda: harness.quietly(*given)), recovered


def main():
    arguments = harness.options(__doc__, trials=5).parse_args()
    device, first = harness.Device(arguments.device), None
    print(harness.machine(device), end="\n\n")
    harness.heading(*BASE, "time", "over the first", "host memory beyond A", "recovered")
    changes = [{}, *({name: 10 * size} for name, size in BASE.items()), {"batch": 100}]
    for sizes in (BASE | change for change in changes):
        seeds = range(arguments.seed, arguments.seed + arguments.trials)
        runs = np.array([measure(device, seed, **sizes) for seed in seeds])
        seconds, peak, _ = np.median(runs, axis=0)
        first = first or seconds
        figures = f"{seconds * 1e3:.0f} ms", f"{seconds / first:.1f}×", f"{peak / 1e6:.1f} MB"
        harness.row(*(f"{size:,}" for size in sizes.values()), *figures, f"{runs[:, 2].mean():.0%}")


if __name__ == "__main__":
    main()
