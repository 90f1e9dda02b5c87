"""Fourier ptychography: `python -m bench.lamps`. `--only` takes the name of a table.

"peer" needs PtyLab; docs/benchmarks.md says how to install it.
"""

import time

import numpy as np

import sparta_gpu as sg
from sparta_gpu.instruments.fourier_ptychography.directions import moved

from . import harness
from .lamp_scenes import OPTICS, blood, object_error, owners_pupil, phase_overlap, simulate
from .scan_scenes import held_out, misfit

MISPLACED = np.log(1.05), np.radians(3), 0, 0  # the array's height is 5% wrong, and it is turned
# The peer's best object step for each: the first is its default.
SMEARS = {"bloodsmear_green": {}, "blood_aberration": {"object_step": 0.5}}


def scored(frames, sines, optics, **more):
    """The result without the held-out readings, its misfit on them, and its seconds."""
    held, start = held_out(frames), time.perf_counter()
    with harness.quiet():
        result = sg.fourier_ptychography(frames, sines, **optics, valid=~held, **more)
    seconds = time.perf_counter() - start
    return result, misfit(result.predict(), frames, held), seconds


def measured(options):
    harness.heading("smear", "status", "misfit", "overlap with the owners' pupil", "seconds")
    for name in SMEARS:
        frames, sines, optics = blood(name)
        for label, given in ((name, sines), (f"{name}, misplaced", moved(sines, MISPLACED))):
            result, error, seconds = scored(frames, given, optics, seed=options.seed)
            overlap = phase_overlap(result.fitted["pupil"], owners_pupil(), optics)
            known = f"{overlap:.3f}" if name == "blood_aberration" else ""
            harness.row(label, result.status, f"{error:.4f}", known, f"{seconds:.1f}")


def _simulated(job):
    scene = simulate(job[0], size=64, height=70 + job[0] % 30, **job[1])
    with harness.quiet():
        result = sg.fourier_ptychography(scene.frames, scene.sines, **OPTICS)
    waves = np.linalg.norm((result.fitted["zernike"] - scene.waves)[3:])
    return object_error(result.x, scene.x), waves, result.success


def simulated(options):
    harness.heading(
        "lens", "successes", "their median error", "worst", "of the wavefront, in waves"
    )
    lenses = {"0.1 waves": {}, "and 0.7 of defocus": {"defocus": 0.7}, "0.3": {"aberration": 0.3}}
    with harness.trial_pool("cpu") as pool:
        for name, lens in lenses.items():
            rows = np.array(
                pool.map(_simulated, [(options.seed + i, lens) for i in range(options.trials)])
            )
            errors, waves, _ = rows[rows[:, 2] > 0].T
            figures = np.median(errors), errors.max(initial=0), np.median(waves)
            harness.row(name, f"{len(errors)} of {len(rows)}", *(f"{v:.3f}" for v in figures))


def peer(options):
    from .rivals.lamps import ptylab_mqnewton

    harness.heading(
        "smear", "PtyLab's best misfit", "its seconds", "our seconds", "ratio", "whole solve"
    )
    for name, settings in SMEARS.items():
        frames, sines, optics = case = blood(name)
        run = ptylab_mqnewton(frames, sines, held := held_out(frames), **optics, **settings)
        curve = [(misfit(predicted, frames, held), seconds) for seconds, predicted in run]
        best = min(curve)[0]
        theirs = next(seconds for error, seconds in curve if error < 1.01 * best)
        whole = min(scored(*case)[2] for _ in range(2))  # the first loads the kernels
        runs = (scored(*case, max_iter=limit)[1:] for limit in range(1, 30))
        ours = next((seconds for error, seconds in runs if error < 1.01 * best), np.inf)
        ratios = (f"{seconds / theirs:.3f}" for seconds in (ours, whole))
        harness.row(name, f"{best:.4f}", f"{theirs:.1f}", f"{ours:.2f}", *ratios)


def main():
    options = harness.options(__doc__, trials=20).parse_args()
    print(harness.machine(harness.Device("cpu")))
    for table in (measured, simulated, peer):
        if options.only == table.__name__ or not (options.only or table is peer):
            table(options)


if __name__ == "__main__":
    main()
