"""The lengths of an in-line set-up: wavelength, pixel, and where the object is."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...arrays import checks
from ...arrays.units import to_common_unit
from ...operators.convolution import Convolving
from ...operators.propagation import Propagation, Volume, check_pixel, checked_lengths

# A frame can hold a hologram from this many depths of focus, up to the distance at which the
# radius of a point's first fringe, √(wavelength · distance), is this share of the frame.
NEAREST, FARTHEST = 3, 0.3
WIDEST_SINE = 0.5  # steeper waves carry little light through a microscope
WIDEST_MARGIN = 0.25  # of the frame's side
OTHER_UNIT = 100  # a length that is off by this factor is in another unit
# Pixel sizes, in wavelengths, of optical set-ups. Measured holograms span 0.07 to 140; a wavelength
# in nm beside a camera pixel in µm gives under 0.03, and one in m beside a pixel in mm over 1,500.
MIN_PITCH, MAX_PITCH = 0.03, 1000

ANYWHERE = 0.0, math.inf  # the range that is searched if none is given
UNITS = (
    " Check the units: the wavelength, the pixel and the distance must all be in the same one,"
    " and the pixel is the camera's pitch over the magnification."
)


@dataclass(frozen=True)
class Optics:
    wavelength: float
    pixel: float | tuple[float, ...]  # one size, or (rows, columns)
    index: float
    unit: str | None = None  # of all lengths, if they were given with units

    @property
    def in_medium(self) -> float:
        return self.wavelength / self.index

    @property
    def pixels(self) -> np.ndarray:
        """The spacing of the rows and of the columns, shape (2,)."""
        return np.broadcast_to(self.pixel, 2)

    def format_length(self, length: float, digits: int = 4) -> str:
        return f"{float(f'{length:.{digits}g}'):.4g}" + " µm" * bool(self.unit)

    def span(self, shape: tuple[int, ...], reach: tuple[float, ...] = ()) -> tuple[float, float]:
        """The distances at which a frame of this shape can hold a hologram, up to `reach`."""
        detail = max(self.pixels.min(), self.in_medium / 2)
        near = NEAREST * detail**2 / self.in_medium
        far = max((FARTHEST * max(shape * self.pixels)) ** 2 / self.in_medium, 2 * near)
        for distance in map(abs, reach):
            if near / OTHER_UNIT < distance < far * OTHER_UNIT:
                near, far = min(near, distance), max(far, distance)
        return near, far

    def implausible(self, shape: tuple[int, ...], distance: float = 0) -> bool:
        """Whether the lengths can only be in mixed units."""
        near, far = self.span(shape)
        outside = distance != 0 and not near / OTHER_UNIT < abs(distance) < far * OTHER_UNIT
        return bool(outside or max(shape * self.pixels) < 2 * self.in_medium)

    def doubt_units(self, shape: tuple[int, ...], distance: float) -> str:
        """A note if plain numbers look as if they were in mixed units, or else an empty string."""
        pitch = self.pixels[0] / self.wavelength
        if self.unit is None and not MIN_PITCH < pitch < MAX_PITCH:
            usual = "usual only with X-rays or electrons" if pitch > 1 else "unusually small"
            return f"The pixel is {pitch:.3g} wavelengths wide, which is {usual}.{UNITS}"
        if self.unit is None and self.implausible(shape, distance):
            return f"A frame of this size cannot hold a hologram from that distance.{UNITS}"
        return ""


class Placement(NamedTuple):
    """Where the object is: at a distance, at depths, or somewhere in a range to search."""

    # One distance, or one per frame of a signal. With depths, each camera's offset from the first.
    distance: float | tuple[float, ...] | None = None
    depths: tuple[float, ...] | None = None
    search: tuple[float, float] | None = None

    @classmethod
    def of(cls, distance: Any, depths: Any) -> "Placement":
        if depths is not None:
            cameras = None if distance is None else checked_lengths("distance", distance)
            if cameras is not None and (cameras.size < 2 or isinstance(distance, tuple)):
                raise ValueError(
                    "give distance for one plane or depths for a volume, not both; for several "
                    "cameras on one volume, distance is a list of their offsets, such as [0, 80]"
                )
            planes = tuple(np.ravel(checked_lengths("depths", depths)).tolist())
            return cls(None if cameras is None else tuple(cameras.tolist()), planes)
        if distance is None:
            return cls(search=ANYWHERE)
        lengths = checked_lengths("distance", distance)
        if not (isinstance(distance, tuple) and len(distance) == 2):
            return cls(distance=tuple(lengths.tolist()) if lengths.ndim else float(lengths))
        low, high = lengths.tolist()
        if low >= high or low < 0 < high:
            raise ValueError(
                f"a range of distances must be (low, high), on one side of zero, not {distance}; "
                "for two frames at two distances pass a list"
            )
        return cls(search=(low, high))

    def operator(self, shape: tuple[int, ...], optics: Optics) -> Convolving:
        given: Any = {name: getattr(optics, name) for name in ("wavelength", "pixel", "index")}
        if self.depths is not None:
            return Volume(shape, **given, depths=self.depths)._with_parameters(
                cameras=self.distance
            )
        return Propagation(shape, **given, distance=self.distance or 0)

    @property
    def frame_distances(self) -> list[float]:
        """One for each frame of a signal: its distance, or for a volume its offset."""
        return list(np.ravel(self.distance or 0.0).tolist())

    @property
    def farthest(self) -> float:
        return max(map(abs, self.lengths))

    @property
    def lengths(self) -> list[float]:
        """From each plane to each frame; or the ends of the range."""
        given = np.add.outer(self.depths or 0, self.search or self.distance or 0)
        return [length for length in np.ravel(given).tolist() if math.isfinite(length)]


def check_optics(
    wavelength: Any, pixel: Any, index: Any, distance: Any, depths: Any
) -> tuple[Optics, Placement]:
    """The arguments of `hologram`, checked and converted to one unit."""
    (wavelength, pixel, distance, depths), unit = to_common_unit(
        wavelength=wavelength, pixel=pixel, distance=distance, depths=depths
    )
    wavelength, index = checks.positive("wavelength", wavelength), checks.positive("index", index)
    return Optics(wavelength, check_pixel(pixel, 2), index, unit), Placement.of(distance, depths)


def margins(shape: tuple[int, ...], optics: Optics, distance: float) -> tuple[int, ...]:
    """Pixels to add on each side, per axis, so that fringes do not wrap and the FFT is fast."""
    import scipy.fft

    def margin(size: int, pixel: float) -> int:
        sine = min(optics.in_medium / (2 * pixel), WIDEST_SINE)
        reach = distance * math.tan(math.asin(sine)) / pixel
        widths = itertools.count(math.ceil(min(reach / 2, WIDEST_MARGIN * size)))
        return next(w for w in widths if scipy.fft.next_fast_len(size + 2 * w) == size + 2 * w)

    return tuple(map(margin, shape, optics.pixels))
