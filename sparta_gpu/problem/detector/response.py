"""A camera's response: y = min(exposure · |field|^p + dark, saturation).

The power p is 2 for intensities and 1 for amplitudes, so all of it is in the units of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Array
from ...arrays.rows import PerSignal
from ...operators.protocol import Operator, frame_axis, random_array
from ..model.base import Model
from .base import IGNORED, DetectorModel, Effect, Readings
from .outliers import quantile

FIT = "fit"
Setting = str | float | Sequence[float] | None


class Calibration(NamedTuple):
    """The raw readings and the camera's levels, with shape (batch, patterns, pixels or 1)."""

    y: PerSignal[Array]  # divided by `unit`
    valid: PerSignal[Array]
    clipped: PerSignal[Array]
    dark: PerSignal[Array]
    exposure: PerSignal[Array]
    unit: PerSignal[Array]  # of shape (batch,)
    offset: PerSignal[Array]  # the reference wave, which fixes the scale of the exposures; or None
    kernel: PerSignal[Array] = None  # (batch, taps), of a `Blur`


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
        self, model: Model, y: Array, valid: Array, clipped: Array, offset: Array | None
    ) -> tuple[Array, Calibration]:
        """Before any field is known: rows of y as an ideal camera would read them.

        A pattern that is clipped all over shows nothing of its levels, and is not valid.
        """
        xp, backend = model.backend.xp, model.backend
        shape = (y.shape[0], (*frame_axis(model.operator), 1)[0], -1)
        if offset is not None:
            offset = xp.reshape(xp.broadcast_to(offset, y.shape), shape)
        y, valid, clipped = (
            xp.reshape(xp.broadcast_to(v, y.shape), shape) for v in (y, valid, clipped)
        )
        seen = xp.any(valid & ~clipped, axis=2, keepdims=True)
        valid = valid & seen

        def given(value: Setting, otherwise: float) -> Array:
            levels = np.reshape(otherwise if value in (None, FIT) else value, (-1, 1))
            levels = xp.astype(backend.array(levels, model.real_dtype), y.dtype)
            return xp.zeros_like(y[:, :, :1]) + levels

        def low(values: Array, share: float) -> Array:
            least = xp.min(values, axis=2, keepdims=True)
            rows = xp.reshape(xp.where(valid, values - least, IGNORED), (-1, values.shape[2]))
            return least + xp.reshape(quantile(backend, rows, share), least.shape)

        dark, exposure = given(self.dark, 0), given(self.exposure, 1)
        if self.dark == FIT and offset is None:
            dark = xp.where(seen, low(y, tuning.Camera.darkest), 0.0)
        if self.exposure == FIT and offset is not None:
            exposure = _normalise(xp, self._from_reference(xp, y - dark, offset, valid))
        elif self.exposure == FIT:
            ours, expected = y - dark, xp.reshape(self._expected(model), (1, *y.shape[1:])) + 0 * y
            exposure = _normalise(xp, _mean(xp, ours, valid) / _mean(xp, expected, valid), seen)
        light = (y - dark) / exposure
        if self.saturation is not None:
            excess = tuning.Camera.clipped_excess[self.power - 1] * _mean(xp, light, valid)
            light = xp.where(clipped, light + excess, light)
        state = Calibration(y, valid, clipped & valid, dark, exposure, None, offset)
        return xp.reshape(light, (y.shape[0], -1)), state

    def rescaled(self, model: Model, state: Calibration, scale: Array) -> Calibration:
        """For amplitudes that were divided by `scale`."""
        unit, narrowed = scale**self.power, partial(model.backend.array, dtype=model.real_dtype)
        y, dark = (narrowed(levels / unit[:, None, None]) for levels in (state.y, state.dark))
        offset = None if state.offset is None else state.offset / narrowed(scale)[:, None, None]
        exposure = narrowed(state.exposure)
        return state._replace(y=y, dark=dark, exposure=exposure, unit=unit, offset=offset)

    def _from_reference(self, xp: Any, light: Array, offset: Array, valid: Array) -> Array:
        """Exposures from the share of the light that is the reference wave's.

        An uneven wave shows in the readings. An even one shows in their contrast, which it lowers.
        """
        mean = _mean(xp, light, valid)
        intensity, wave = (light / mean) ** (2 // self.power), xp.abs(offset) ** 2
        level, wave_level = _mean(xp, intensity, valid), _mean(xp, wave, valid)
        intensity, wave = intensity / level - 1, wave / wave_level - 1
        variety, contrast = _mean(xp, wave**2, valid), _mean(xp, intensity**2, valid)
        uneven = tuning.Camera.uneven
        even = xp.sqrt(xp.maximum(1 - contrast, 0.0) / xp.maximum(1 - variety, uneven))
        share = xp.where(variety > uneven, _mean(xp, intensity * wave, valid) / variety, even)
        share = xp.minimum(xp.maximum(share, 0.01), 1.0)
        return mean * (share * level / wave_level) ** (self.power / 2)

    def _expected(self, model: Model) -> Array:
        """Readings as bright as each pattern should be, up to a factor."""
        xp = model.backend.xp
        probe = random_array(np.random.default_rng(0), (1, model.n), model.signal_dtype)
        field = model.forward(model.backend.array(probe))
        return model.unweighted_values(xp.abs(field)) ** self.power

    def review(self, detector: DetectorModel, field: Array, tol: float) -> DetectorModel:
        model, state = detector.model, detector.calibration
        xp, shape = model.backend.xp, state.y.shape
        if FIT in (self.dark, self.exposure):
            trusted = xp.reshape(detector.used.present, shape) & ~state.clipped
            frames = xp.reshape(model.unweighted_values(field), shape)
            state = self._fitted(xp, state, frames, trusted)
        light = xp.maximum((state.y - state.dark) / state.exposure, 0.0)
        psi = model.weighted(xp.reshape(light ** (1 / self.power), field.shape))
        clipped, valid = (xp.reshape(marks, field.shape) for marks in (state.clipped, state.valid))
        psi = xp.where(valid, xp.where(clipped, IGNORED - psi, psi), IGNORED)
        return detector._replace(calibration=state).reading(Readings.of(model.backend, psi))

    def _fitted(self, xp: Any, state: Calibration, field: Array, trusted: Array) -> Calibration:
        """A weighted regression of each pattern on the estimate's light.

        The estimate's scale is a free variable in it; otherwise the scale and the levels would
        converge very slowly. Without a reference wave, that scale is just the slope.
        """
        modulus, anchored = xp.abs(field), state.offset is not None
        light = modulus**self.power
        variance = light + tuning.Camera.floor * _mean(xp, light, trusted) + 1e-30
        if self.photons:
            variance = variance + xp.maximum(state.dark, 0.0) / state.exposure
        weights = xp.astype(trusted, light.dtype) / variance ** (self.power - 1)

        def along(values: Array, direction: Array) -> Array:
            power = _mean(xp, direction**2, weights) + 1e-30
            return _mean(xp, values * direction, weights) / power

        def beside(values: Array, direction: Array) -> Array:
            return values - along(values, direction) * direction

        y, ones = state.y - state.dark, xp.ones_like(light)
        if anchored:
            growth = xp.real(xp.conj(field) * (field - state.offset))
            growth = growth / (modulus + 1e-30) ** (2 - self.power)
            y, light, ones = (beside(values, growth) for values in (y, light, ones))
        slope = state.exposure
        if self.exposure == FIT or not anchored:
            free = beside(light, ones) if self.dark == FIT else light
            rounding = 1e-9 * _mean(xp, modulus ** (2 * self.power), weights)
            sound = _mean(xp, free**2, weights) > rounding
            slope = xp.where(sound, along(y, free), slope)
            step = tuning.Camera.max_step
            slope = xp.minimum(xp.maximum(slope, state.exposure / step), state.exposure * step)
        if self.dark == FIT:
            state = state._replace(dark=state.dark + along(y - slope * light, ones))
        if self.exposure == FIT:
            seen = None if anchored else xp.any(state.valid, axis=2, keepdims=True)
            state = state._replace(exposure=_normalise(xp, slope, seen))
        return state

    def fitted_shapes(self, A: Operator) -> dict[str, tuple[int, ...]]:
        return {name: frame_axis(A) for name in ("dark", "exposure") if getattr(self, name) == FIT}

    def fitted(self, detector: DetectorModel) -> dict[str, Array]:
        xp, state = detector.model.backend.xp, detector.calibration
        levels = {"dark": state.dark * state.unit[:, None, None], "exposure": state.exposure}
        shapes = self.fitted_shapes(detector.model.operator)
        seen = xp.any(state.valid, axis=2, keepdims=True)
        return {
            name: xp.reshape(xp.where(seen, levels[name], np.nan), (-1, *shape))
            for name, shape in shapes.items()
        }


def _mean(xp: Any, values: Array, weights: Array) -> Array:
    """Over the pixels of each pattern."""
    weights = xp.astype(weights, values.dtype)
    total = xp.sum(weights, axis=2, keepdims=True)
    return xp.sum(values * weights, axis=2, keepdims=True) / xp.maximum(total, 1e-30)


def _normalise(xp: Any, exposure: Array, seen: Array | None = None) -> Array:
    """Positive; and, given which patterns were seen, of mean 1 over those."""
    exposure = xp.where(xp.isfinite(exposure) & (exposure > 0), exposure, 1.0)
    if seen is None:
        return exposure
    mean = _mean(xp, *(xp.reshape(v, (-1, 1, seen.shape[1])) for v in (exposure, seen)))
    return xp.where(seen, exposure / mean, 1.0)
