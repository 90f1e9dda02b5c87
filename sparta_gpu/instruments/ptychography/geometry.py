"""From the lengths of a set-up to the object's pixel and the way that light reaches the detector.

A beam from a focus at a distance f before the sample casts a shadow, on a detector at z behind it,
that is magnified M = 1 + z / f times. By the Fresnel scaling theorem that is the near field of a
plane wave at z / M, seen with pixels that are M times smaller. If instead the lit region
fits in a window of wavelength · z / pixel, one Fourier transform gives the pattern.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import checks
from ...arrays.units import to_common_unit, unit_suffix
from ...operators.propagation import check_pixel

PLANE = 0.03  # a magnification that was measured to be this close to 1 is a plane wave's


class Geometry(NamedTuple):
    pixel: tuple[float, float] = (1.0, 1.0)  # of the object, in the unit of the positions
    magnification: float | None = None  # None in the far field
    margins: tuple[int, int] = (0, 0)  # of the beam's window around a near-field frame

    @property
    def is_near(self) -> bool:
        return self.magnification is not None


@dataclass(frozen=True)
class Optics:
    wavelength: float
    pixel: float | tuple[float, ...]  # of the detector: one size, or (rows, columns)
    distance: float
    focus: float | None = None
    unit: str | None = None  # of all lengths, if it is known

    @property
    def pixels(self) -> np.ndarray:
        return np.broadcast_to(self.pixel, 2)

    @property
    def far_window(self) -> np.ndarray:
        """The size of the region that a far-field pattern can resolve, along each axis."""
        return self.wavelength * self.distance / self.pixels

    @property
    def magnification(self) -> float | None:
        """None if the focus is not known, and infinite if the sample is in it."""
        if self.focus is None:
            return None
        return 1 + self.distance / self.focus if self.focus else math.inf

    def format_length(self, length: float) -> str:
        return f"{length:.3g}" + unit_suffix(self.unit)

    def focus_for(self, magnification: float) -> float:
        return math.inf if magnification == 1 else self.distance / (magnification - 1)

    def needs_near_field(self, magnification: float, beam: np.ndarray) -> bool:
        """Whether a beam that is so many detector pixels wide overflows the far field's window."""
        return bool(np.any(beam * self.pixels > abs(magnification) * self.far_window))

    def far_field(self, frame: tuple[int, ...]) -> Geometry:
        rows, columns = (self.far_window / frame).tolist()
        return Geometry((rows, columns))

    def near_field(self, magnification: float, frame: tuple[int, ...], lit_edge: bool) -> Geometry:
        """If the beam reaches the frame's edge, the window must hold the fringes from beyond it."""
        from scipy.fft import next_fast_len

        rows, columns = (self.pixels / abs(magnification)).tolist()
        reach = abs(magnification) * self.far_window / self.pixels / 2
        wanted = np.ceil(np.minimum(reach, np.array(frame) / 4)).astype(int) * lit_edge
        down, across = (
            next(
                g
                for g in range(gap, size + 1)
                if not gap or next_fast_len(size + 2 * g) == size + 2 * g
            )
            for gap, size in zip(wanted.tolist(), frame, strict=True)
        )
        return Geometry((rows, columns), magnification, (down, across))

    def transfer(self, geometry: Geometry, window: tuple[int, ...]) -> np.ndarray:
        """The near field's transfer function: exact for a plane wave, and Fresnel's for a cone."""
        assert geometry.magnification is not None
        down, across = map(np.fft.fftfreq, window, geometry.pixel)
        sines = self.wavelength**2 * (down[:, None] ** 2 + across**2)
        lag = sines / 2
        if geometry.magnification == 1:
            lag = sines / (1 + np.sqrt(np.maximum(1 - sines, 0)))
        cycles = lag * self.distance / (geometry.magnification * self.wavelength)
        return (np.exp(-2j * np.pi * cycles) * (sines < 1)).astype(np.complex64)

    def fresnel_phase(self, window: tuple[int, ...]) -> np.ndarray:
        """What a far-field solver's probe has beyond the true one, at a finite distance."""
        pixel = self.far_field(window).pixel
        down, across = ((np.arange(n) - n // 2) * p for n, p in zip(window, pixel, strict=True))
        return np.exp(
            1j * np.pi * (down[:, None] ** 2 + across**2) / (self.wavelength * self.distance)
        )


def check_optics(positions: Any, unit: str | None, **lengths: Any) -> tuple[Any, Optics | None]:
    """The positions and the optics in one unit. Without optics, positions are in object pixels.

    `unit` is that of plain numbers, if it is known.
    """
    needed = {name: lengths[name] for name in ("wavelength", "pixel", "distance")}
    missing = [name for name, value in needed.items() if value is None]
    if len(missing) == len(needed) and lengths["focus"] is None:
        if to_common_unit(positions=positions)[1]:
            raise ValueError("positions have a unit, so wavelength, pixel and distance are needed")
        return positions, None
    if missing:
        raise ValueError(
            f"the optics lack {' and '.join(missing)}; give all of wavelength, pixel and distance, "
            "or else none of them and the positions in object pixels"
        )
    (positions, wavelength, pixel, distance, focus), stated = to_common_unit(
        positions=positions, **needed, focus=lengths["focus"]
    )
    wavelength, distance = map(checks.positive, ("wavelength", "distance"), (wavelength, distance))
    if focus is not None:
        focus = checks.real("focus", focus)
        if focus <= -distance:
            raise ValueError(f"focus is {focus:g}, which puts it at or behind the detector")
    return positions, Optics(wavelength, check_pixel(pixel, 2), distance, focus, stated or unit)
