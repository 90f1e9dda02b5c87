"""Raw readings as intensities of about 1. It runs on the arrays' device."""

import math
from typing import NamedTuple

import numpy as np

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
        valid = valid & (background > 0)
        frame = frame / xp.where(background > 0, background, 1.0)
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


def without_defects(y: Array, valid: Array) -> Array:
    """`valid`, less dead and hot pixels and lines. y has a median of 1 and shape (frames, H, W)."""
    xp = backend_of(y).xp
    extreme = valid & ((y < DEAD) | (y > HOT))
    if not xp.any(extreme):
        return valid

    def unlike(axis: int, shift: int) -> Array:
        other = xp.roll(y, shift, axis=axis)
        apart = xp.where(y > HOT, y > 2 * other, other - y > 0.5)
        return apart | ~xp.roll(valid, shift, axis=axis)

    defects = extreme & ((unlike(1, 1) & unlike(1, -1)) | (unlike(2, 1) & unlike(2, -1)))
    return valid & ~defects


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
