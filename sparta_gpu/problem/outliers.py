"""Setting aside readings that no signal explains, such as hot pixels."""

import numpy as np

from ..arrays.backend import Array, Backend, numpy_dtype
from .detector import IGNORED, DetectorModel, Effect
from .model import SAMPLED

BULK = 0.85  # outliers are assumed to lie beyond this quantile
# Multiples of that quantile, which is 1.44 standard deviations of a Gaussian.
TOO_BRIGHT = 3.3
TOO_FAR = 4.0
SUSPECT = 5.5  # a peak within this many means of the readings rules out any that are too bright


def quantile(backend: Backend, values: Array, share: float) -> Array:
    """That of each row's nonnegative values, as a column."""
    xp, width = backend.xp, values.shape[1]
    if width > SAMPLED:  # at random, since a stride could line up with the columns of an image
        picks = np.sort(np.random.default_rng(0).integers(width, size=SAMPLED))
        values = xp.take(values, backend.array(picks), axis=1)
    beyond = xp.astype(xp.count_nonzero(values >= 0, axis=1), values.dtype) * (1 - share)
    position = values.shape[1] - 1 - xp.astype(beyond, xp.int64)
    return xp.take_along_axis(xp.sort(values, axis=1, stable=False), position[:, None], axis=1)


class Outliers(Effect):
    def screen(self, detector: DetectorModel) -> DetectorModel:
        """Without the readings that are far too bright for a speckled field."""
        readings = detector.used
        xp, psi = readings.backend.xp, readings.amplitudes
        mean = xp.sum(readings.in_use(psi), axis=1) / readings.count
        suspect = xp.max(psi, axis=1) > SUSPECT * mean
        if not xp.any(suspect):
            return detector
        edge = quantile(readings.backend, psi, BULK)
        return detector.setting_aside((psi > TOO_BRIGHT * edge) & (edge > 0) & suspect[:, None])

    def review(self, detector: DetectorModel, field: Array, tol: float) -> DetectorModel:
        """Without the readings that the field misses by far more than it misses the bulk."""
        readings = detector.offered  # every reading gets another hearing
        xp, psi = readings.backend.xp, readings.amplitudes
        miss = readings.in_use(xp.abs(xp.abs(field) - psi), IGNORED)
        rounding = 100 * max(tol, float(np.finfo(numpy_dtype(psi)).eps))
        bar = xp.maximum(TOO_FAR * quantile(readings.backend, miss, BULK), min(rounding, 1e-3))
        lit = quantile(readings.backend, psi, BULK) > 0  # or the few that are lit are the signal
        return detector.reading(readings).setting_aside((miss > bar) & lit)
