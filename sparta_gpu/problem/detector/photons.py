"""Photon noise. It needs the calibration that `Response` keeps."""

import numpy as np

from ... import tuning
from ...arrays.backend import Array
from .base import DetectorModel, Effect


class PhotonNoise(Effect):
    """Poisson's likelihood, by Fisher's scoring.

    The amplitudes in use are replaced by those whose least-squares gradient at this field is the
    likelihood's. Once the field stops moving, it is the likelihood's maximum.
    """

    def review(self, detector: DetectorModel, field: Array, tol: float) -> DetectorModel:
        model, used = detector.model, detector.used
        xp, (modulus, counts, mean) = model.backend.xp, _counts(detector, field)
        floor = tuning.Camera.floor * _photon(detector, counts, mean)[:, None] + 1e-30
        curvature = xp.sum(used.masked(modulus**2 / (mean + floor)), axis=1) / used.count
        slope = (mean - counts) / (mean + floor) / (2 * xp.maximum(curvature, 1e-3)[:, None])
        psi = model.weighted(xp.maximum(modulus * (1 - slope), 0.0))
        psi = xp.where(used.present, psi, used.amplitudes)
        return detector._replace(used=used._replace(amplitudes=psi))

    def explains(self, detector: DetectorModel, field: Array) -> Array:
        """Whether the scatter is that of the photons. In a frame with zeros, the least positive
        reading is one photon."""
        xp, used, state = detector.model.backend.xp, detector.used, detector.calibration
        _, counts, mean = _counts(detector, detector.arriving(field))
        faintest = xp.min(xp.where(used.present & (counts > 0), counts, np.inf), axis=1)
        one = xp.where(xp.any(used.present & (counts == 0), axis=1), faintest, 1 / state.unit)
        margin = 1.05 + 2 * tuning.Verdict.sigmas / xp.sqrt(used.count)
        return _photon(detector, counts, mean) < one * margin


def _counts(detector: DetectorModel, field: Array) -> tuple[Array, Array, Array]:
    """The field's modulus, and the readings and their means at an exposure of 1."""
    xp, state = detector.model.backend.xp, detector.calibration
    modulus = detector.model.unweighted_values(xp.abs(field))
    dark = xp.maximum(state.dark, 0.0)
    counts = (state.y - state.dark + dark) / state.exposure
    floor = (dark + 0 * state.y) / state.exposure
    return modulus, xp.reshape(counts, field.shape), modulus**2 + xp.reshape(floor, field.shape)


def _photon(detector: DetectorModel, counts: Array, mean: Array) -> Array:
    """The size of one photon, if all the scatter about the mean is photon noise."""
    xp, used = detector.model.backend.xp, detector.used
    scatter = xp.sum(used.masked((counts - mean) ** 2), axis=1)
    return scatter / xp.maximum(xp.sum(used.masked(mean), axis=1), 1e-30)
