"""Images of a point, measured and simulated, shared by the benchmarks and the tests."""

from typing import NamedTuple

import numpy as np
import tifffile
from scipy import fft

from sparta_gpu.instruments import zernike
from sparta_gpu.instruments.lens import Lens

from .problems import DATA

TELESCOPE = {"wavelength": 0.6, "pixel": 7.0, "na": 0.02}  # in µm, at f/25
MICROSCOPE = {"wavelength": 0.52, "pixel": 0.1, "na": 1.2, "index": 1.33}


def bead():
    """Counts with the camera's dark level in them, each plane's defocus, and the optics in µm."""
    optics = {"wavelength": 0.52, "pixel": 0.13, "na": 0.85}
    return tifffile.imread(DATA / "psf" / "bead.tif"), 0.3 * (np.arange(25) - 12), optics


def plane_error(predicted, stack):
    """The error over the size of what stands above the background."""
    return float(np.linalg.norm(predicted - stack) / np.linalg.norm(stack - np.median(stack)))


class Simulation(NamedTuple):
    stack: np.ndarray
    defocus: np.ndarray
    aperture: np.ndarray  # on the centred spectrum of a frame
    waves: np.ndarray
    optics: dict


def simulate(
    seed,
    planes=(-1, 1),
    *,
    optics=TELESCOPE,
    size=128,
    rms=0.5,
    terms=8,
    among=zernike.TERMS,
    photons=1e5,
    dark=0,
    obstructed=True,
    offset=(0, 0),
    focus=0,
    blur=0,
):
    """`planes` and `focus` are in waves RMS of defocus, and `photons` is per image.

    The aberration has so many `terms` beyond the defocus. The point lies `offset` from the middle.
    Light that leaves the frame is lost, and `blur` is in pixels.
    """
    rng, wide, index = np.random.default_rng(seed), 2 * size, optics.get("index", 1)
    lens, waves = Lens(*(optics[name] for name in ("wavelength", "pixel", "na"))), np.zeros(66)
    waves[rng.choice(np.arange(4, among), terms, replace=False)] = rng.standard_normal(terms)
    waves *= rms / np.linalg.norm(waves)

    def aperture(side):
        down, across = lens.pupil_grid((side, side), (side, side))
        radii = np.hypot(down, across)
        spiders = np.minimum(abs(down), abs(across)) < 0.025
        return (radii <= 1) & ~(obstructed & ((radii < 0.3) | spiders)), down, across

    inside, down, across = aperture(wide)
    down, across, axial = down[inside], across[inside], index / lens.wavelength
    depth = axial - np.sqrt(axial**2 - (lens.na / lens.wavelength) ** 2)
    defocus = np.multiply(planes, 2 * np.sqrt(3) / depth)
    along = np.sqrt(axial**2 - (lens.na / lens.wavelength) ** 2 * (down**2 + across**2)) - axial
    phase = waves @ zernike.basis(down, across) - lens.cutoff[0] * (
        offset[0] * down + offset[1] * across
    )
    pupils = np.zeros((len(planes), wide, wide), complex)
    true = defocus - focus * 2 * np.sqrt(3) / depth
    pupils[:, inside] = np.exp(2j * np.pi * (phase + true[:, None] * along))
    light = np.abs(fft.ifft2(pupils, norm="ortho")) ** 2 * photons / inside.sum()
    frequency = np.hypot(*np.meshgrid(*[fft.fftfreq(wide)] * 2))
    light = fft.ifft2(fft.fft2(light) * np.exp(-2 * (np.pi * blur * frequency) ** 2)).real
    light = np.roll(light, (size // 2, size // 2), (1, 2))[:, :size, :size]
    return Simulation(
        rng.poisson(np.maximum(light, 0) + dark), defocus, aperture(size)[0], waves, optics
    )


def wavefront_error(waves, truth):
    """RMS over the aperture, in waves, without piston, tilts and defocus."""
    lens = Lens(*(truth.optics[name] for name in ("wavelength", "pixel", "na")))
    grid = lens.pupil_grid(truth.aperture.shape, truth.aperture.shape)
    terms = zernike.basis(*(axis[truth.aperture] for axis in grid))
    error = (waves - truth.waves) @ terms
    return float(np.std(error - np.linalg.lstsq(terms[:4].T, error)[0] @ terms[:4]))
