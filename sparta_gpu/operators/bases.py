"""Orthonormal bases in which a signal may be sparse."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import checks
from ..arrays.backend import Array, backend_of, numpy_dtype


class Basis(ABC):
    """A real orthonormal transform. Coefficients have the shape of the signal."""

    def analyze(self, x: Array, ndim: int | None = None) -> Array:
        """The coefficients of x over its last `ndim` axes (default: all)."""
        return self._checked(x, ndim, inverse=False)

    def synthesize(self, coefficients: Array, ndim: int | None = None) -> Array:
        """The inverse of `analyze`."""
        return self._checked(coefficients, ndim, inverse=True)

    def _checked(self, x: Array, ndim: int | None, inverse: bool) -> Array:
        x = checks.numeric("the input", x)
        x = backend_of(x).array(x, checks.floating(numpy_dtype(x)))
        axes = checks.whole("ndim", x.ndim if ndim is None else ndim, 1, x.ndim)
        return self._transform(x, axes, inverse)

    @abstractmethod
    def _transform(self, x: Array, ndim: int, inverse: bool) -> Array: ...


@dataclass(frozen=True)
class DCT(Basis):
    """The orthonormal discrete cosine transform (type II) over all axes of the signal."""

    def _transform(self, x: Array, ndim: int, inverse: bool) -> Array:
        return backend_of(x).transforms.dct(x, ndim, inverse)


@dataclass(frozen=True)
class Wavelet(Basis):
    """An orthonormal periodic wavelet transform over all axes of the signal, of any size.

    Parameters
    ----------
    name : an orthogonal wavelet of PyWavelets, such as "haar", "db4", "sym8" or "coif2"
    levels : how often to split; by default until the coarse band is as short as the filter

    Where each size divides by 2**levels this is PyWavelets' "periodization" mode. An odd length
    passes its last sample on to the coarse band unfiltered, which keeps the transform orthonormal.
    """

    name: str = "db4"
    levels: int | None = None

    def __post_init__(self) -> None:
        _filters(self.name)
        if self.levels is not None:
            object.__setattr__(self, "levels", checks.whole("levels", self.levels, 1))

    def _transform(self, x: Array, ndim: int, inverse: bool) -> Array:
        xp, filters = backend_of(x).xp, _filters(self.name)
        shape = x.shape[-ndim:]
        levels = self.levels or max(1, int(math.log2(max(shape) / max(1, len(filters[0]) - 1))))
        out = xp.asarray(x, copy=True)
        for level in reversed(range(levels)) if inverse else range(levels):
            corner = tuple(slice(0, -(-size // 2**level)) for size in shape)
            band = out[(..., *corner)]
            for axis in range(-ndim, 0):
                if band.shape[axis] > 1:
                    band = (_merge if inverse else _split)(band, axis, filters)
            out = backend_of(x).written(out, corner, band)
        return out


Filters = tuple[list[float], list[float]]


@cache
def _filters(name: str) -> Filters:
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise ValueError(f'unknown wavelet {name!r}; try "haar", "db4", "sym8" or "coif2"')
    wavelet = vars(pywt)["Wavelet"](name)
    low = np.array(wavelet.rec_lo)
    overlaps = np.correlate(low, low, "full")[len(low) - 1 :: 2]
    if not wavelet.orthogonal or not np.allclose(overlaps, np.eye(len(overlaps))[0], atol=1e-9):
        raise ValueError(f'the wavelet {name!r} is not orthogonal; try "haar", "db4" or "sym8"')
    return list(wavelet.rec_lo), list(wavelet.rec_hi)


def _along(axis: int, start: int, stop: int, step: int = 1) -> tuple[object, ...]:
    return (..., slice(start, stop, step), *(slice(None),) * (-axis - 1))


def _wrapped(x: Array, axis: int, positions: np.ndarray) -> Array:
    backend = backend_of(x)
    return backend.xp.take(x, backend.array(positions), axis=axis)


def _filtered(x: Array, axis: int, taps: list[tuple[int, float]], length: int) -> Array:
    """Σ weight · x[start : start + length] over the taps."""
    total = taps[0][1] * x[_along(axis, taps[0][0], taps[0][0] + length)]
    for start, weight in taps[1:]:
        total += weight * x[_along(axis, start, start + length)]
    return total


def _split(x: Array, axis: int, filters: Filters) -> Array:
    """One level along one axis: the coarse band, any odd sample, then the detail."""
    size, width = x.shape[axis], len(filters[0])
    half, reach = size // 2, size // 2 + width // 2 - 1
    positions = (np.arange(2 * reach) - width // 2 + 1) % (2 * half)
    phases = _wrapped(x, axis, np.concatenate([positions[::2], positions[1::2]]))
    coarse, detail = (
        _filtered(phases, axis, [(t % 2 * reach + t // 2, w) for t, w in enumerate(taps)], half)
        for taps in filters
    )
    odd = [x[_along(axis, size - 1, size)]] if size % 2 else []
    return backend_of(x).xp.concat([coarse, *odd, detail], axis=axis)


def _merge(x: Array, axis: int, filters: Filters) -> Array:
    """The transpose of `_split`."""
    size, width = x.shape[axis], len(filters[0])
    half, lag = size // 2, width // 2 - 1
    positions = (np.arange(half + lag) - lag) % half
    bands = _wrapped(x, axis, np.concatenate([positions, positions + size - half]))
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
    return _wrapped(backend_of(x).xp.concat([*phases, *odd], axis=axis), axis, order)
