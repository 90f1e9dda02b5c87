"""A camera's response: y = min(exposure · |field|^p + dark, saturation).

The power p is 2 for intensities and 1 for amplitudes, so all of it is in the units of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays.backend import Array
from ..operators.protocol import Operator, random_array
from .detector import IGNORED, DetectorModel, Effect, Readings
from .model import Model
from .outliers import quantile

FIT = "fit"
DARKEST = 0.005  # the quantile that a dark level is first taken from; speckle has deep nulls
UNCLIPPED = 0.3  # the quantile that exposures are first compared by, if readings may be clipped
# Where the light is fainter than this share of its mean, or of a photon, a fit trusts it no more.
FAINT = 0.1
BEYOND = {1: 0.4, 2: 1.4}  # by p: how far clipped speckle lies past the level, over the mean
Setting = str | float | Sequence[float] | None


def pattern_axis(A: Operator) -> tuple[int, ...]:
    """The first axis of the readings counts patterns if they have more axes than the signal."""
    return A.out_shape[:1] if len(A.out_shape) > len(A.in_shape) else ()


class Calibration(NamedTuple):
    """What was read, and what is believed of the camera: (batch, patterns, pixels or 1)."""

    y: Array  # over `unit`
    valid: Array
    clipped: Array
    dark: Array
    exposure: Array
    unit: Array  # of shape (batch,)
    anchored: bool  # whether a reference wave fixes the scale of the exposures


@dataclass(frozen=True)
class Response(Effect):
    """Dark level, exposure and saturation."""

    dark: Setting
    exposure: Setting
    saturation: float | None
    photons: bool
    power: int

    calibrates = True

    def first_guess(
        self, model: Model, y: Array, valid: Array, clipped: Array | None, offset: Array | None
    ) -> tuple[Array, Calibration]:
        """Before any field is known: rows of y as an ideal camera would read them."""
        xp, backend = model.backend.xp, model.backend
        shape = (y.shape[0], (*pattern_axis(model.operator), 1)[0], -1)
        if clipped is None:
            clipped = y >= (np.inf if self.saturation is None else self.saturation)
            y = y if self.saturation is None else xp.minimum(y, self.saturation)
        y, valid, clipped = (
            xp.reshape(xp.broadcast_to(v, y.shape), shape) for v in (y, valid, clipped)
        )

        def given(value: Setting, otherwise: float) -> Array:
            levels = np.reshape(otherwise if value in (None, FIT) else value, (-1, 1))
            return xp.zeros_like(y[:, :, :1]) + xp.astype(
                backend.array(levels, model.real_dtype), y.dtype
            )

        def low(values: Array, share: float) -> Array:
            least = xp.min(values, axis=2, keepdims=True)
            rows = xp.reshape(xp.where(valid, values - least, IGNORED), (-1, values.shape[2]))
            return least + xp.reshape(quantile(backend, rows, share), least.shape)

        dark, exposure = given(self.dark, 0), given(self.exposure, 1)
        if self.dark == FIT and offset is None:
            dark = low(y, DARKEST)
        if self.exposure == FIT:
            expected = xp.reshape(self._expected(model, offset), (-1, *y.shape[1:])) + 0 * y
            typical = (
                (lambda v: _mean(xp, v, valid))
                if self.saturation is None
                else lambda v: low(v, UNCLIPPED)
            )
            exposure = _usable(xp, typical(y - dark) / typical(expected), offset is not None)
        light = (y - dark) / exposure
        if self.saturation is not None:
            light = xp.where(clipped, light + BEYOND[self.power] * _mean(xp, light, valid), light)
        state = Calibration(y, valid, clipped & valid, dark, exposure, None, offset is not None)
        return xp.reshape(light, (y.shape[0], -1)), state

    def rescaled(self, model: Model, state: Calibration, scale: Array) -> Calibration:
        """For amplitudes that were divided by `scale`."""
        unit, narrowed = scale**self.power, partial(model.backend.array, dtype=model.real_dtype)
        y, dark = (narrowed(levels / unit[:, None, None]) for levels in (state.y, state.dark))
        return state._replace(y=y, dark=dark, exposure=narrowed(state.exposure), unit=unit)

    def _expected(self, model: Model, offset: Array | None) -> Array:
        """Readings as bright as each pattern should be, up to a factor if there is no offset."""
        xp = model.backend.xp
        if offset is not None:
            return xp.abs(offset) ** self.power
        probe = random_array(np.random.default_rng(0), (1, model.n), model.signal_dtype)
        field = model.forward(model.backend.array(probe))
        return model.unweighted_values(xp.abs(field)) ** self.power

    def review(self, detector: DetectorModel, field: Array, tol: float) -> DetectorModel:
        model, state = detector.model, detector.calibration
        xp, shape = model.backend.xp, state.y.shape
        if FIT in (self.dark, self.exposure):
            light = xp.reshape(model.unweighted_values(xp.abs(field)), shape) ** self.power
            trusted = xp.reshape(detector.used.present, shape) & ~state.clipped
            state = self._fitted(xp, state, light, trusted)
        light = xp.maximum((state.y - state.dark) / state.exposure, 0.0)
        psi = model.weighted(xp.reshape(light ** (1 / self.power), field.shape))
        clipped, valid = (xp.reshape(marks, field.shape) for marks in (state.clipped, state.valid))
        psi = xp.where(valid, xp.where(clipped, IGNORED - psi, psi), IGNORED)
        return detector._replace(calibration=state).reading(Readings.of(model.backend, psi))

    def _fitted(self, xp: Any, state: Calibration, light: Array, trusted: Array) -> Calibration:
        """A weighted regression of each pattern on the estimate's light.

        The slope is free even where exposures are known, since the estimate's scale is.
        """
        variance = light + FAINT * _mean(xp, light, trusted) + 1e-30
        if self.photons:
            variance = variance + xp.maximum(state.dark, 0.0) / state.exposure
        weights = xp.astype(trusted, light.dtype) / variance ** (self.power - 1)
        fits_dark, fits_exposure = self.dark == FIT, self.exposure == FIT
        light_at = _mean(xp, light, weights) if fits_dark else 0.0
        y_at = _mean(xp, state.y, weights) if fits_dark else state.dark
        spread = _mean(xp, (light - light_at) ** 2, weights)
        slope = _mean(xp, (light - light_at) * (state.y - y_at), weights) / (spread + 1e-30)
        sound = (slope > 0) & (spread > 1e-6 * light_at**2)
        slope = xp.where(sound & (fits_exposure or not state.anchored), slope, state.exposure)
        dark = xp.where(xp.any(trusted, axis=2, keepdims=True), y_at - slope * light_at, state.dark)
        exposure = _usable(xp, slope, state.anchored) if fits_exposure else state.exposure
        return state._replace(dark=dark, exposure=exposure)

    def fitted_shapes(self, A: Operator) -> dict[str, tuple[int, ...]]:
        return {
            name: pattern_axis(A) for name in ("dark", "exposure") if getattr(self, name) == FIT
        }

    def fitted(self, detector: DetectorModel) -> dict[str, Array]:
        xp, state = detector.model.backend.xp, detector.calibration
        levels = {"dark": state.dark * state.unit[:, None, None], "exposure": state.exposure}
        shapes = self.fitted_shapes(detector.model.operator)
        return {name: xp.reshape(levels[name], (-1, *shape)) for name, shape in shapes.items()}


def _mean(xp: Any, values: Array, weights: Array) -> Array:
    """Over the pixels of each pattern."""
    weights = xp.astype(weights, values.dtype)
    total = xp.sum(weights, axis=2, keepdims=True)
    return xp.sum(values * weights, axis=2, keepdims=True) / xp.maximum(total, 1e-30)


def _usable(xp: Any, exposure: Array, anchored: bool) -> Array:
    """Positive, and of mean 1 unless a reference wave fixes the scale."""
    exposure = xp.where(xp.isfinite(exposure) & (exposure > 0), exposure, 1.0)
    return exposure if anchored else exposure / xp.mean(exposure, axis=1, keepdims=True)
