"""How well an estimate predicts the hidden zones of a series of frames.

The yardstick is the mean frame, which knows nothing of the object. What the frames show beyond it
is their contrast. Noise differs from one pixel to the next, whereas a pattern does not. So the
covariance of neighbouring errors measures the missed part of the contrast, whatever the noise is.

The noise of the fitted readings passes into the estimate, and so into the prediction, where it does
form a pattern. To first order it leaves an equal and opposite covariance in the errors of the
fitted readings. The mean of the two covariances is the pattern that noise does not account for.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sparta_kernels.scanning import reading_errors

from .. import tuning
from ..arrays.backend import Array, to_host
from ..arrays.binning import block_sums
from ..problem.frame_set import NO_ZONE, FrameSet

BLOCK = 4  # pixels; a detector spreads a photon over fewer


class Errors(NamedTuple):
    """Of one prediction. Each array has one sum for each frame that hides a zone."""

    loss: np.ndarray  # what the solver minimises
    fine: np.ndarray  # the covariance of the intensities' errors between neighbouring pixels
    coarse: np.ndarray  # and between blocks of pixels, across a gap


class Prediction(NamedTuple):
    own: Errors
    plain: Errors  # of the mean frame
    counts: np.ndarray  # of hidden readings
    members: np.ndarray  # the frames
    is_dim: bool

    @property
    def loss(self) -> float:
        """Infinite if the solver diverged."""
        total = float(self.own.loss.sum())
        return total if math.isfinite(total) else math.inf

    @property
    def error(self) -> float:
        """The mean squared amplitude error of a hidden reading."""
        return self.loss / max(float(self.counts.sum()), 1)

    @property
    def has_contrast(self) -> bool:
        """Whether the frames differ from their mean by more than noise."""
        return _is_significant(self.plain.fine) or _is_significant(self.plain.coarse)

    @property
    def unexplained(self) -> float:
        """The share of the contrast that is not predicted."""
        return max(self._missed(self), 0)

    def beyond_noise(self, fit: "Prediction") -> float:
        """The part of that which is not the estimate's noise. `fit` is of the shown readings."""
        return self._missed(self, fit)

    def _missed(self, *scores: "Prediction") -> float:
        """A detector may spread each photon over several pixels. In dim light that noise swamps the
        covariance of neighbours, and only the coarse contrast can be judged."""
        fine = float(np.mean([_share(one.own.fine, one.plain.fine) for one in scores]))
        if not (self.is_dim and _is_significant(self.plain.coarse - self.own.coarse)):
            return fine
        coarse = np.mean([_share(one.own.coarse, one.plain.coarse) for one in scores])
        return min(fine, float(coarse))

    def beats(self, other: "Prediction", ratio: float) -> bool:
        """Whether this loss is below `ratio` times the other.

        In dim light both are nearly all noise. A gain then also counts if it is beyond chance, and
        is as large a share of what this prediction gains over the mean frame.
        """
        if self.loss < ratio * other.loss:
            return True
        gains, explained = other.own.loss - self.own.loss, self.plain.loss.sum() - self.loss
        return bool(gains.sum() > (1 - ratio) * explained > 0) and _is_significant(gains)


def _share(missed: np.ndarray, contrast: np.ndarray) -> float:
    """A few frames that are missed by far more than the others do not count."""
    (share, spreads), (low, high) = tuning.Prediction.trimmed, np.quantile(missed, [0.25, 0.75])
    kept = ~(missed > max(np.quantile(missed, 1 - share), high + spreads * (high - low)))
    part, whole = float(missed[kept].sum()), float(contrast[kept].sum())
    return part / whole if whole > 0 and math.isfinite(part) else math.inf


def neighbour_products(images: Array, lag: int) -> tuple[Array, Array]:
    """Of the pixels that are so far apart along each axis of images (count, H, W)."""
    return images[:, lag:, :] * images[:, :-lag, :], images[:, :, lag:] * images[:, :, :-lag]


def _covariance(xp: Any, images: Array, lag: int) -> Array:
    return sum(xp.sum(products, axis=(1, 2)) for products in neighbour_products(images, lag))


def _is_significant(values: np.ndarray) -> bool:
    """Whether their mean is above zero. Roots keep a few large ones from deciding alone."""
    roots = np.sign(values) * np.sqrt(np.abs(values))
    return bool(roots.sum() > tuning.Prediction.sigmas * roots.std() * math.sqrt(roots.size))


Predicted = Iterable[tuple[np.ndarray, Array]]  # some frames at a time, and their intensities


class HiddenZones:
    """Scores predictions of the frames that hide a zone. They have shape (frames, pixels).

    `mean` is the mean frame, (H, W), or a flat one if the frames are not `alike` in their pattern.
    `photon` is as in `reading_errors`. With `shown`, it scores the rest of those frames instead.
    """

    def __init__(
        self,
        frames: FrameSet,
        mean: np.ndarray,
        photon: float,
        alike: bool = True,
        shown: bool = False,
    ) -> None:
        assert frames.hidden is not None
        self.members = np.flatnonzero(frames.hidden != NO_ZONE)
        self._frames, self._shape, self._photon, self._shown = frames, mean.shape, photon, shown
        self._mean = frames.backend.array(mean.reshape(1, -1), np.float32)
        floor = tuning.Prediction.dim * float(mean.mean())
        self._spread = frames.backend.xp.sqrt(self._mean + floor)  # as of photon noise
        self._alike = alike
        self._plain: Errors | None = None

    def compare(self, predicted: Predicted) -> Prediction:
        own, counts, parts = self._errors(predicted, is_estimate=True)
        if self._plain is None:
            self._plain = self._errors(((some, None) for some in parts), is_estimate=False)[0]
        return Prediction(own, self._plain, counts, self.members, self._photon > 0)

    def _errors(
        self, predicted: Predicted, is_estimate: bool
    ) -> tuple[Errors, np.ndarray, list[np.ndarray]]:
        """With the counts of readings, and the frames as they came.

        An error that all frames share is no missed contrast, so an estimate is forgiven it.
        """
        frames, xp, tables, parts = self._frames, self._frames.backend.xp, [], []
        total = seen = 0 * self._mean
        for some, light in predicted:
            psi, hidden = frames.true_amplitudes(some), frames.is_hidden(some)
            if not is_estimate:
                shown = xp.astype((psi >= 0) & ~hidden, psi.dtype)
                passed, usual = (xp.sum(shown * part, axis=1) for part in (psi**2, self._mean))
                light = (passed / (usual + 1e-30))[:, None] * self._mean
            scored = xp.astype((psi >= 0) & (hidden != self._shown), psi.dtype)
            errors = scored * (light - psi**2) / self._spread
            loss = xp.sum(scored * reading_errors(xp, light, psi, self._photon), axis=1)
            tables.append(xp.stack([loss, *self._covariances(errors), xp.sum(scored, axis=1)]))
            total, seen = total + xp.sum(errors, axis=0), seen + xp.sum(scored, axis=0)
            parts.append(some)
        loss, fine, coarse, counts = to_host(xp.concat(tables, axis=1)).astype(float)
        common = to_host(xp.concat(self._covariances(total / xp.sqrt(seen + 1e-30)))) / len(loss)
        common = common * (is_estimate and self._alike)
        return Errors(loss, fine - common[0], coarse - common[1]), counts, parts

    def _covariances(self, errors: Array) -> list[Array]:
        xp = self._frames.backend.xp
        images = xp.reshape(errors, (-1, *self._shape))
        return [
            _covariance(xp, images, 1),
            _covariance(xp, block_sums(xp, images, BLOCK, BLOCK), 2),
        ]
