"""`Detector`: the caller's description of the camera, and the effects that follow from it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import checks
from ...arrays.backend import to_host
from ...operators.protocol import Operator, frame_axis
from .base import Effect
from .outliers import Outliers
from .photons import PhotonNoise
from .response import FIT, Response, Setting


@dataclass(frozen=True)
class Detector:
    """What the camera does to the light. Levels are in the units of y.

    y = min(exposure · y_ideal + dark, saturation)

    Parameters
    ----------
    dark : the reading without light: "fit", a number, or one number per pattern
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
            if isinstance(value, tuple) and len(value) != (count := (*frame_axis(A), 1)[0]):
                raise ValueError(f"{name} has {len(value)} numbers, but there are {count} patterns")

    def _effects(self, measured: str) -> tuple[Effect, ...]:
        """In the order in which they revise the readings."""
        power = 2 if measured == "intensity" else 1
        response = Response(self.dark, self.exposure, self.saturation, self.photons, power)
        return (response, Outliers(), *([PhotonNoise()] if self.photons else []))


def _setting(name: str, value: Any) -> Setting:
    if value is None or isinstance(value, str):
        return value if value is None else checks.choice(name, value, (FIT,))
    levels = to_host(checks.finite(name, value))
    if levels.dtype.kind in "bc" or levels.size == 0 or levels.size != (*levels.shape, 1)[0]:
        raise ValueError(
            f'{name} must be "fit", a number, or one number per pattern; correct y yourself for a '
            "level that differs by pixel or by signal"
        )
    return tuple(levels.astype(float).ravel().tolist()) if levels.size > 1 else float(levels.item())
