"""Frames under lamp arrays, measured and simulated, shared by the benchmarks and the tests."""

from typing import NamedTuple

import numpy as np
import scipy.io
from scipy import fft
from scipy.signal import windows
from skimage.registration import phase_cross_correlation

import sparta_gpu as sg
from sparta_gpu.instruments import zernike
from sparta_gpu.instruments.lens import Lens

from .problems import DATA
from .scan_scenes import specimen

OPTICS = {"wavelength": 0.5, "pixel": 1.5, "na": 0.1}
UPSAMPLING = 4


def blood(name="bloodsmear_green"):
    """Intensities, the lamps' directions, and the optics in µm."""
    file = scipy.io.loadmat(DATA / "blood" / f"{name}.mat")
    center = file["yint"].item(), file["xint"].item()
    sines = sg.lamp_directions(15, pitch=4, height=90.88 + 1 / 1.52, order="spiral", center=center)
    optics = {"wavelength": 1e6 * file["wlength"].item(), "pixel": 1.845, "na": 0.1}
    return np.moveaxis(file["imlow_HDR"], -1, 0) ** 2, sines, optics


def owners_pupil():
    return scipy.io.loadmat(DATA / "blood" / "blood_aberration.mat")["aberration"]


def phase_overlap(pupil, other, optics):
    """|mean of exp(i · their difference in phase)| within the aperture, at the best tilt."""
    inside = np.hypot(*Lens(**optics).pupil_grid(pupil.shape, pupil.shape)) <= 1
    difference = inside * np.exp(1j * (np.angle(pupil) - np.angle(other)))
    return float(np.abs(fft.fft2(difference, np.multiply(pupil.shape, 8))).max() / inside.sum())


class Simulation(NamedTuple):
    frames: np.ndarray
    sines: np.ndarray
    x: np.ndarray
    waves: np.ndarray  # the lens's Zernike coefficients
    brightness: np.ndarray


def simulate(
    seed,
    *,
    size=48,
    side=9,
    height=90,
    aberration=0.1,
    photons=1e4,
    dark=0,
    strength=1,
    margin=8,
    defocus=0,
    optics=OPTICS,
    order="rows",
):
    """Lamps at a pitch of 4, whose brightness varies by 10%. The object extends beyond the frame,
    and no direction is rounded to its frequencies. `photons` is per pixel in the bright field.
    """
    rng, wide = np.random.default_rng(seed), size + 2 * margin
    sines = sg.lamp_directions(side, pitch=4, height=height, order=order)
    # The logarithm is faded out at the border, since a step there would light the dark field.
    fade = windows.tukey(2 * wide, 8 / wide)
    x = np.exp(strength * np.log(specimen(rng, 2 * wide, 0.5)) * 2 * np.outer(fade, fade))
    x = fft.ifft2(fft.ifftshift(np.pad(fft.fftshift(fft.fft2(x)), wide))) * 4
    lens, waves = Lens(**optics), np.zeros(zernike.TERMS)
    waves[3:11] = rng.standard_normal(8)
    waves *= aberration / np.linalg.norm(waves)
    waves[3] += defocus
    grid, spectrum = np.array(lens.pupil_grid((wide, wide), x.shape)), fft.fftshift(fft.fft2(x))
    brightness, frames = np.exp(0.1 * rng.standard_normal(len(sines))), []
    for sine, level in zip(sines, brightness, strict=True):
        places, wave = grid + sine[:, None, None] / lens.na, np.zeros(x.shape, np.complex64)
        inside = np.hypot(*places) <= 1
        phase = 2 * np.pi * waves[:11] @ zernike.basis(*places[:, inside], terms=11)
        wave[inside] = spectrum[inside] * np.exp(1j * phase)
        field = fft.ifft2(wave)[::UPSAMPLING, ::UPSAMPLING]
        frames.append(level * np.abs(field[margin : margin + size, margin : margin + size]) ** 2)
    frames = rng.poisson(photons * np.array(frames) + dark)
    view = (slice(margin * UPSAMPLING, (margin + size) * UPSAMPLING),) * 2
    return Simulation(frames, sines, x[view], waves, brightness)


def object_error(x, truth):
    """In the middle of the field, over the contrast, up to a shift, a factor and a ramp."""
    from scipy.ndimage import fourier_shift
    from scipy.signal import resample

    x = resample(resample(x, len(truth), axis=0), len(truth), axis=1)
    inner = (slice(len(truth) // 8, -len(truth) // 8),) * 2
    shift = phase_cross_correlation(abs(truth), abs(x), upsample_factor=10, normalization=None)[0]
    x, truth = fft.ifft2(fourier_shift(fft.fft2(x), shift))[inner], truth[inner]
    design = np.c_[np.indices(x.shape).reshape(2, -1).T, np.ones(x.size)]
    ratio = truth * x.conj()
    ramp = np.linalg.lstsq(design, np.angle(ratio / ratio.mean()).ravel())[0]
    x = x * np.exp(1j * (design @ ramp).reshape(x.shape))
    x = x * np.vdot(x, truth) / np.vdot(x, x)
    return float(np.linalg.norm(x - truth) / np.linalg.norm(truth - truth.mean()))
