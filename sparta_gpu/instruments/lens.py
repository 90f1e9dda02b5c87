"""The lens of a microscope or telescope, and where its pupil lies in a frame's spectrum."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import checks
from ..arrays.units import to_common_unit
from ..operators.propagation import check_pixel


@dataclass(frozen=True)
class Lens:
    wavelength: float  # in vacuum
    pixel: float | tuple[float, ...]  # where the lens has this aperture; or (rows, columns)
    na: float
    unit: str | None = None  # of the lengths, if it is known

    @property
    def pixels(self) -> np.ndarray:
        return np.broadcast_to(self.pixel, 2)

    @property
    def cutoff(self) -> np.ndarray:
        """The pupil's radius along each axis, in cycles per pixel."""
        return self.na * self.pixels / self.wavelength

    def bins(self, frame: tuple[int, ...]) -> np.ndarray:
        """Of the spectrum of a frame of this shape, per unit of a direction's sine."""
        return self.pixels * frame / self.wavelength

    def pupil_grid(self, frame: tuple[int, ...], shape: tuple[int, ...]) -> list[np.ndarray]:
        """The rows and columns of the middle part of a frame's spectrum, in pupil radii."""
        radii = self.cutoff * frame
        axes = [(np.arange(n) - n // 2) / radius for n, radius in zip(shape, radii, strict=True)]
        return list(np.meshgrid(*axes, indexing="ij"))


def check_lens(wavelength: Any, pixel: Any, na: Any, **lengths: Any) -> tuple[Lens, list[Any]]:
    """The lens, and the further lengths in its unit."""
    (wavelength, pixel, *rest), unit = to_common_unit(wavelength=wavelength, pixel=pixel, **lengths)
    wavelength, na = checks.positive("wavelength", wavelength), checks.positive("na", na)
    return Lens(wavelength, check_pixel(pixel, 2), na, unit), rest
