"""How well a model explains the readings of a window.

A reading's variance is gain · (light + floor), which covers photon noise and the camera's own. The
loss is the deviance that goes with it, so that differences in it are those of χ².
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ... import tuning
from ...arrays.backend import Array, Backend, to_host
from ...verdict.hidden_zones import neighbour_products
from .model import DARK, Images
from .window import Window

BLOCK = 3  # pixels along each side of a hidden block
LEAST = 1 / 16  # of the floor: the least variance, where a blur or a dark level overshoots
ROUNDING = 1e-7  # of the peak: the least gain, for readings without noise


class Pattern(NamedTuple):
    """In the errors of a prediction. Noise has none, since it differs from pixel to pixel."""

    share: float  # of the pattern in the readings themselves
    sigmas: float

    @property
    def is_significant(self) -> bool:
        return self.sigmas > tuning.Pupils.pattern_sigmas


@dataclass(frozen=True, eq=False)
class Likelihood:
    backend: Backend
    light: Array  # (planes, height, width)
    used: Array  # 1 for the readings that are fitted, and else 0
    hidden: Array  # likewise, for those that are kept to judge the fit
    spread: Array  # a reading's usual error, up to a factor, from the readings alone
    floor: float
    gain: float
    dark: float = 0.0  # the level from which the light in that variance is counted

    @classmethod
    def of(cls, backend: Backend, window: Window, seed: int) -> Self:
        from scipy.ndimage import gaussian_filter

        planes, rows, columns = np.ix_(*map(np.arange, window.light.shape))
        limits = tuning.Prediction
        blocks = limits.stagger * (rows // BLOCK) + columns // BLOCK + 2 * planes + seed
        hidden = window.valid & (blocks % limits.every == 0)
        smooth = np.maximum(gaussian_filter(window.light, (0, 1.5, 1.5)), 0)
        floor = tuning.Pupils.floors[1] * float(np.sum(smooth**2) / np.sum(smooth))
        parts = window.light, window.valid & ~hidden, hidden, np.sqrt(smooth + floor)
        light, used, hidden, spread = (backend.array(part, np.float32) for part in parts)
        return cls(backend, light, used, hidden, spread, floor, gain=floor)

    def revealed(self) -> Self:
        return replace(self, used=self.used + self.hidden, hidden=0 * self.hidden)

    def errors(self, images: Images) -> Array:
        return images.light + float(images.estimate.parameters[DARK]) - self.light

    def variances(self, images: Images) -> Array:
        """Over the gain."""
        level = self.floor + float(images.estimate.parameters[DARK]) - self.dark
        return self.backend.xp.maximum(images.light + level, LEAST * self.floor)

    def loss(self, images: Images, marks: Array = None) -> tuple[float, Array]:
        """Over the readings in use, or else these; and its slopes in the predicted readings."""
        xp, marks = self.backend.xp, self.used if marks is None else marks
        mean, read = self.variances(images), self.light + (self.floor - self.dark)
        near = xp.maximum(read, 0.1 * self.floor)
        terms = mean - near - read * xp.log1p((mean - near) / near)
        total = float(to_host(xp.sum(marks * terms, axis=2)).sum(dtype=float)) * 2 / self.gain
        slopes = xp.where(mean > LEAST * self.floor, marks * (1 - read / mean), 0.0)
        return total if math.isfinite(total) else 1e30, slopes * (2 / self.gain)

    def weights(self, images: Images) -> Array:
        return self.used / (self.gain * self.variances(images))

    def residual(self, images: Images) -> float:
        """The relative error of the amplitudes."""
        xp, dark = self.backend.xp, float(images.estimate.parameters[DARK])
        ours, read = (xp.sqrt(xp.maximum(v, 0.0)) for v in (images.light, self.light - dark))
        return math.sqrt(
            float(xp.sum(self.used * (ours - read) ** 2) / xp.sum(self.used * read**2))
        )

    def with_noise_of(self, images: Images) -> Self:
        """From the differences between neighbouring errors, in which a pattern hardly shows."""
        light, errors, used = (to_host(v) for v in (images.light, self.errors(images), self.used))
        pairs = used[..., 1:] * used[..., :-1] > 0
        squares, light = (
            np.diff(errors)[pairs] ** 2 / 2,
            (light[..., 1:] + light[..., :-1])[pairs] / 2,
        )
        if not (light.size and light.max() > 0):
            return self
        dim, usual = light <= np.median(light), float(np.sum(light**2) / np.sum(light))
        gain = (squares.mean() - squares[dim].mean()) / (light.mean() - light[dim].mean() + 1e-30)
        floor = squares[dim].mean() / max(gain, 1e-30) - light[dim].mean()
        floor = float(np.clip(floor, tuning.Pupils.floors[0] * usual, 1))
        gain = np.sum(light * squares / (light + floor)) / np.sum(light)
        dark = float(images.estimate.parameters[DARK])
        return replace(self, floor=floor, gain=max(float(gain), ROUNDING), dark=dark)

    def pattern(self, images: Images, marks: Array) -> Pattern:
        xp, dark = self.backend.xp, float(images.estimate.parameters[DARK])
        missed, whole = (
            neighbour_products(marks * values / self.spread, 1)
            for values in (self.errors(images), self.light - dark)
        )
        total, scatter = (sum(float(xp.sum(part**power)) for part in missed) for power in (1, 2))
        contrast = sum(float(xp.sum(part)) for part in whole)
        share = max(total, 0) / contrast if contrast > 0 and math.isfinite(total) else math.inf
        return Pattern(share, total / math.sqrt(scatter + 1e-60))
