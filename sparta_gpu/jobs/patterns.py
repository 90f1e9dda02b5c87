"""Diffraction patterns as a camera leaves them, with zero frequency anywhere."""

from typing import NamedTuple

import numpy as np

from ..arrays.symmetry import spectrum_of
from ..result import Result
from .batch import Job
from .frames import Frames
from .progress import Monitor
from .request import Request

SYMMETRIC = 0.5  # the correlation with its mirror image at which a pattern shows its centre


class Centre(NamedTuple):
    place: tuple[int, ...]
    between_pixels: bool = False


def find_centre(pattern: np.ndarray, valid: np.ndarray) -> Centre:
    """Zero frequency: the point about which the pattern is symmetric, as a real object's is.

    Such a point in the middle has a twin in the corner, and the brighter of the two is taken.
    """
    valid = valid & np.isfinite(pattern)
    roots, shape = np.sqrt(np.where(valid, np.maximum(pattern, 0), 0.0)), np.array(pattern.shape)
    values = valid * (roots - roots.sum() / max(valid.sum(), 1))

    def folded(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Σ_r u(r) v(s - r) for every s, which is twice the centre."""
        return np.asarray(np.fft.ifftn(spectrum_of(u) * spectrum_of(v.astype(float))).real)

    power = folded(values**2, valid)
    likeness = folded(values, values) / np.maximum(power, 0.1 * power.max() + 1e-300)
    twice = np.array(np.unravel_index(likeness.argmax(), pattern.shape))
    corner = np.where(twice > shape / 2, twice - shape, twice) * (likeness.max() >= SYMMETRIC)
    middle = corner + (shape if likeness.max() >= SYMMETRIC else shape // 2 * 2)
    twins = [
        Centre(tuple((c // 2 % shape).tolist()), bool(np.any(c % 2))) for c in (middle, corner)
    ]
    return max(twins, key=lambda centre: _brightness(roots, valid, centre.place))


def _brightness(roots: np.ndarray, valid: np.ndarray, place: tuple[int, ...]) -> float:
    """A mean in which the nearest readings count most, wherever a beam stop lets them begin."""
    gaps = [
        (np.arange(n) - c + n // 2) % n - n // 2 for n, c in zip(roots.shape, place, strict=True)
    ]
    squared = sum(gap**2 for gap in np.meshgrid(*gaps, indexing="ij", sparse=True))
    weights = valid / (1.0 + squared) ** roots.ndim
    return float(np.sum(weights * roots) / (weights.sum() + 1e-300))


class PatternJob(Job):
    """Frames are rolled to put their centre first, where the request's `Fourier` has it."""

    def __init__(
        self, request: Request, device: str | None, max_memory: int | None, centre: tuple[int, ...]
    ) -> None:
        super().__init__(request, device, max_memory)
        self.centre = centre

    def rolled(self, frames: Frames) -> Frames:
        shape = self.request.operator.out_shape

        def roll(rows: np.ndarray | None) -> np.ndarray | None:
            if rows is None:
                return None
            axes = tuple(range(1, len(shape) + 1))
            return np.roll(rows.reshape(-1, *shape), np.negative(self.centre), axes).reshape(
                rows.shape
            )

        return frames._replace(
            y=roll(frames.y), valid=roll(frames.valid), clipped=roll(frames.clipped)
        )

    def solve(self, frames: Frames, batch: tuple[int, ...], monitor: Monitor) -> Result:
        return super().solve(self.rolled(frames), batch, monitor)
