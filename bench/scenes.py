"""Holograms, measured and simulated, shared by the benchmarks and the tests. Lengths are in µm."""

import numpy as np
import scipy.io
from scipy import ndimage

import sparta_gpu as sg

from .problems import DATA

BEADS, BEADS_DISTANCE = {"wavelength": 0.532, "pixel": 4.4 / 56.7, "index": 1.52}, 7.2822
SPHERE, SPHERE_DISTANCE = {"wavelength": 0.66, "pixel": 0.0851, "index": 1.33}, 16.35
SPHERE_PLACE = (24.16, 21.84)  # by its owners' scattering fit
CELLS, CELLS_DISTANCE = {"wavelength": 0.532, "pixel": 1.0}, 400.0
DISCS = {"wavelength": 0.532, "pixel": 1.4}
PARTICLES = {"wavelength": 0.532, "pixel": 2.0, "depths": np.linspace(500, 1900, 8)}
CLEAR = {"wavelength": 0.532, "pixel": 1.0, "distance": [100.0, 300.0]}
PHOTONS = 2000  # a pixel, in the simulations


def beads():
    return sg.read(DATA / "hologram" / "whole.tiff")


def sphere():
    """The frame over the mean of the three empty ones."""
    empty = [sg.read(DATA / "sphere" / f"bg0{number}.jpg") for number in (1, 2, 3)]
    return sg.read(DATA / "sphere" / "image01.jpg") / np.mean(empty, axis=0)


def diffuser():
    """The fields that went in and the intensities that came out, one row per frame."""
    file = scipy.io.loadmat(DATA / "diffuser" / "matMeas.mat")
    return np.exp(1j * file["A"][1:-1]), file["B"][1:-1].astype(float)


def cells(seed, side=256, count=30):
    """Absorbing, refracting discs under a Gaussian beam, and their x. More lie out of view."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((2 * side, 2 * side))
    x = np.zeros(rows.shape, complex)
    for _ in range(4 * count):
        radius, centre = rng.uniform(3, 9), rng.uniform(0, 2 * side, 2)
        transmittance = rng.uniform(0.6, 0.95) * np.exp(1j * rng.uniform(0.2, 0.8))
        x[np.hypot(rows - centre[0], columns - centre[1]) < radius] = transmittance - 1
    x = ndimage.gaussian_filter(x, 0.7)
    beam = np.exp(-0.5 * ((rows / side - 0.9) ** 2 + (columns / side - 1.2) ** 2))
    wave = 1 + sg.Propagation(x.shape, **CELLS, distance=CELLS_DISTANCE) @ x
    view = np.s_[side // 2 : side // 2 + side, side // 2 : side // 2 + side]
    return rng.poisson(PHOTONS * beam * np.abs(wave) ** 2)[view], x[view]


def discs(seed, side=256):
    """Alike discs of a random size and transmittance. Returns the frame, the distance and x."""
    rng, (rows, columns) = np.random.default_rng(seed), np.indices((side, side))
    amplitude = rng.uniform(0.3, 1)
    phase = rng.choice([0, rng.uniform(-1, 1), rng.uniform(0.3, 1.5)])
    transmittance = (min(amplitude, 0.8) if abs(phase) < 0.3 else amplitude) * np.exp(1j * phase)
    largest, distance, x = rng.uniform(3, 10), rng.uniform(150, 700), np.zeros(rows.shape, complex)
    for row, column in rng.uniform(20, side - 20, (rng.integers(3, 20), 2)):
        radius = rng.uniform(largest / 3, largest)
        x[np.hypot(rows - row, columns - column) < radius] = transmittance - 1
    wave = 1 + sg.Propagation(x.shape, **DISCS, distance=distance) @ x
    return rng.poisson(3000 * np.abs(wave) ** 2), distance, x


def movie(seed, frames=8, side=256, count=40, speed=0.3):
    """Frames of absorbing grains that each drift by about `speed` pixels per frame, and their x."""
    rng, places = np.random.default_rng(seed), np.arange(side)
    H = sg.Propagation((side, side), **CELLS, distance=CELLS_DISTANCE, margin=side // 2)
    starts, velocities = rng.uniform(0, side, (2, count)), speed * rng.standard_normal((2, count))
    tracks = starts + np.arange(frames)[:, None, None] * velocities
    down, across = np.moveaxis(places - tracks[..., None], 1, 0)
    x = -0.5 * np.clip(5 - np.hypot(down[..., None], across[..., None, :]), 0, 1).max(axis=1)
    wave = 1 + H @ np.pad(x, [(0, 0), *[(side // 2,) * 2] * 2])
    return rng.poisson(PHOTONS * np.abs(wave) ** 2), x


def particles(seed, side=256, count=50, optics=PARTICLES):
    """A frame of dark particles three pixels wide, and each one's (plane, row, column)."""
    rng, V = np.random.default_rng(seed), sg.Volume((side, side), **optics, margin=side // 2)
    planes = rng.integers(V.in_shape[0], size=count)
    places = np.column_stack([planes, rng.integers(side, size=(count, 2))])
    marks = np.zeros(V.in_shape, bool)
    marks[planes, *(places[:, 1:].T + side // 2)] = True
    x = -0.8 * ndimage.binary_dilation(marks, np.ones((1, 3, 3)))
    return rng.poisson(PHOTONS * np.abs(1 + V @ x) ** 2), places


def regions(x, share):
    """Connected regions of each plane above this share of the peak: their sizes and centres."""
    size = np.abs(x)
    touching = (
        np.ones((3, 3)) if x.ndim == 2 else np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
    )
    labels, count = ndimage.label(size > share * np.percentile(size, 99.98), touching)
    centres = ndimage.center_of_mass(size, labels, range(1, count + 1))
    return np.bincount(labels.ravel())[1:], np.array(centres)


def spots(x):
    """The centres of the regions of at least 40 pixels, and the number of smaller specks."""
    sizes, centres = regions(x, 0.15)
    return centres[sizes >= 40], int(np.sum(sizes < 40))


def located(x, places):
    """The share of the particles found in their plane within a pixel, and that of false finds."""
    gaps = np.abs(regions(x, 0.3)[1][:, None] - places)
    matches = (gaps[..., 0] < 0.5) & (gaps[..., 1:].max(axis=2) <= 1)
    return matches.any(axis=0).mean(), 1 - matches.any(axis=1).mean()


def clear_cells(seed, side=256, domes=True, within=False):
    """Frames from CLEAR's two distances of cells 60 pixels wide and 1.5 rad high, and their phase.

    They are domes or flat discs, and cover half of the field. Unless they are `within` the frame,
    its borders cut through them.
    """
    rng, places = np.random.default_rng(seed), np.indices((2 * side, 2 * side))
    view, phase = np.s_[side // 2 : side // 2 + side, side // 2 : side // 2 + side], 0.0 * places[0]
    reach = (side / 2 + 30, 3 * side / 2 - 30) if within else (0, 2 * side)
    while np.mean(phase[view] > 0) < 0.5:
        radii = np.hypot(*(places - rng.uniform(*reach, (2, 1, 1)))) / 30
        phase = np.maximum(phase, 1.5 * (radii < 1) * (1 - domes * radii**2))
    phase = ndimage.gaussian_filter(phase, 1)
    waves = sg.Propagation(phase.shape, **CLEAR) @ np.exp(1j * phase)
    return rng.poisson(PHOTONS * np.abs(waves) ** 2)[:, *view], phase[view]


def phase_error(x, phase):
    """Relative to the size of the true phase, once the free constant is removed."""
    return np.std(np.angle((1 + x) * np.exp(-1j * phase))) / np.sqrt(np.mean(phase**2))
