"""What raw readings say about themselves: whether they are counts, and which only mark gaps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from ..arrays.backend import Array, backend_of, to_host
from ..result import Result
from .frames import Frames
from .request import Request

# Detectors write these for a gap or a bad pixel: -1 and -2, also as unsigned integers, and the
# limits of the signed types. They are compared in single precision, in which files may hold them.
LOW_MARKERS = (-1, -2)
MARKERS = (*LOW_MARKERS, 2**16 - 1, 2**16 - 2, 2**32, 2**15 - 1, -(2**15), 2**31, -(2**31))
# Clipped readings have others just below them. A large marker is this many times any reading.
MIN_MARKER_RATIO = 4
MIN_RUN = 8  # noise is -1 or -2 in under half of the readings, so it rarely makes a run this long
FEW_VALID = 0.25  # of the readings; half a crystal's pattern is still usual
BLOCK_READINGS = 1 << 22  # searched at a time, which bounds the temporary arrays

NOTE = " Note: "  # in a message, this precedes each remark on how the input was read
GAPS_IGNORED = "Readings that mark detector gaps or bad pixels, such as -1, were set aside."
GAPS_SUSPECTED = (
    "Readings of -1 or -2 were taken as noise. If they are bad pixels, mark them False in `valid`."
)


def holds_counts(y: np.ndarray) -> bool:
    """Whether the finite readings are whole numbers, and not only because they are huge or zero."""
    if y.dtype.kind != "f":
        return y.dtype.kind in "iu"
    y = y[np.isfinite(y)]
    return bool(np.all(y == np.round(y)) and np.any((y > 0) & (y < 1 / np.finfo(y.dtype).eps)))


def set_gaps_aside(
    frames: Frames, shape: tuple[int, ...], saturation: float | None
) -> tuple[Frames, list[str]]:
    """The frames with gap markers made invalid, and for each signal a note or an empty string.

    `shape` is that of one signal's readings. Each signal is judged alone, so the outcome does not
    depend on how a batch is cut into chunks. A marker at the `saturation` level is a reading.
    """
    backend, (count, size) = backend_of(frames.y), frames.y.shape
    markers = [m for m in MARKERS if saturation is None or not 0 <= m - saturation <= 1]
    notes, valid, step = [""] * count, None, max(1, BLOCK_READINGS // size)
    for start in range(0, count, step):
        with backend.scope(), np.errstate(over="ignore"):
            y = backend.array(frames.y[start : min(count, start + step), :], np.float32)
            # Markers are negative or large, so two reductions clear most blocks. NaN clears none.
            low, high = to_host(backend.xp.stack([backend.xp.min(y), backend.xp.max(y)]))
            if low > max(LOW_MARKERS) and high < min(marker for marker in MARKERS if marker > 0):
                continue
            marked = reduce(backend.xp.logical_or, (y == float(marker) for marker in markers))
            suspects = np.flatnonzero(to_host(backend.xp.any(marked, axis=1))).tolist()
        for i in suspects:
            given = frames.between(start + i, start + i + 1).valid
            row = np.where(True if given is None else to_host(given), to_host(y[i, :]), np.nan)
            gaps, notes[start + i] = _find_gaps(row.reshape(shape), markers)
            if gaps.any():
                if valid is None:
                    valid = np.ones((count, size), bool)
                    valid &= True if frames.valid is None else to_host(frames.valid)
                valid[start + i] &= ~gaps.reshape(-1)
    return frames if valid is None else frames._replace(valid=valid), notes


def _find_gaps(y: np.ndarray, markers: list[int]) -> tuple[np.ndarray, str]:
    """Which of one signal's readings are markers rather than noise or clipping, and a note."""
    marked, low = np.isin(y, markers), np.isin(y, LOW_MARKERS)
    others = y[~marked & np.isfinite(y)]
    gaps = marked & ~low & (np.abs(y) / MIN_MARKER_RATIO > np.abs(others).max(initial=0))
    if y.ndim > 1 and min(y.shape[-2:]) >= MIN_RUN:  # whole rows and columns
        for axis in (-1, -2):
            lines = (marked | np.isnan(y)).all(axis, keepdims=True)
            gaps |= marked & lines & (marked.sum(axis, keepdims=True) >= MIN_RUN)
    suspected = low.any() and not np.any((others < 0) & (others == np.round(others)))
    if suspected:
        # Noise scatters -1 and -2 singly, and leaves at least as many readings from 0 to 2.
        total, dim = np.sum(low), np.sum((others >= 0) & (others <= 2))
        pairs = max(np.sum(low & np.roll(low, 1, axis)) for axis in range(y.ndim))
        if pairs >= max(MIN_RUN, 0.75 * total) or total - dim > 3 * math.sqrt(total + dim):
            gaps |= low
    return gaps, GAPS_IGNORED if gaps.any() else GAPS_SUSPECTED * bool(suspected)


def screen(request: Request, frames: Frames) -> tuple[Frames, list[str]]:
    """`set_gaps_aside` for the readings of this request."""
    saturation = request.detector.saturation if request.detector else None
    return set_gaps_aside(frames, request.operator.out_shape, saturation)


def notes_on_mask(valid: Array | None, result: Result) -> list[str]:
    """For each signal that failed with nearly all of its readings masked. `valid` is as in
    `Frames`."""
    failed = np.logical_not(result.success).ravel()
    if valid is None or not failed.any():
        return []
    kept, size = np.count_nonzero(to_host(valid), axis=1), valid.shape[1]
    return [
        f"Only {count} of the {size} readings are valid; `valid` must be True for the good ones."
        * bool(fails and 0 < count < FEW_VALID * size)
        for fails, count in zip(failed, np.broadcast_to(kept, failed.shape), strict=True)
    ]


def add_notes(result: Result, notes: Sequence[str]) -> Result:
    """The result with each signal's note, if it has one, at the end of its message."""
    if not any(notes):
        return result
    messages: Any = np.array(result.message, object)
    for i, note in enumerate(notes):
        if note:
            messages.flat[i] += NOTE + note
    return replace(result, message=messages[()])
