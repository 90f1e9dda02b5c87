"""Measured readings, as they are or spoilt. Each gives a label, the result, right and wrong."""

from functools import cache

import numpy as np

import sparta_gpu as sg

from .. import harness, patterns, scenes
from .kinds import pick


@cache
def _calibrated():
    inputs, frames = scenes.diffuser()
    matrix = harness.quietly(inputs[:280], frames[:280].T, 16, measured="intensity").x
    return matrix, inputs[280:], frames[280:]


def diffuser(rng, settings):
    """Its noise explains an error of 0.18, so right is below twice that, and wrong above 0.5."""
    matrix, inputs, frames = _calibrated()
    frame, camera = rng.integers(len(frames)), pick(rng, *["as measured"] * 3, "shuffled")
    y = rng.permutation(frames[frame]) if camera == "shuffled" else frames[frame]
    result = harness.quietly(matrix, y, measured="intensity", signal="phase", **settings)
    error = sg.relative_error(result.x, inputs[frame])
    return camera, result, error < 0.36, error > 0.5


def ring(rng, settings):
    (y, valid), camera = patterns.ring(), pick(rng, *["as measured"] * 3, "shuffled")
    if camera == "shuffled":
        y[valid] = rng.permutation(y[valid])
        settings = settings | {"method": sg.Auto(restarts=8)}
    seed = int(rng.integers(1 << 30))
    result = harness.quietly(sg.Fourier(y.shape), y, valid=valid, seed=seed, **settings)
    return (
        camera,
        result,
        patterns.is_the_ring(result.x),
        not patterns.is_the_ring(result.x, roughly=True),
    )


def sphere(rng, settings):
    """A part of the frame, binned, at the right distance or a wrong one."""
    top, left = 2 * (np.array(scenes.SPHERE_PLACE) / scenes.SPHERE["pixel"] // 2).astype(int) - 128
    top, left = top + rng.integers(-30, 31), left + rng.integers(-30, 31)
    frame = scenes.sphere()[top : top + 256, left : left + 256].reshape(64, 4, 64, 4).mean((1, 3))
    camera, factor = pick(
        rng, *[("as measured", 1)] * 2, ("wrong distance", 0.5), ("wrong distance", 2)
    )
    optics = scenes.SPHERE | {"pixel": 4 * scenes.SPHERE["pixel"], "device": settings["device"]}
    with harness.quiet():
        result = sg.hologram(frame, **optics, distance=factor * scenes.SPHERE_DISTANCE)
    peak = np.unravel_index(np.abs(result.x).argmax(), frame.shape)
    place = (4 * np.array(peak) + 1.5 + (top, left)) * scenes.SPHERE["pixel"]
    right = factor == 1 and np.linalg.norm(place - scenes.SPHERE_PLACE) < 0.5
    return camera, result, right, not right


KINDS = {"measured diffuser": diffuser, "measured ring": ring, "measured sphere": sphere}
