"""What is known of the lens and the planes, for all the points of a batch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...operators.through_focus import ThroughFocus, axial_lag
from ...problem.detector.settings import Detector
from ..lens import Lens


@dataclass(frozen=True, eq=False)
class Setup:
    lens: Lens
    index: float  # of the medium in which the focus is moved
    defocus: np.ndarray  # (planes,)
    camera: Detector
    support: np.ndarray | None = None  # a picture of the aperture, with the axis in the middle
    support_radii: np.ndarray | None = None  # (2,): the pupil's, in pixels of that picture

    def operator(self, frame: tuple[int, ...]) -> ThroughFocus:
        """On pixels that are fine enough for the pupil to fit in a frame's spectrum."""
        fine = math.ceil(2 * self.lens.cutoff.max())
        wavenumber, shape = self.index / self.lens.wavelength, tuple(fine * n for n in frame)
        return ThroughFocus(shape, self.defocus, self.lens.pixels / fine, wavenumber)

    def select(self, planes: np.ndarray) -> "Setup":
        exposure: Any = self.camera.exposure
        exposure = np.take(exposure, planes) if np.ndim(exposure) else exposure
        camera = replace(self.camera, exposure=exposure)
        return replace(self, defocus=self.defocus[planes], camera=camera)

    def lag(self, radii: np.ndarray) -> np.ndarray:
        """The waves per unit of defocus, at these distances from the axis in pupil radii."""
        frequency = np.minimum(radii, 1) * self.lens.na / self.lens.wavelength
        return axial_lag(frequency, self.index / self.lens.wavelength)

    def aperture(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The amplitude that passes at the points of a grid, which is given in pupil radii."""
        from scipy.ndimage import map_coordinates

        if self.support is None or self.support_radii is None:
            spacing = math.sqrt((down[1, 0] - down[0, 0]) * (across[0, 1] - across[0, 0]))
            return np.asarray(np.clip((1 - np.hypot(down, across)) / spacing + 0.5, 0, 1))
        places = [
            axis * radius + size // 2
            for axis, radius, size in zip(
                (down, across), self.support_radii, self.support.shape, strict=True
            )
        ]
        return np.asarray(
            map_coordinates(self.support, np.round(places, 6), float, 1, "grid-constant")
        )


def with_support(setup: Setup, support: np.ndarray, frame: tuple[int, ...]) -> Setup:
    """`support` lies on the spectrum of a frame, centred or not, or else spans the pupil."""
    from scipy import ndimage

    if support.shape == setup.operator(frame).in_shape:
        radii = setup.lens.cutoff * frame
        beyond = np.hypot(*setup.lens.pupil_grid(frame, support.shape)) > 1 + 2 / radii.min()
        for one in (support, np.fft.fftshift(support)):
            if not (one & beyond).any():
                return replace(setup, support=one.astype(float), support_radii=radii)
    # At an odd size, the axis lies on a pixel. Detail that the model cannot sample is blurred.
    fine = ndimage.zoom(support.astype(float), 2 - 1 / np.array(support.shape), order=1)
    radii = np.array(support.shape, float)
    blur = np.maximum(radii / (setup.lens.cutoff * np.minimum(frame, 128)) - 2, 0) / 3
    return replace(setup, support=ndimage.gaussian_filter(fine, blur), support_radii=radii)
