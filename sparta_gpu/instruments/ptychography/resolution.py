"""The resolution, from the Fourier ring correlation of two objects that each had half the frames.

Both have the probe and the positions of the whole scan, and no prior, which would make them alike.
"""

from dataclasses import replace

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from .reconstruction import Reconstruction
from .trials import Trials

RINGS = 48  # up to Nyquist's frequency
TAPER = 4  # pixels, over which the lit region fades out


def ring_correlation(whole: Reconstruction, trials: Trials) -> np.ndarray:
    """Three rows: cycles per pixel, the correlation, and the half-bit threshold."""
    from scipy import fft, ndimage, spatial

    order = spatial.KDTree(whole.data.positions, leafsize=1).indices  # neighbours follow each other
    halves = [_solve_half(whole, np.sort(order[i::2]), trials) for i in (0, 1)]
    inside = ndimage.binary_erosion(ndimage.binary_fill_holes(whole.lit()), iterations=2 * TAPER)
    window = ndimage.gaussian_filter(inside.astype(np.float32), TAPER)
    total = max(float(window.sum()), 1.0)
    first, second = (fft.fft2((x - np.sum(x * window) / total) * window) for x in halves)
    frequency = np.hypot(fft.fftfreq(len(window))[:, None], fft.fftfreq(window.shape[1]))
    rings = np.ceil(2 * RINGS * frequency).astype(int).ravel()

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values.ravel(), RINGS + 1)[1 : RINGS + 1]

    cross = first * second.conj()
    powers = sums(np.abs(first) ** 2) * sums(np.abs(second) ** 2)
    correlation = np.hypot(sums(cross.real), sums(cross.imag)) / np.sqrt(powers)
    root = np.sqrt(np.maximum(sums(np.ones(window.shape)) * total / window.size, 1))
    # Half a bit in each pixel of the whole scan's spectrum is a signal-to-noise ratio of √2 - 1.
    ratio = (np.sqrt(2) - 1) / 2
    threshold = (ratio + (2 * np.sqrt(ratio) + 1) / root) / (ratio + 1 + 2 * np.sqrt(ratio) / root)
    return np.stack([(np.arange(RINGS) + 0.5) / (2 * RINGS), correlation, threshold])


def half_period(curves: np.ndarray) -> float:
    """In pixels, where the correlation falls below the threshold. At best it is 1.

    Rings with few pixels cross it by chance, so the crossing is that with the most lead before it.
    """
    frequency, correlation, threshold = curves
    lead = np.cumsum(np.nan_to_num(correlation - threshold))
    if not lead.max() > 0:
        return np.inf
    return len(frequency) / (int(np.argmax(lead)) + 1)


def _solve_half(whole: Reconstruction, members: np.ndarray, trials: Trials) -> np.ndarray:
    A, data = whole.scan, whole.data.select(members)
    corners, gains = (to_host(values)[members] for values in (A.positions, A.gains))
    data = replace(data, exposures=gains**2)
    one = Reconstruction.at(data, whole.geometry, A.in_shape, corners, to_host(A.probes))
    one = one.with_state(
        background=whole.state.background,
        darks=data.backend.array(to_host(whole.state.darks)[members]),
    ).with_steps(fits_probe=False)
    for rate in tuning.Minibatch.rates:
        one = trials.advance(one.restarted(), tuning.Scans.half_passes, rate)
    return to_host(one.x)
