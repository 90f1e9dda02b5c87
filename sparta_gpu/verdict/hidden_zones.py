"""How well an estimate predicts the hidden zones of a series of frames.

The yardstick is the mean frame, which knows nothing of the object. What the frames show beyond it
is their contrast. Noise differs from one pixel to the next, whereas a pattern does not. So the
covariance of neighbouring errors measures the missed part of the contrast, whatever the noise is.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sparta_kernels.scanning import reading_errors

from .. import tuning
from ..arrays.backend import Array, to_host
from ..arrays.binning import block_sums
from ..problem.frame_set import FrameSet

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
        """The share of the contrast that is not predicted.

        A detector may spread each photon over several pixels. In dim light that noise swamps the
        covariance of neighbours, and only the coarse contrast can be judged.
        """
        share = _share(self.own.fine, self.plain.fine)
        if self.is_dim and _is_significant(self.plain.coarse - self.own.coarse):
            return min(share, _share(self.own.coarse, self.plain.coarse))
        return share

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
    return max(part, 0) / whole if whole > 0 and math.isfinite(part) else math.inf


def _covariance(xp: Any, images: Array, lag: int) -> Array:
    pairs = images[:, lag:, :] * images[:, :-lag, :], images[:, :, lag:] * images[:, :, :-lag]
    return sum(xp.sum(products, axis=(1, 2)) for products in pairs)


def _is_significant(values: np.ndarray) -> bool:
    """Whether their mean is above zero. Roots keep a few large ones from deciding alone."""
    roots = np.sign(values) * np.sqrt(np.abs(values))
    return bool(roots.sum() > tuning.Prediction.sigmas * roots.std() * math.sqrt(roots.size))


def compare_frames(
    frames: FrameSet, mean: np.ndarray, predicted: Iterable[tuple[np.ndarray, Array]], photon: float
) -> Prediction:
    """`predicted` gives some frames at a time, with their intensities, (frames, pixels).

    `mean` is the mean frame, (H, W), and `photon` is as in `reading_errors`.
    """
    backend, xp, tables = frames.backend, frames.backend.xp, []
    flat = backend.array(mean.reshape(1, -1), np.float32)
    spread = xp.sqrt(flat + tuning.Prediction.dim * float(mean.mean()))  # as of photon noise
    for some, light in predicted:
        psi, hidden = frames.true_amplitudes(some), frames.is_hidden(some)
        held, shown = (xp.astype((psi >= 0) & marks, psi.dtype) for marks in (hidden, ~hidden))
        exposure = xp.sum(shown * psi**2, axis=1) / (xp.sum(shown * flat, axis=1) + 1e-30)
        sums = []
        for guess in (light, exposure[:, None] * flat):
            errors = xp.reshape(held * (guess - psi**2) / spread, (-1, *mean.shape))
            loss = xp.sum(held * reading_errors(xp, guess, psi, photon), axis=1)
            sums += [
                loss,
                _covariance(xp, errors, 1),
                _covariance(xp, block_sums(xp, errors, BLOCK, BLOCK), 2),
            ]
        sums.append(xp.sum(held, axis=1))
        tables.append(xp.stack(sums))
    table = to_host(xp.concat(tables, axis=1)).astype(float)
    return Prediction(Errors(*table[:3]), Errors(*table[3:6]), table[6], photon > 0)
