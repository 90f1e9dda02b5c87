"""The pattern that a regular raster leaves free.

If the positions form a lattice, the object may be multiplied by any pattern with the lattice's
periods, and the probe divided by it, without changing a frame. An object hardly ever has those
periods, so all of that pattern is given to the probe.
"""

import numpy as np

from ..series.axes import neighbours

REGULAR = 0.04  # of a step: with more scatter about the lattice, the frames decide the pattern
MIN_CELLS = 25  # with fewer, the mean over the cells still shows the object
BINS = 2  # per pixel, in a cell


def find_lattice(positions: np.ndarray) -> np.ndarray | None:
    """Its two shortest steps, as rows; or None if the positions are irregular or on a line."""
    places = np.unique(positions, axis=0)
    if len(places) < MIN_CELLS:
        return None
    steps = places[neighbours(places, 8)[:, 1:]] - places[:, None]
    centre = np.argmin(np.linalg.norm(places - places.mean(axis=0), axis=1))
    first, *others = steps[centre]
    across = [s for s in others if abs(np.linalg.det([first, s])) > first @ first / 2]
    if not across:
        return None
    basis = np.array([first, across[0]])
    for offsets in (steps.reshape(-1, 2), places - places[centre]):  # short lever arms first
        indices = np.rint(offsets @ np.linalg.inv(basis))
        basis = np.linalg.lstsq(np.c_[indices, np.ones(len(indices))], offsets, rcond=None)[0][:2]
        if not abs(np.linalg.det(basis)) > 1:
            return None
    scatter = np.std(offsets @ np.linalg.inv(basis) - indices, axis=0).max()
    return basis if scatter < REGULAR else None


def without_raster_pattern(
    x: np.ndarray, probes: np.ndarray, corners: np.ndarray, basis: np.ndarray, lit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The object and the probes, for windows at these corners on a lattice with this basis."""
    from scipy import ndimage

    lengths = np.linalg.norm(basis, axis=1)
    shape, cells = np.ceil(BINS * lengths).astype(int), np.linalg.inv(basis)

    def bins_of(size: tuple[int, ...], corner: np.ndarray) -> np.ndarray:
        down, across = (np.arange(n) + at for n, at in zip(size, corner, strict=True))
        rows, columns = (
            np.rint(n * (a * down[:, None] + b * across)).astype(np.int32) % n
            for n, (a, b) in zip(shape.tolist(), cells.T, strict=True)
        )
        return np.asarray(rows * shape[1] + columns)

    # Against its surroundings, so that neither a ramp nor a thick object cancels the mean.
    around = ndimage.gaussian_filter(x, lengths.max() / 2)
    bins, values = bins_of(x.shape, np.zeros(2)), (x * around.conj())[lit]
    real, imaginary, weights = (
        ndimage.gaussian_filter(
            np.bincount(bins[lit], part, shape.prod()).reshape(shape), 0.6, mode="wrap"
        ).ravel()
        for part in (values.real, values.imag, np.abs(around[lit]) ** 2)
    )
    pattern = (real + 1j * imaginary + 1e-30) / (weights + 1e-30)
    pattern = (pattern / np.average(pattern, weights=weights)).astype(np.complex64)
    turns = np.angle(np.exp(2j * np.pi * corners @ cells).sum(axis=0)) / (2 * np.pi)
    return x / pattern[bins], probes * pattern[bins_of(probes.shape[1:], turns @ basis)]
