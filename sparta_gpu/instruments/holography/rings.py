"""Proposing distances from the rings in a frame's spectrum, at the cost of one FFT.

A weak object's spectrum is multiplied by |cos(χ + α)|, where χ is the phase that propagation gives
each frequency, and α is 0 for an absorbing object and π/2 for a clear one. These are the Thon rings
by which electron microscopists find their defocus. Their correlation with exp(2iχ) peaks at the
object's distance, whatever α is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Array, backend_of, numpy_dtype, to_host
from .optics import Optics

STEP = 0.01  # between the logarithms of the distances; a peak is a few percent wide
TAPER = 0.1  # of the frame at each border, so that the borders leave no streaks in the spectrum
MAX_RINGS = 4096  # of the profile; they resolve the fringes of any frame up to 4096 pixels wide


class Curve(NamedTuple):
    """How much speaks for each of some rising distances, in standard deviations of chance."""

    distances: np.ndarray
    heights: np.ndarray

    def at(self, distances: Any) -> np.ndarray:
        return np.asarray(np.interp(np.abs(distances), *self))

    def peaks(self, count: int, low: float = 0, high: float = math.inf) -> list[float]:
        """The distances of the highest peaks in this range, the highest first."""
        found: list[float] = []
        rising = np.diff(self.heights, prepend=np.inf, append=np.inf) > 0
        left = rising[:-1] & ~rising[1:] & (low <= self.distances) & (self.distances <= high)
        while left.any() and len(found) < count:
            found.append(float(self.distances[np.argmax(np.where(left, self.heights, -np.inf))]))
            left &= np.abs(np.log(self.distances / found[-1])) > tuning.Focus.apart
        return found


class Rings:
    """The spectrum of one frame, shape (H, W), averaged over rings. The frame has no gaps."""

    def __init__(self, frame: Array, optics: Optics, reach: tuple[float, ...] = ()) -> None:
        """The curve also covers the distances in `reach`."""
        near, far = optics.span(frame.shape, reach)
        self.distances = np.exp(np.arange(math.log(near), math.log(far) + STEP, STEP))
        self._sines, self._counts, sizes = _profile(frame, optics)
        envelope = self._mean(np.log(sizes + 1e-30), tuning.Rings.scales[-1][0])
        # Most frequencies hold only noise.
        order = np.argsort(envelope)
        noise = envelope[order][np.cumsum(self._counts[order]) >= self._counts.sum() / 2][:1]
        self._signal = np.maximum(np.exp(envelope) - np.exp(noise), 0)
        self._heights = self._correlate(frame, optics, sizes)

    def _mean(self, values: np.ndarray, width: float) -> np.ndarray:
        """A running mean, of this width in the logarithm of the frequency."""
        logs, weights = np.log(self._sines), 1 / self._sines
        first, last = (np.searchsorted(logs, logs + side * width) for side in (-1, 1))
        for _ in range(3):  # three boxes make a bell
            sums, total = (np.append(0, np.cumsum(v)) for v in (values * weights, weights))
            values = (sums[last] - sums[first]) / (total[last] - total[first])
        return values

    def _correlate(self, frame: Array, optics: Optics, sizes: np.ndarray) -> np.ndarray:
        backend, limits, cosines = backend_of(frame), tuning.Rings, np.sqrt(1 - self._sines**2)
        xp, reach = backend.xp, limits.reach * max(frame.shape * optics.pixels) / optics.in_medium

        def placed(values: np.ndarray) -> Array:
            return backend.array(values, np.float32)

        weights = self._counts * self._signal**1.5 * self._sines
        weights = weights / (weights.max(initial=0) + 1e-300)
        distances = placed(self.distances[:, None] / optics.in_medium)
        phase = distances * placed(4 * np.pi * (1 - cosines))
        shift = xp.minimum(distances * placed(self._sines / cosines / reach), 10.0)
        inside = 1 / (1 + ((shift**2) ** 2) ** 2)  # whether a frequency's fringes are in the frame
        waves = inside * xp.cos(phase), inside * xp.sin(phase)
        chance = np.sqrt(to_host(xp.vecdot(inside**2, placed(weights**2 / self._counts))) + 1e-30)
        heights = np.zeros((2, self.distances.size))
        for width, share in limits.scales:
            contrast = sizes / np.exp(self._mean(np.log(sizes + 1e-30), width)) + 1e-30
            rings = placed(weights * (contrast / self._mean(contrast, width) - 1))
            real, imaginary = to_host(xp.stack([xp.vecdot(wave, rings) for wave in waves]))
            any_phase = limits.any_phase * np.hypot(real, imaginary)
            heights = np.maximum(heights, share * np.maximum([real, -real], any_phase) / chance)
        return heights

    def curve(self, clear: bool = False) -> Curve:
        """For an object that is known to be clear, or else for any."""
        return Curve(self.distances, self._heights[int(clear)])

    def finest_sine(self) -> float:
        """That of the steepest waves that carry much of the frame's gradient."""
        total = np.cumsum(self._counts * (self._signal * self._sines) ** 2)
        if not total.size or not total[-1] > 0:
            return 1.0
        return float(self._sines[np.searchsorted(total, tuning.Rings.kept * total[-1])])


def _profile(frame: Array, optics: Optics) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each ring of propagating waves: its sine, its count of frequencies, their mean size."""
    backend, real = backend_of(frame), numpy_dtype(frame)
    xp, pitch = backend.xp, optics.pixels / optics.in_medium
    down, across = (backend.array(_taper(size), real) for size in frame.shape)
    spectrum = backend.transforms.rfft(
        (frame - xp.mean(frame)) * down[:, None] * across, frame.shape
    )
    step, top = 1 / (2 * max(frame.shape * pitch)), min(1 / (2 * pitch.max()), 0.999)
    step = max(step, top / MAX_RINGS)
    grids = np.fft.fftfreq(frame.shape[0], pitch[0]), np.fft.rfftfreq(frame.shape[1], pitch[1])
    rows = np.flatnonzero(np.abs(grids[0]) < top)
    down, across = (
        backend.array(f / step, real) for f in (grids[0][rows], grids[1][grids[1] < top])
    )
    sizes = xp.abs(xp.take(spectrum[:, : across.shape[0]], backend.array(rows), axis=0))
    radii = xp.reshape(xp.sqrt(down[:, None] ** 2 + across**2), (-1,))
    # The outermost rings come first, so that the running sum does not swallow their small values.
    rings = xp.astype(-xp.round(radii), xp.int16)
    order, limits = xp.argsort(rings), np.arange(-math.floor(top / step), 1, dtype=np.int16)
    ends = xp.searchsorted(xp.take(rings, order), backend.array(limits))
    sums = xp.cumulative_sum(xp.take(xp.reshape(sizes, (-1,)), order), include_initial=True)
    counts, sums = (np.diff(to_host(part))[::-1] for part in (ends, xp.take(sums, ends)))
    used = counts > 0
    return (step * (1 + np.arange(counts.size)))[used], counts[used], sums[used] / counts[used]


def _taper(size: int) -> np.ndarray:
    inward = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(inward / (TAPER * size), 1)) ** 2)
