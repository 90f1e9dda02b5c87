"""Raw readings as intensities of about 1. It runs on the arrays' device."""

import math
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Array, backend_of, numpy_dtype, to_host
from .mosaic import mosaic_gains

DEAD, HOT = 0.1, 3.0  # relative to the median; a defect if the neighbours differ too
MIN_NEGATIVE = 0.25  # subtracting a dark level leaves fewer negative readings than this share
# Noise leaves less than this share of the readings below zero by this fraction of their median.
MIN_FAR_BELOW, FAR_BELOW = 0.005, 0.25
QUANTILES = 2001  # they resolve a tenth of the smallest share above

MEAN_REMOVED = (
    "The frame's mean had been removed, so the scale of x is unknown: the darkest reading was "
    "taken as zero light. For true values, give the raw frame and its background separately."
)
LIGHT_REMOVED = (
    "Many readings are zero or negative. If a background was subtracted, the scale of x is wrong; "
    "give the raw frame and its background separately."
)
MOSAIC = "The frame is a colour camera's raw (Bayer) mosaic, so its gains were divided out."


class Correction(NamedTuple):
    """A frame's readings, less any dark level, are (floor + level · corrected) · gains."""

    floor: float
    level: float  # NaN if the frame is unusable
    gains: Array | None  # (H, W): the background, times the gains of a mosaic
    notes: list[str]  # on how the input was read


def correct_frame(
    frame: Array, valid: Array, background: Array | None
) -> tuple[Array, Array, Correction]:
    """The frame over any background, over the gains of any mosaic, and over its median.

    Also returns which of its pixels are still valid.
    """
    xp, gains = backend_of(frame).xp, background
    if background is not None:
        lit = background > 0  # elsewhere its mean stands in, for the sake of predictions
        mean = float(xp.sum(xp.where(lit, background, 0.0))) / max(int(xp.count_nonzero(lit)), 1)
        gains = xp.where(lit, background, mean or 1.0)
        frame, valid = frame / gains, valid & lit
    floor, level, notes = _levels(frame, valid)
    if not floor and math.isfinite(level) and (cells := mosaic_gains(frame, valid)) is not None:
        frame, valid = frame / xp.maximum(cells, DEAD), valid & (cells > DEAD)
        gains, notes = cells if gains is None else gains * cells, [*notes, MOSAIC]
        floor, level, _ = _levels(frame, valid)
    level = level if 0 < level < math.inf else math.nan
    corrected = (frame - floor if floor else frame) / level
    return corrected, valid, Correction(floor, level, gains, notes)


def divide_by_median(frame: Array, valid: Array) -> Array:
    """All NaN if that is not positive."""
    floor, level, _ = _levels(frame, valid)
    return (frame - floor) / (level if 0 < level < math.inf else math.nan)


def _levels(frame: Array, valid: Array) -> tuple[float, float, list[str]]:
    """The reading that stands for no light, the median above that, and notes on what they show."""
    backend, xp = backend_of(frame), backend_of(frame).xp
    count = int(xp.count_nonzero(valid))
    if count == 0:
        return 0.0, math.nan, []
    if count < math.prod(frame.shape):
        frame = xp.where(valid, frame, math.inf)
    places = np.linspace(0, count - 1, min(count, QUANTILES)).round().astype(int)
    places = backend.array(np.append(places, [(count - 1) // 2, count // 2]))
    ordered = xp.sort(xp.reshape(frame, (-1,)), stable=False)
    quantiles, middle = np.split(to_host(xp.take(ordered, places)).astype(float), [-2])
    if not np.isfinite(quantiles).all():
        return 0.0, math.nan, []
    median, nonzero = float(middle.mean()), quantiles[quantiles != 0]
    if nonzero.size and MIN_NEGATIVE < np.mean(nonzero < 0) < 1 - MIN_NEGATIVE:
        return float(quantiles[0]), median - float(quantiles[0]), [MEAN_REMOVED]
    # That is left by subtracting a background in unsigned integers, or one of another brightness.
    far_below = np.mean(quantiles < -FAR_BELOW * median) > MIN_FAR_BELOW
    lacks_light = nonzero.size and (np.mean(quantiles <= 0) > MIN_NEGATIVE or far_below)
    return 0.0, median, [LIGHT_REMOVED] * bool(lacks_light)


def without_defects(y: Array, valid: Array, smooth: bool) -> Array:
    """`valid`, less bad pixels and lines. y has a median of 1 and shape (frames, H, W).

    If the light is `smooth` from pixel to pixel, as diffraction makes it, they need not be extreme.
    """
    xp = backend_of(y).xp
    for _ in range(tuning.Defects.rounds if smooth else 0):  # one defect can hide another
        if not xp.any(found := valid & _isolated(fill_gaps(y, valid))):
            break
        valid = valid & ~found
        for axis in (1, 2):  # in steep fringes a bad line does not stand out, but is still bad
            valid = valid & (xp.mean(xp.astype(found, y.dtype), axis=axis, keepdims=True) < 0.5)
    extreme = valid & ((y < DEAD) | (y > HOT))
    if not xp.any(extreme):
        return valid

    def unlike(axis: int, shift: int) -> Array:
        other = xp.roll(y, shift, axis=axis)
        apart = xp.where(y > HOT, y > 2 * other, other - y > 0.5)
        return apart | ~xp.roll(valid, shift, axis=axis)

    defects = extreme & ((unlike(1, 1) & unlike(1, -1)) | (unlike(2, 1) & unlike(2, -1)))
    return valid & ~defects


def _isolated(images: Array) -> Array:
    """The pixels that jump away from both neighbours along an axis, as no diffracted light does.

    The images have shape (images, H, W) and a median of 1.
    """
    xp, limits = backend_of(images).xp, tuning.Defects
    found = xp.zeros_like(images, dtype=xp.bool)
    for axis in (1, 2):
        rise = images - xp.roll(images, 1, axis=axis)
        size = xp.abs(rise)
        typical = xp.mean(xp.where(size < 1, size, 1.0), axis=(1, 2), keepdims=True)  # also for NaN
        jump = xp.minimum(size, xp.roll(size, -1, axis=axis))
        large = jump > xp.maximum(limits.over_typical * typical, limits.min_jump)
        if xp.any(large):
            beside = xp.maximum(xp.roll(size, 1, axis=axis), xp.roll(size, -2, axis=axis))
            turns = rise * xp.roll(rise, -1, axis=axis) < 0
            found = found | (large & turns & (jump > limits.over_beside * beside))
    return found


def fill_gaps(y: Array, valid: Array) -> Array:
    """y with each invalid pixel set to the mean of its valid neighbours, or else to 1."""
    xp = backend_of(y).xp
    if xp.all(valid):
        return y

    def around(values: Array) -> Array:
        for axis in (-2, -1):
            values = values + xp.roll(values, 1, axis=axis) + xp.roll(values, -1, axis=axis)
        return values + 1e-3

    weights = backend_of(y).array(valid, numpy_dtype(y))
    return xp.where(valid, y, around(xp.where(valid, y, 0.0)) / around(weights))
