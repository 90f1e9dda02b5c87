"""Fixing what a scan leaves free: a phase ramp and a factor that the object and the probe can
trade, and any mixing of the modes."""

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from .reconstruction import Reconstruction, light_map, usual
from .starts import tilt

CLEAR = 0.9  # this share of the transmitted light passes where the object's amplitude is below 1


def beam_light(one: Reconstruction) -> np.ndarray:
    """Σ |probe|², shape (height, width)."""
    return np.asarray(np.sum(np.abs(to_host(one.scan.probes)) ** 2, axis=0))


def lit_region(one: Reconstruction) -> np.ndarray:
    light = light_map(one.scan.in_shape, to_host(one.scan.positions), beam_light(one))
    return np.asarray(light > tuning.Scans.lit * usual(light))


def overlap(one: Reconstruction) -> float:
    """The effective number of places from which a pixel is lit, on average over the light."""
    corners, beam = np.unique(np.rint(to_host(one.steps.nominal)[:, :2]), axis=0), beam_light(one)
    inside = to_host(one.scan.confined(one.data.backend.array(corners, np.float32)))
    squares = np.sum(light_map(one.scan.in_shape, inside, beam).astype(float) ** 2)
    return float(squares / (len(corners) * np.sum(beam.astype(float) ** 2)))


def ramp_of(x: np.ndarray) -> np.ndarray:
    """The frequency, in cycles per pixel along each axis, of the plane wave that is nearest to x.

    This is the tilt of the flat parts of an object, which its features hardly move.
    """
    from scipy import fft

    shape = tuple(fft.next_fast_len(size) for size in x.shape)
    peak = np.unravel_index(np.argmax(np.abs(fft.fft2(x, shape))), shape)
    frequency = (np.divide(peak, shape) + 0.5) % 1 - 0.5
    for spacing in (1 / 4, 1 / 32, 1 / 256):  # of the transform's bins
        tried = [f + spacing * np.arange(-4, 5) / n for f, n in zip(frequency, shape, strict=True)]
        down, across = (
            np.exp(-2j * np.pi * np.outer(f, np.arange(n))).astype(x.dtype)
            for f, n in zip(tried, x.shape, strict=True)
        )
        i, j = divmod(int(np.argmax(np.abs(down @ x @ across.T))), len(across))
        frequency = np.array([tried[0][i], tried[1][j]])
    return frequency


def without_ramp(one: Reconstruction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The object with no phase ramp, the probes that have taken it over, and the lit region."""
    x, probes, lit = to_host(one.x), to_host(one.scan.probes), lit_region(one)
    ramp = ramp_of(x * lit)
    return x * tilt(x.shape, -ramp), probes * tilt(probes.shape[1:], ramp), lit


def standard_form(one: Reconstruction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`without_ramp`, with a mean phase of zero and an amplitude of 1 where the object is clearest.

    The modes are orthogonal, and the strongest comes first.
    """
    x, probes, lit = without_ramp(one)
    sizes = np.abs(x[lit])
    factor = np.quantile(sizes, CLEAR, weights=sizes**2, method="inverted_cdf") * np.exp(
        1j * np.angle(x[lit].sum())
    )
    modes = probes.reshape(len(probes), -1) * factor
    mixing = np.linalg.eigh(modes @ modes.conj().T)[1][:, ::-1]
    mixing = mixing * np.exp(-1j * np.angle(mixing[0]))
    return x / factor, (mixing.conj().T @ modes).reshape(probes.shape), lit
