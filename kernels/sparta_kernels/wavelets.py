"""One level of a periodic wavelet transform along one axis, in the Array API."""

from typing import Any

import array_api_compat
import numpy as np

Array = Any
Filters = tuple[tuple[float, ...], tuple[float, ...]]  # the low-pass and the high-pass


def _along(axis: int, start: int, stop: int, step: int = 1) -> tuple[object, ...]:
    return (..., slice(start, stop, step), *(slice(None),) * (-axis - 1))


def _wrapped(xp: Any, x: Array, axis: int, positions: np.ndarray) -> Array:
    return xp.take(x, xp.asarray(positions, device=array_api_compat.device(x)), axis=axis)


def _filtered(x: Array, axis: int, taps: list[tuple[int, float]], length: int) -> Array:
    """Σ weight · x[start : start + length] over the taps."""
    total = taps[0][1] * x[_along(axis, taps[0][0], taps[0][0] + length)]
    for start, weight in taps[1:]:
        total += weight * x[_along(axis, start, start + length)]
    return total


def split(xp: Any, x: Array, axis: int, filters: Filters) -> Array:
    """One level along one axis: the coarse band, any odd sample, then the detail."""
    size, width = x.shape[axis], len(filters[0])
    half, reach = size // 2, size // 2 + width // 2 - 1
    positions = (np.arange(2 * reach) - width // 2 + 1) % (2 * half)
    phases = _wrapped(xp, x, axis, np.concatenate([positions[::2], positions[1::2]]))
    coarse, detail = (
        _filtered(phases, axis, [(t % 2 * reach + t // 2, w) for t, w in enumerate(taps)], half)
        for taps in filters
    )
    odd = [x[_along(axis, size - 1, size)]] if size % 2 else []
    return xp.concat([coarse, *odd, detail], axis=axis)


def merge(xp: Any, x: Array, axis: int, filters: Filters) -> Array:
    """The transpose of `split`."""
    size, width = x.shape[axis], len(filters[0])
    half, lag = size // 2, width // 2 - 1
    positions = (np.arange(half + lag) - lag) % half
    bands = _wrapped(xp, x, axis, np.concatenate([positions, positions + size - half]))
    phases = []
    for parity in (0, 1):
        taps = [
            (band * (half + lag) + lag - t, weight)
            for band in (0, 1)
            for t, weight in enumerate(filters[band][parity::2])
        ]
        phases.append(_filtered(bands, axis, taps, half))
    shifted = (np.arange(2 * half) + lag) % (2 * half)
    order = np.append(shifted % 2 * half + shifted // 2, np.arange(2 * half, size))
    odd = [x[_along(axis, half, half + 1)]] if size % 2 else []
    return _wrapped(xp, xp.concat([*phases, *odd], axis=axis), axis, order)
