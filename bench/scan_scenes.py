"""Ptychographic scans, measured and simulated, shared by the benchmarks and the tests."""

import bz2
import io
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy import fft, ndimage
from scipy.optimize import minimize
from skimage.registration import phase_cross_correlation

import sparta_gpu as sg
from sparta_gpu import tuning

from .problems import DATA

NEAR_FIELD, NEAR_FIELD_FOCUS = DATA / "nearfield" / "scan.cxi", 3.65e-3
NEAR_OPTICS = {"wavelength": 0.01, "pixel": 1.0, "distance": 500.0}  # of a plane wave


def briefly(effort=1):
    """A small scan then gets no more passes than a large one."""
    return mock.patch.object(tuning.Scans, "max_effort", effort)


def star():
    """Counts with zero frequency first, positions in object pixels, and the owners' probe."""
    packed = (DATA / "star" / "siemens-star-small.npz.bz2").read_bytes()
    file = np.load(io.BytesIO(bz2.decompress(packed)))
    return file["data"][0], file["scan"][0].astype(float), file["probe"].squeeze()


def held_out(frames):
    """The left half of every tenth frame. The other half fixes its position and exposure."""
    held = np.zeros(frames.shape, bool)
    held[5::10, :, : frames.shape[-1] // 2] = True
    return held


def misfit(predicted, frames, held):
    """The median, over the frames with held-out readings, of squared amplitude error over light."""
    some = held.any((1, 2))
    predicted, frames, held = (
        np.maximum(predicted[some], 0),
        np.maximum(frames[some], 0),
        held[some],
    )
    errors = np.sum(held * (np.sqrt(predicted) - np.sqrt(frames)) ** 2, (1, 2))
    return float(np.median(errors / np.sum(held * frames, (1, 2))))


class Simulation(NamedTuple):
    frames: np.ndarray  # centred
    reported: np.ndarray  # the positions as the stage reports them
    positions: np.ndarray  # the true ones: the window's corner in x
    x: np.ndarray
    probes: np.ndarray


def specimen(rng, side, strength=1.0):
    """Overlapping grains on a smooth film. They absorb a little and retard the phase."""
    rows, columns = np.indices((side, side))
    thickness = ndimage.gaussian_filter(rng.standard_normal((side, side)), 4) * 3
    for _ in range(side**2 // 250):
        radius, (row, column) = rng.uniform(2, 9), rng.uniform(0, side, 2)
        box = np.s_[
            max(0, int(row) - 10) : int(row) + 11, max(0, int(column) - 10) : int(column) + 11
        ]
        inside = np.hypot(rows[box] - row, columns[box] - column) < radius
        thickness[box] += rng.uniform(0.2, 0.8) * inside
    return np.exp(-strength * (0.2 + 1j) * ndimage.gaussian_filter(thickness, 0.7))


def beam(rng, kind, size):
    """A probe about 0.4 of the window wide, except for the "focused" and the "wide" one."""
    f = fft.fftfreq(size)
    frequency, radius = np.hypot(f[:, None], f), fft.fftshift(np.hypot(f[:, None], f))
    if kind in ("defocused", "focused"):
        blur = rng.choice([-1, 1]) * rng.uniform(0.8, 1.1) * size * (kind == "defocused")
        aperture = 0.2 if kind == "defocused" else 0.08
        astigmatism = rng.uniform(-0.05, 0.05) * size * (f[:, None] ** 2 - f**2)
        pupil = (frequency < aperture) * np.exp(1j * np.pi * (blur * frequency**2 + astigmatism))
        return fft.fftshift(fft.ifft2(pupil))
    disc = ndimage.gaussian_filter(1.0 * (radius < 0.2), 0.7)
    if kind == "pinhole":
        return fft.ifft2(fft.fft2(disc) * np.exp(-1j * np.pi * 0.15 * size * frequency**2))
    if kind == "gaussian":
        return np.exp(-((radius / 0.17) ** 2) * (1 + rng.uniform(-3, 3) * 1j))
    rough = ndimage.gaussian_filter(rng.standard_normal((size, size)), 2.0)  # a diffuser
    return disc * np.exp(2j * rough / rough.std()) if kind == "diffuser" else np.exp(2j * rough)


def simulate(
    seed,
    kind="defocused",
    *,
    size=64,
    across=12,
    step=None,
    modes=1,
    error=0.0,
    photons=1e5,
    strength=1.0,
    raster=False,
    near=False,
):
    """A scan of `across`² frames. Windows are moved by the Fourier shift theorem.

    A second mode has a fifth of the light. `error` is the positions' standard deviation per axis.
    With `near` the frames are in the near field of NEAR_OPTICS.
    """
    rng, step = np.random.default_rng(seed), step or size / (24 if kind == "focused" else 10)
    grid = np.indices((across, across)).reshape(2, -1).T * step + 16
    reported = grid + (not raster) * rng.uniform(-0.3, 0.3, grid.shape) * step
    positions = reported + error * rng.standard_normal(grid.shape)
    x, probe = specimen(rng, int(across * step) + size + 32, strength), beam(rng, kind, size)
    probes = np.stack([probe, probe * (np.arange(size) - size / 2)][:modes])
    shares = np.sqrt([0.8, 0.2] if modes == 2 else [1.0])[:, None, None]
    probes *= shares * np.sqrt(photons or 1) / np.linalg.norm(probes, axis=(1, 2), keepdims=True)
    frames, f = np.empty((len(grid), size, size), np.float32), fft.fftfreq(size + 16)
    sines = np.hypot(*np.meshgrid(*[fft.fftfreq(size) * NEAR_OPTICS["wavelength"]] * 2))
    transfer = np.exp(
        1j * np.pi * -(sines**2) * NEAR_OPTICS["distance"] / NEAR_OPTICS["wavelength"]
    )
    for frame, position in zip(frames, positions, strict=True):
        (row, column), shift = np.divmod(position, 1)
        window = x[int(row) - 8 :, int(column) - 8 :][: size + 16, : size + 16]
        slide = np.exp(2j * np.pi * (shift[0] * f[:, None] + shift[1] * f))
        patch = fft.ifft2(fft.fft2(window) * slide)[8:-8, 8:-8]
        fields = fft.fft2(patch * probes, norm="ortho")
        fields = (
            fft.ifft2(fields * transfer, norm="ortho") if near else fft.fftshift(fields, (1, 2))
        )
        light = np.sum(np.abs(fields) ** 2, axis=0)
        frame[:] = rng.poisson(light) if photons else light
    return Simulation(frames, reported, positions, x, probes)


def object_error(x, positions, truth):
    """The relative error within the scan, up to a shift, a complex factor and a phase ramp.

    `positions` are those of the beam's centre in x.
    """
    centres = truth.positions + np.array(truth.probes.shape[1:]) // 2
    low, high = np.ceil(centres.min(0)).astype(int), np.floor(centres.max(0)).astype(int)
    places = np.mgrid[low[0] : high[0], low[1] : high[1]].astype(float)
    wanted = truth.x[low[0] : high[0], low[1] : high[1]]
    centred = (places - places.mean((1, 2), keepdims=True)) / (high - low)[:, None, None]
    smooth = ndimage.spline_filter(x, 5, output=complex, mode="nearest")

    def moved(shift):
        at = places + (np.mean(positions - centres, axis=0) + shift)[:, None, None]
        return ndimage.map_coordinates(smooth, at, order=5, prefilter=False, mode="nearest")

    def error(values):
        ours = moved(values[:2]) * np.exp(1j * np.tensordot(values[2:], centred, 1))
        return sg.relative_error(ours * abs(np.vdot(ours, wanted) / np.vdot(ours, ours)), wanted)

    def edges(image):
        steps = np.abs(image[1:, 1:] - image[:-1, 1:]) + np.abs(image[1:, 1:] - image[1:, :-1])
        return steps - steps.mean()

    shift = phase_cross_correlation(edges(moved(np.zeros(2))), edges(wanted), normalization=None)[0]
    ratio = wanted * moved(shift).conj()
    ramp = [
        np.angle(np.vdot(ratio[:-1], ratio[1:])),
        np.angle(np.vdot(ratio[:, :-1], ratio[:, 1:])),
    ]
    return float(minimize(error, [*shift, *(ramp * (high - low))], options={"gtol": 1e-4}).fun)
