"""Fixing what a scan leaves free: a phase ramp and a factor that the object and the probe can
trade, and any mixing of the modes."""

import numpy as np

from ...arrays.backend import to_host
from ..series.gauge import clear_value, ramp_of, tilt
from .reconstruction import Reconstruction, light_map


def overlap(one: Reconstruction) -> float:
    """The effective number of places from which a pixel is lit, on average over the light."""
    corners, beam = np.unique(np.rint(to_host(one.steps.nominal)[:, :2]), axis=0), one.beam_light()
    inside = to_host(one.scan.confined(one.data.backend.array(corners, np.float32)))
    squares = np.sum(light_map(one.scan.in_shape, inside, beam).astype(float) ** 2)
    return float(squares / (len(corners) * np.sum(beam.astype(float) ** 2)))


def without_ramp(one: Reconstruction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The object with no phase ramp, the probes that have taken it over, and the lit region."""
    x, probes, lit = to_host(one.x), to_host(one.scan.probes), one.lit()
    ramp = ramp_of(x * lit)
    return x * tilt(x.shape, -ramp), probes * tilt(probes.shape[1:], ramp), lit


def standard_form(one: Reconstruction) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`without_ramp`, with a mean phase of zero and an amplitude of 1 where the object is clearest.

    The modes are orthogonal, and the strongest comes first.
    """
    x, probes, lit = without_ramp(one)
    factor = clear_value(x[lit])
    modes = probes.reshape(len(probes), -1) * factor
    mixing = np.linalg.eigh(modes @ modes.conj().T)[1][:, ::-1]
    mixing = mixing * np.exp(-1j * np.angle(mixing[0]))
    return x / factor, (mixing.conj().T @ modes).reshape(probes.shape), lit
