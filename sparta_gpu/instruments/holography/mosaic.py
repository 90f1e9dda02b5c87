"""The gains of a colour camera's raw mosaic, which repeat in small cells."""

from functools import reduce

import numpy as np

from ...arrays.backend import Array, backend_of, to_host

PERIODS = 2, 4, 6  # pixels: Bayer, quad Bayer and X-Trans
SAMPLE = 192  # pixels on a side, a multiple of each period
TILES = 4  # along each side; the gains of a mosaic are estimated in each tile separately
# A mosaic's gains differ from 1 by this much, and by this many times their scatter between tiles.
# Measured monochrome holograms stay under 0.006, and shot noise under that multiple.
MIN_MOSAIC, MOSAIC_SIGNIFICANCE = 0.02, 5


def mosaic_gains(frame: Array, valid: Array) -> Array | None:
    """Each pixel's gain, shape (H, W), if they repeat as under a colour filter.

    A larger cell is taken only if it shows more contrast, since it also holds a smaller one's.
    """
    backend, cycle = backend_of(frame), np.lcm.reduce(PERIODS)
    starts = [max(size - SAMPLE, 0) // (2 * cycle) * cycle for size in frame.shape]
    middle = tuple(slice(i, min(i + SAMPLE, n)) for i, n in zip(starts, frame.shape, strict=True))
    sample, best = to_host(backend.xp.where(valid[middle], frame[middle], np.nan)), np.ones((1, 1))
    for period in PERIODS:
        cell = _periodic_gains(sample, period)
        if cell is not None and cell.std() > best.std() + MIN_MOSAIC * (best.size > 1):
            best = cell
    if best.size == 1:
        return None
    gains = backend.array(best / best.max(), sample.dtype)
    for axis, size in enumerate(frame.shape):
        gains = backend.xp.take(gains, backend.array(np.arange(size) % len(best)), axis=axis)
    return gains


def _periodic_gains(frame: np.ndarray, period: int) -> np.ndarray | None:
    """The gains in one cell, shape (period, period), if they are uneven. Invalid pixels are NaN.

    A moving average over one period removes exactly what has that period, so the gains are the
    ratio of the frame to its smoothed self. Fringes of that period are only local.
    """
    if min(frame.shape) < 3 * period * TILES:
        return None
    smooth, half = frame, period // 2
    for _ in range(2):
        sums = reduce(np.add, (smooth[i : len(smooth) - period + 1 + i] for i in range(period)))
        smooth = (sums[1:] + sums[:-1]).T / (2 * period)  # centred on a pixel
    rows, columns = (size // (period * TILES) for size in smooth.shape)
    window = np.s_[: period * TILES * rows, : period * TILES * columns]
    known, cells = np.isfinite(smooth[window]), (TILES, rows, period, TILES, columns, period)
    own, around = (
        np.where(known, values[window], 0).reshape(cells).sum((1, 4)).transpose(0, 2, 1, 3)
        for values in (frame[half:, half:], smooth)
    )
    lit = (around > 0).all(axis=(2, 3))
    if lit.sum() < TILES**2 / 2:
        return None
    ratios = own[lit] / around[lit]  # (tiles, period, period), starting at pixel (half, half)
    gains = np.median(ratios, axis=0)
    scatter = np.median(np.abs(ratios - gains))
    if np.abs(gains - 1).max() < max(MIN_MOSAIC, MOSAIC_SIGNIFICANCE * scatter):
        return None
    return np.roll(gains, half, (0, 1))
