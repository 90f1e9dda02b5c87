"""How the scan's axes lie on the detector, read from the frames before anything is solved."""

import math

import numpy as np

from ... import tuning
from ...arrays.backend import Array, Backend, to_host
from ..series.axes import MISTAKES, least_change, neighbours, turn, usual_step

RANKS = 1, 2, 3, 5, 9, 17, 33  # of the neighbours, by distance, whose shadows are compared
NEIGHBOURS = 8  # over which a slope along the scan is fitted
SCALE_STEP, ANGLE_STEP = 0.06, 4  # of the search: relative, and in degrees
SCATTER = 1.5  # pixels


def shadow_slopes(
    backend: Backend, contrast: Array, positions: np.ndarray, pairs: int
) -> np.ndarray | None:
    """The 2×2 matrix from a step of the scan to the shift of the object's shadow, in pixels.

    None if there is no shadow, as under a focused beam. `contrast`, shape (J, H, W), is how the
    frames differ from their mean. Pairs of frames are correlated, and the correlations are summed
    at the shifts that a matrix implies. That finds a shadow which is too faint in any one pair.
    """
    from scipy import ndimage, optimize

    near, rng = neighbours(positions, max(RANKS)), np.random.default_rng(0)
    ranks = [rank for rank in RANKS if rank < near.shape[1]]
    first, rank = np.divmod(rng.permutation(len(positions) * len(ranks))[:pairs], len(ranks))
    second = near[first, np.take(ranks, rank)]
    matches, steps = (
        _correlate(backend, contrast, first, second),
        positions[second] - positions[first],
    )
    sizes, rows, step = np.array(matches.shape[1:]), np.arange(len(first)), usual_step(positions)

    def scores(shifts: np.ndarray) -> np.ndarray:
        down, across = np.rint(shifts).astype(np.int32)
        seen = (np.abs(down) < sizes[0] // 2) & (np.abs(across) < sizes[1] // 2)
        return np.sum(matches[rows, down * seen, across * seen], axis=-1, where=seen)

    def fine_score(values: np.ndarray) -> float:
        shifts = steps @ values.reshape(2, 2).T / step
        found = ndimage.map_coordinates(matches, [rows, *shifts.T], order=1, mode="grid-wrap")
        return float(np.sum(found * np.all(np.abs(shifts) < sizes / 2, axis=-1)))

    turns = turn(np.arange(0, 360, ANGLE_STEP))
    kinds = np.concatenate([turns, turns @ MISTAKES[0]]) / step
    scales = np.exp(np.arange(math.log(0.5), math.log(sizes.max() / 2), SCALE_STEP))
    unit_shifts = np.einsum("kij,pj->ikp", kinds, steps).astype(np.float32, order="C")
    table = np.array([scores(scale * unit_shifts) for scale in scales.tolist()])
    scale, kind = np.unravel_index(np.argmax(table), table.shape)
    start = (scales[scale] * step * kinds[kind]).ravel()
    simplex = start + np.vstack([np.zeros(4), np.eye(4)]) * max(0.2, SCALE_STEP * scales[scale])
    options = {"initial_simplex": simplex, "xatol": 1e-3 * scales[scale], "fatol": np.inf}
    best = optimize.minimize(lambda v: -fine_score(v), start, method="Nelder-Mead", options=options)
    # Whatever does not depend on the direction of the step is no shadow.
    chance = np.quantile(table[scale], 0.75)
    clear = -best.fun - chance > tuning.Scans.shadow_sigmas * math.sqrt(len(first))
    return best.x.reshape(2, 2) / step if clear else None


def _correlate(
    backend: Backend, contrast: Array, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """The correlations of these pairs of frames, (pairs, H, W), scaled to unit variance."""
    xp, rfft, shape = backend.xp, backend.transforms.rfft, tuple(contrast.shape[1:])
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    # Edges place a shadow best, but noise is the strongest at the finest ones.
    sharpen = backend.array(frequency * np.exp(-((frequency / 0.3) ** 2)), np.float32)
    widen = backend.array(np.exp(-2 * (np.pi * SCATTER * frequency) ** 2), np.float32)
    spectra = rfft(contrast, shape)
    one, other = (xp.take(spectra, backend.array(index), axis=0) for index in (first, second))
    matches = rfft(other * xp.conj(one) * sharpen, shape, inverse=True)
    # Errors in the positions scatter the peaks, so only those are kept, and they are widened.
    peaks = xp.maximum(matches / (xp.std(matches, axis=(1, 2), keepdims=True) + 1e-30) - 1, 0.0)
    peaks = rfft(rfft(peaks, shape) * widen, shape, inverse=True)
    peaks = peaks - xp.mean(peaks, axis=0)  # what does not move
    return to_host(peaks / (xp.std(peaks) + 1e-30))


def from_deflections(deflections: np.ndarray, positions: np.ndarray) -> np.ndarray | None:
    """The orientation under which the beam's deflections, (J, 2), are most nearly a gradient.

    A thin object deflects the beam along the gradient of its phase, which has no curl. This needs
    no shadow, but does need steps that are small beside the beam. None if nothing stands out.
    """
    near = neighbours(positions, NEIGHBOURS)
    places = positions[near] - positions[near].mean(axis=1, keepdims=True)
    slopes = np.linalg.pinv(places) @ deflections[near]  # (J, along the scan, on the detector)
    turns = turn(np.arange(-90, 90, 0.5))
    kinds = np.concatenate([turns, turns @ MISTAKES[0]])
    terms = np.c_[slopes[:, :, 1], -slopes[:, :, 0]]  # the curl is their sum, weighted by a kind
    curls = np.einsum("ki,ij,kj->k", kinds.reshape(-1, 4), terms.T @ terms, kinds.reshape(-1, 4))
    return least_change(kinds[np.argmin(curls)]) if curls.min() < 0.5 * np.median(curls) else None
