"""A pupil from images of a point: `python -m bench.pupils`. `--only` takes a table's name."""

import numpy as np

import sparta_gpu as sg

from . import harness
from .pupil_scenes import bead, plane_error, simulate, wavefront_error

RIGHT = 0.02  # waves RMS


def odd_planes(**settings):
    """The result from the bead's even planes, and its error on the odd ones."""
    (stack, defocus, optics), even = bead(), np.arange(25)[:, None, None] % 2 == 0
    result = sg.pupil(stack, defocus, **optics, valid=even, **settings)
    return result, plane_error(result.predict()[1::2], stack[1::2])


def measured(options):
    harness.heading("bead", "status", "error of the odd planes")
    result, error = odd_planes(seed=options.seed)
    harness.row("from the even planes", result.status, f"{error:.4f}")


def _telescope(job):
    scene = simulate(*job)
    with harness.quiet():
        result = sg.pupil(scene.stack, scene.defocus, **scene.optics, support=scene.aperture)
    return (
        wavefront_error(result.fitted["zernike"], scene),
        result.success,
        "twin" in result.message,
    )


def telescope(options):
    harness.heading("images", f"under {RIGHT} waves", "median", "wrong successes", "twin named")
    with harness.trial_pool("cpu") as pool:
        for name, planes in (("two, a wave out of focus", (-1, 1)), ("one, in focus", (0,))):
            jobs = [(options.seed + i, planes) for i in range(options.trials)]
            errors, claimed, twins = np.transpose(pool.map(_telescope, jobs, 1))
            right, wrong = np.sum(errors < RIGHT), np.sum((errors >= RIGHT) * claimed)
            figures = f"{np.median(errors):.4f}", int(wrong), int(twins.sum())
            harness.row(name, f"{right} of {len(jobs)}", *figures)


def main():
    options = harness.options(__doc__, trials=20).parse_args()
    print(harness.machine(harness.Device("cpu")))
    for table in (measured, telescope):
        if options.only in ("", table.__name__):
            table(options)


if __name__ == "__main__":
    main()
