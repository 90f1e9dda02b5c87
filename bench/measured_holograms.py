"""Measured holograms from several laboratories, and how each is scored. Lengths are in µm."""

import io
import zipfile

import numpy as np
from PIL import Image
from scipy import ndimage, signal

import sparta_gpu as sg

from .problems import DATA

PLANKTON = {"wavelength": 0.65, "pixel": 1.4}
TARGET_DISTANCE = 317
DROPLETS = {"wavelength": 0.6328, "pixel": 10.0}


def _grey(file):
    with Image.open(file) as image:
        return np.array(image.convert("L"))


def plankton_frames(archive):
    """Pairs of a frame and the distance that its owners chose, which ends the file's name."""
    with zipfile.ZipFile(archive) as files:
        for name in sorted(files.namelist()):
            if name.endswith(".jpg"):
                distance = float(name.removesuffix(".jpg").rpartition("_")[2])
                yield _grey(io.BytesIO(files.read(name))), distance


def plankton(frame, distance, **settings):
    """The found distance's relative error, the success, and whether the owners' is doubted."""
    found = sg.hologram(frame, **PLANKTON, **settings)
    given = sg.hologram(frame, **PLANKTON, distance=distance, max_iter=1, **settings)
    return (
        abs(found.fitted["distance"] / distance - 1),
        found.success,
        given.status == "out_of_focus",
    )


def target(**settings):
    """The result, and the best correlation of its intensity with a photograph, both high-passed."""
    frame, photograph = (sg.read(DATA / "target" / f"{n}.tif") for n in ("hologram", "in-focus"))
    result = sg.hologram(frame, wavelength=0.53, pixel=0.675, **settings)
    images = np.array([np.abs(1 + result.x) ** 2, photograph], float)
    ours, theirs = images - ndimage.gaussian_filter(images, (0, 30, 30))
    match = signal.correlate(ours, theirs).max() / np.linalg.norm(ours) / np.linalg.norm(theirs)
    return result, match


def droplet_frames():
    return np.array([_grey(DATA / "droplets" / f"camera{number}.png") for number in (1, 2)])


def _peaks(picture):
    """The places of the local maxima, the highest first, and their heights."""
    smooth = ndimage.gaussian_filter(picture, 1)
    places = np.argwhere(smooth == ndimage.maximum_filter(smooth, 7))
    order = np.argsort(-smooth[*places.T])
    return places[order], smooth[*places[order].T]


def droplets(**settings):
    """The result from both cameras; how many of the owners' spots it has, and out of how many."""
    where = {"depths": np.linspace(80e3, 180e3, 26), "distance": [0, 80e3]}
    result = sg.hologram(droplet_frames(), **DROPLETS, **where, **settings)
    shadows = 255.0 - _grey(DATA / "droplets" / "owners.png")
    places, heights = _peaks(shadows)
    theirs = places[heights > np.median(shadows) + 25]
    ours = _peaks(np.abs(result.x).sum(axis=0))[0][: len(theirs)]
    gaps = np.linalg.norm(ours[:, None] - theirs, axis=2).min(axis=0)
    return result, int(np.sum(gaps <= 4)), len(theirs)


def hela(**settings):
    """The result, and the phase of a cell's body over that of the glass."""
    frames = [sg.read(DATA / "hela" / f"{name}.tif") for name in ("in-focus", "defocused")]
    optics = {"wavelength": 0.55, "pixel": 0.2325, "distance": [0, 2.5]}
    result = sg.hologram(np.array(frames), **optics, **settings)
    cell, glass = (1 + result.x[160:200, 70:110]), (1 + result.x[220:260, 290:330])
    return result, np.angle(cell.mean() / glass.mean())


def beam(**settings):
    """The result, and the error of the far amplitudes that its phase gives with the near ones."""
    near, far = frames = np.array(
        [np.loadtxt(DATA / "beam" / f"I{n}.prn") for n in ("near", "far")]
    )
    optics = {"wavelength": 0.6328, "pixel": 85.94}
    result = sg.hologram(frames, **optics, distance=[0, 2e6], **settings)
    wave = np.sqrt(near) * np.exp(1j * np.angle(1 + result.x))
    ours = np.abs(sg.Propagation(near.shape, **optics, distance=2e6, margin=64) @ np.pad(wave, 64))
    cosine = np.vdot(ours, np.sqrt(far)) / np.sqrt(np.sum(ours**2) * far.sum())
    return result, np.sqrt(1 - cosine**2)
