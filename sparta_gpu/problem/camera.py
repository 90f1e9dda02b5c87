"""A real camera: y = min(exposure · |field|^p + dark, saturation), perhaps with photon noise.

The power p is 2 for intensities and 1 for amplitudes, so all of it is in the units of y.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import checks
from ..arrays.backend import Array, to_host
from ..operators.protocol import Operator, random_array
from .detector import IGNORED, DetectorModel, Effect, Readings
from .model import Model
from .outliers import Outliers, quantile

FIT = "fit"
DARKEST = 0.005  # the quantile that a dark level is first taken from; speckle has deep nulls
UNCLIPPED = 0.3  # the quantile that exposures are first compared by, if readings may be clipped
# Where the light is fainter than this share of its mean, or of a photon, a fit trusts it no more.
FAINT = 0.1
BEYOND = {1: 0.4, 2: 1.4}  # by p: how far clipped speckle lies past the level, over the mean
CHANCE = 10  # four deviations of the relative scatter of one count
Setting = str | float | Sequence[float] | None


@dataclass(frozen=True)
class Detector:
    """What the camera does to the light. Levels are in the units of y.

    y = min(exposure · y_ideal + dark, saturation)

    Parameters
    ----------
    dark : the reading without light: "fit", a number, or one number a pattern
    exposure : the same. Unless an offset fixes their scale, fitted exposures have a mean of 1.
    saturation : readings at or above this level are only lower bounds
    photons : y are photon counts, or a multiple of them, to be fitted by Poisson's likelihood
    """

    dark: Setting = None
    exposure: Setting = None
    saturation: float | None = None
    photons: bool = False

    def __post_init__(self) -> None:
        for name in ("dark", "exposure"):
            object.__setattr__(self, name, _setting(name, getattr(self, name)))
        if self.exposure not in (None, FIT) and np.min(np.asarray(self.exposure)) <= 0:
            raise ValueError(f"exposure must be positive, not {self.exposure}")
        if self.saturation is not None:
            object.__setattr__(self, "saturation", checks.positive("saturation", self.saturation))
        object.__setattr__(self, "photons", checks.flag("photons", self.photons))

    def _check(self, A: Operator, measured: str) -> None:
        if self.photons and measured != "intensity":
            raise ValueError('photon counts are intensities; pass them with measured="intensity"')
        for name, value in (("dark", self.dark), ("exposure", self.exposure)):
            if isinstance(value, tuple) and len(value) != (count := (*pattern_axis(A), 1)[0]):
                raise ValueError(f"{name} has {len(value)} numbers, but A gives {count} patterns")

    def _fitted_shapes(self, A: Operator) -> dict[str, tuple[int, ...]]:
        return {
            name: pattern_axis(A) for name in ("dark", "exposure") if getattr(self, name) == FIT
        }

    def _effects(self, measured: str) -> tuple[Effect, ...]:
        """In the order in which they revise the readings."""
        response = Response(self, 2 if measured == "intensity" else 1)
        return (response, Outliers(), *([PhotonNoise()] if self.photons else []))


def _setting(name: str, value: Any) -> Setting:
    if value is None or isinstance(value, str):
        return value if value is None else checks.choice(name, value, (FIT,))
    levels = to_host(checks.finite(name, value))
    if levels.dtype.kind in "bc" or levels.size == 0 or levels.size != (*levels.shape, 1)[0]:
        raise ValueError(
            f'{name} must be "fit", a number, or one number a pattern; correct y yourself for a '
            "level that differs by pixel or by signal"
        )
    return tuple(levels.astype(float).ravel().tolist()) if levels.size > 1 else float(levels.item())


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

    settings: Detector
    power: int

    calibrates = True

    def first_guess(
        self, model: Model, y: Array, valid: Array, clipped: Array | None, offset: Array | None
    ) -> tuple[Array, Calibration]:
        """Before any field is known: rows of y as an ideal camera would read them."""
        xp, backend, settings = model.backend.xp, model.backend, self.settings
        shape = (y.shape[0], (*pattern_axis(model.operator), 1)[0], -1)
        if clipped is None:
            clipped = y >= (np.inf if settings.saturation is None else settings.saturation)
            y = y if settings.saturation is None else xp.minimum(y, settings.saturation)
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

        dark, exposure = given(settings.dark, 0), given(settings.exposure, 1)
        if settings.dark == FIT and offset is None:
            dark = low(y, DARKEST)
        if settings.exposure == FIT:
            expected = xp.reshape(self._expected(model, offset), (-1, *y.shape[1:])) + 0 * y
            typical = (
                (lambda v: _mean(xp, v, valid))
                if settings.saturation is None
                else lambda v: low(v, UNCLIPPED)
            )
            exposure = _usable(xp, typical(y - dark) / typical(expected), offset is not None)
        light = (y - dark) / exposure
        if settings.saturation is not None:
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
        if FIT in (self.settings.dark, self.settings.exposure):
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
        if self.settings.photons:
            variance = variance + xp.maximum(state.dark, 0.0) / state.exposure
        weights = xp.astype(trusted, light.dtype) / variance ** (self.power - 1)
        fits_dark, fits_exposure = self.settings.dark == FIT, self.settings.exposure == FIT
        light_at = _mean(xp, light, weights) if fits_dark else 0.0
        y_at = _mean(xp, state.y, weights) if fits_dark else state.dark
        spread = _mean(xp, (light - light_at) ** 2, weights)
        slope = _mean(xp, (light - light_at) * (state.y - y_at), weights) / (spread + 1e-30)
        sound = (slope > 0) & (spread > 1e-6 * light_at**2)
        slope = xp.where(sound & (fits_exposure or not state.anchored), slope, state.exposure)
        dark = xp.where(xp.any(trusted, axis=2, keepdims=True), y_at - slope * light_at, state.dark)
        exposure = _usable(xp, slope, state.anchored) if fits_exposure else state.exposure
        return state._replace(dark=dark, exposure=exposure)

    def fitted(self, detector: DetectorModel) -> dict[str, Array]:
        xp, state = detector.model.backend.xp, detector.calibration
        levels = {"dark": state.dark * state.unit[:, None, None], "exposure": state.exposure}
        shapes = self.settings._fitted_shapes(detector.model.operator)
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


class PhotonNoise(Effect):
    """Poisson's likelihood, by Fisher's scoring.

    The amplitudes in use are replaced by those whose least-squares gradient at this field is the
    likelihood's. Once the field stops moving, it is the likelihood's maximum.
    """

    def review(self, detector: DetectorModel, field: Array, tol: float) -> DetectorModel:
        model, used = detector.model, detector.used
        xp, (modulus, counts, mean) = model.backend.xp, _counts(detector, field)
        floor = FAINT * _photon(detector, counts, mean)[:, None] + 1e-30
        curvature = xp.sum(used.in_use(modulus**2 / (mean + floor)), axis=1) / used.count
        slope = (mean - counts) / (mean + floor) / (2 * xp.maximum(curvature, 1e-3)[:, None])
        psi = model.weighted(xp.maximum(modulus * (1 - slope), 0.0))
        return detector._replace(
            used=used._replace(amplitudes=xp.where(used.present, psi, used.amplitudes))
        )

    def explains(self, detector: DetectorModel, field: Array) -> Array:
        """Whether the scatter is that of the photons. A frame with zeros shows their size."""
        xp, used, state = detector.model.backend.xp, detector.used, detector.calibration
        _, counts, mean = _counts(detector, field)
        faintest = xp.min(xp.where(used.present & (counts > 0), counts, np.inf), axis=1)
        one = xp.where(xp.any(used.present & (counts == 0), axis=1), faintest, 1 / state.unit)
        return _photon(detector, counts, mean) < one * (1.05 + CHANCE / xp.sqrt(used.count))


def _counts(detector: DetectorModel, field: Array) -> tuple[Array, Array, Array]:
    """The field's modulus, and the readings and their means at an exposure of 1."""
    xp, state = detector.model.backend.xp, detector.calibration
    modulus = detector.model.unweighted_values(xp.abs(field))
    dark = xp.maximum(state.dark, 0.0)
    counts, floor = (
        (v / state.exposure) for v in (state.y - state.dark + dark, dark + 0 * state.y)
    )
    return modulus, xp.reshape(counts, field.shape), modulus**2 + xp.reshape(floor, field.shape)


def _photon(detector: DetectorModel, counts: Array, mean: Array) -> Array:
    """The size of one photon, if the scatter about the mean is all theirs."""
    xp, used = detector.model.backend.xp, detector.used
    scatter = xp.sum(used.in_use((counts - mean) ** 2), axis=1)
    return scatter / xp.maximum(xp.sum(used.in_use(mean), axis=1), 1e-30)
