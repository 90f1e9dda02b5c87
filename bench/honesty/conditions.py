"""What is known of the signal, and what the camera does to its readings."""

import numpy as np
import scipy.fft
from scipy import ndimage
from scipy.sparse import csgraph

import sparta_gpu as sg

from .. import problems
from .kinds import pick

PRIORS = ("k given",) * 4 + ("k not given",) * 5 + (
    "k too small", "k too large", "dense tail", "not sparse", "support", "l1", "total variation",
    "DCT basis", "one modulus",
)  # fmt: skip
CAMERAS = ("clean",) * 6 + ("Gaussian noise",) * 3 + (
    "photons, told", "photons, untold", "dark level, told", "dark level, untold",
    "exposure, told", "exposure, untold", "clipping, told", "clipping, untold",
    "hot pixels", "shuffled", "squared",
)  # fmt: skip


def signal(rng, setup, prior):
    """x, a basis for the signals like it if it is sparse, and what `solve` is told."""
    shape, kind, k = setup.shape, setup.signal, setup.k
    x, n, told = problems.sparse_signal(rng, shape, k, kind), np.prod(shape), {"signal": kind}
    dense = problems.sparse_signal(rng, shape, n, kind)
    units = np.zeros((k, *shape))
    units[np.arange(k), *np.nonzero(x)] = 1
    if prior == "dense tail":
        x, units = x + pick(rng, 0.01, 0.05, 0.2, 0.4) * np.sqrt(k / n) * dense, None
    elif prior == "not sparse":
        x, units = ndimage.gaussian_filter(dense, pick(rng, 0, 0, 2), mode="wrap"), None
    elif prior == "one modulus":
        relief = ndimage.gaussian_filter(rng.standard_normal(shape), pick(rng, 0, 2), mode="wrap")
        x, units, told = np.exp(1j * relief / relief.std()), None, {"signal": "phase"}
    elif prior == "total variation":
        centres = rng.random((6, len(shape))) * shape
        places = np.moveaxis(np.indices(shape), 0, -1)[..., None, :]
        cell = np.linalg.norm(places - centres, axis=-1).argmin(axis=-1)
        x, units = dense.ravel()[cell], None
    elif prior == "DCT basis":
        told["signal"] = "real" if kind == "nonnegative" else kind
        x = scipy.fft.idctn(x, norm="ortho")
        units = scipy.fft.idctn(units, axes=range(1, units.ndim), norm="ortho")
    told |= {
        "k given": {"k": k},
        "k too small": {"k": max(k // 2, 1)},
        "k too large": {"k": min(3 * k, n)},
        "support": {"support": (x != 0) | (rng.random(shape) < 0.2)},
        "l1": {"prior": sg.L1()},
        "total variation": {"prior": sg.TotalVariation()},
        "DCT basis": {"basis": sg.DCT()},
    }.get(prior, {})
    return x, units, told


def readings(rng, psi, camera):
    """y, the deviation of the noise in its amplitudes, and what `solve` is told."""
    effect, _, told = camera.partition(", ")
    y, rms, deviation, detector = psi**2, np.sqrt(np.mean(psi**2)), 0, {}
    if effect == "photons":
        photons = pick(rng, 3, 10, 100, 10_000)
        y, deviation = problems.with_photon_noise(rng, psi, photons), rms / 2 / photons**0.5
        detector = {"photons": True}
    elif effect == "dark level":
        y, detector = y + pick(rng, 0.002, 0.05, 0.3, 1) * rms**2, {"dark": "fit"}
    elif effect == "exposure":  # a pattern each; a lone exposure only scales x
        gains = 1 + pick(rng, 0.01, 0.1, 0.5) * rng.uniform(-1, 1, (len(y) if y.ndim > 2 else 1, 1))
        y = (y.reshape(len(gains), -1) * gains / gains.mean()).reshape(y.shape)
        detector = {"exposure": "fit"}
    elif effect == "clipping":
        level = np.quantile(y[y > 0], pick(rng, 0.7, 0.8, 0.95))
        y, detector = np.minimum(y, level), {"saturation": level}
    elif effect == "Gaussian noise":
        deviation = rms * pick(rng, 0.01, 0.03, 0.1, 0.2, 0.4)
        return psi + deviation * rng.standard_normal(psi.shape), deviation, {}
    else:
        shuffled = rng.permuted(psi.reshape(len(psi) if psi.ndim > 2 else 1, -1), axis=1)
        wrong = {
            "hot pixels": problems.with_hot_pixels(rng, psi),
            "shuffled": shuffled,
            "squared": y,
        }
        return wrong.get(effect, psi).reshape(psi.shape), 0, {}
    detector = sg.Detector(**detector) if told == "told" else None
    return y, deviation, {"measured": "intensity", "detector": detector}


def explained(setup, x, units, deviation):
    """The error that this noise leaves in least squares on the true support."""
    field = setup.apply(x) + (setup.offset or 0)
    is_complex = np.iscomplexobj(x)
    if units is None:  # as for a Gaussian matrix, which is the least
        unknowns = x.size * (1 + is_complex) * (1 + np.iscomplexobj(field))
        return deviation * np.sqrt(unknowns) / np.linalg.norm(setup.apply(x))
    turn = np.where(field == 0, 1, np.sign(field).conj())
    slopes = np.array([(turn * setup.apply(unit)).ravel() for unit in units])
    slopes = np.vstack([slopes.real, slopes.imag]) if is_complex else slopes.real
    return deviation * np.linalg.norm(np.linalg.pinv(slopes, 1e-8)) / np.linalg.norm(x)


def twinned(setup, x):
    """Whether x has other answers: by design, its conjugate, or parts that share no reading."""
    places = np.flatnonzero(x)
    if setup.twinned(x) or (np.iscomplexobj(x) and np.isrealobj(setup.apply(x.real))):
        return True
    if setup.signal == "nonnegative" or setup.offset or places.size == x.size:
        return False
    units = (np.arange(x.size) == places[:, None]).reshape(-1, *x.shape)
    reached = np.array([np.abs(setup.apply(1.0 * unit)).ravel() > 1e-12 for unit in units])
    return csgraph.connected_components(reached @ reached.T)[0] > 1
