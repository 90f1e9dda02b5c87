"""The light that would have fallen on each frame without the object: a Gaussian beam, or flat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays.backend import Array, Backend, backend_of, numpy_dtype, to_host
from ...arrays.binning import block_sums

BLOCKS = 32  # along the shorter side; their means are what the illumination is fitted to
FIT_ROUNDS = 8
# Distances that differ by less than this share say little of the light at distance zero.
MIN_SPREAD = 0.1


class Illumination(NamedTuple):
    """exp(a quadratic in the coordinates), which run from -1/2 to 1/2 across the frame."""

    coefficients: np.ndarray  # (frames, 6)

    def at(self, backend: Backend, grid: Sequence[np.ndarray], dtype: np.dtype) -> Array:
        """At the coordinates of these rows and columns: shape (frames, rows, columns)."""
        one, r, c, rr, rc, cc = self.coefficients.T[:, :, None, None]
        rows, columns = grid[0][:, None], grid[1][None, :]
        parts = one + r * rows + rr * rows**2, c * columns + cc * columns**2, rc * rows, columns
        down, across, twist, along = (backend.array(part, dtype) for part in parts)
        return backend.xp.exp(down + across + twist * along)

    def on(self, frames: Array) -> Array:
        """At the pixels of frames of shape (frames, H, W)."""
        grid = [centres(size, 1, size) for size in frames.shape[1:]]
        return self.at(backend_of(frames), grid, numpy_dtype(frames))


def centres(count: int, side: int, size: int) -> np.ndarray:
    """The coordinates of `count` bins of `side` pixels, along an axis of `size` pixels."""
    return (np.arange(count) + 0.5) * side / size - 0.5


def binned(y: Array, valid: Array, sides: Sequence[int]) -> tuple[Array, Array]:
    """The mean of the valid readings in each bin of frames (frames, H, W), and their share."""
    backend, (tall, wide) = backend_of(y), sides
    xp = backend.xp

    def means(values: Array) -> Array:
        return block_sums(xp, values, tall, wide) / (tall * wide)

    if xp.all(valid):
        return (mean := means(y)), xp.ones_like(mean)
    share = means(backend.array(valid, numpy_dtype(y)))
    return means(xp.where(valid, y, 0.0)) / xp.maximum(share, 1e-6), share


class Blocks:
    """The coarse means of frames, shape (frames, H, W), and the beams that fit them."""

    def __init__(self, y: Array, valid: Array) -> None:
        side = max(1, min(y.shape[1:]) // BLOCKS)
        means, shares = (to_host(part).astype(float) for part in binned(y, valid, (side, side)))
        r, c = np.meshgrid(
            *(centres(size // side, side, size) for size in y.shape[1:]), indexing="ij"
        )
        self._terms = np.stack([np.ones_like(r), r, c, r * r, r * c, c * c], -1).reshape(-1, 6)
        self._frames = list(zip(*(v.reshape(len(v), -1) for v in (means, shares)), strict=True))

    def background(self, distances: Sequence[float] = ()) -> Illumination:
        """Each frame's own, fitted with Cauchy's weights, which discount the objects' shadows.

        If a frame is at distance zero, all get its shape: what the others add is then the wave's.
        """
        fits = np.zeros((len(self._frames), 6))
        lit = [(self._terms[means > 0], np.log(means[means > 0])) for means, _ in self._frames]
        for fit, (terms, logs) in zip(fits, lit, strict=True):
            weights = np.ones(len(terms))
            for _ in range(FIT_ROUNDS * bool(logs.size)):
                fit[:] = _weighted_fit(terms, logs, weights)
                miss = np.abs(terms @ fit - logs)
                weights = 1 / (1 + (miss / (np.median(miss) + 1e-12)) ** 2)
        if 0 in distances and len(distances) > 1:
            fits[:] = fits[list(distances).index(0)]
            fits[:, 0] += [
                np.median(logs - terms @ fits[0]) if logs.size else 0 for terms, logs in lit
            ]
        return Illumination(fits)

    def conserved(self, distances: Sequence[float]) -> Illumination:
        """For a clear object, which only moves light about: one beam, with each frame's own mean.

        A broad phase also bends each frame's brightness, in proportion to the distance. So the
        beam's shape is extrapolated to distance zero. A frame from there shows the beam itself,
        which then stays in the estimate.
        """
        d, fits = np.array(distances), np.zeros((len(self._frames), 6))
        if d.all():
            for fit, (means, shares) in zip(fits, self._frames, strict=True):
                for _ in range(FIT_ROUNDS // 2):  # Poisson regression, which keeps the means
                    light = np.exp(np.clip(self._terms @ fit, -10, 10))
                    ratios = np.minimum(means / light, 3)
                    fit += _weighted_fit(self._terms, ratios - 1, shares * light)
            slope = (
                (d - d.mean()) @ fits / d.size / (d.var() + (MIN_SPREAD * d).mean() ** 2 + 1e-300)
            )
            fits[:] = fits.mean(axis=0) - d.mean() * slope
        for fit, (means, shares) in zip(fits, self._frames, strict=True):
            ratio = np.average(means / np.exp(self._terms @ fit), weights=shares + 1e-12)
            fit[0] += np.log(max(ratio, 1e-12))
        return Illumination(fits)


def _weighted_fit(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = terms.T * weights
    return np.asarray(np.linalg.lstsq(weighted @ terms, weighted @ values, rcond=1e-12)[0])
