"""Finding the point in a stack, and cutting out the part that holds its light."""

import math
from typing import NamedTuple

import numpy as np

from ... import tuning
from .setup import Setup

CONNECTED = np.ones((3, 3))


class Window(NamedTuple):
    """On the host. Intensities are (reading - dark) / unit."""

    light: np.ndarray  # (planes, height, width); zero where there is no reading
    valid: np.ndarray
    box: tuple[slice, ...]  # within a frame
    dark: float
    unit: float
    point: np.ndarray  # (2,): the middle of the light, within the window
    sharpest: int  # the plane
    others: int  # further points that the frames show

    def select(self, planes: np.ndarray) -> "Window":
        nearest = int(np.argmin(np.abs(planes - self.sharpest)))
        return self._replace(light=self.light[planes], valid=self.valid[planes], sharpest=nearest)


def find_point(stack: np.ndarray, valid: np.ndarray, setup: Setup) -> Window | None:
    """Around the brightest point; None if nothing stands out of the noise."""
    from scipy import ndimage

    limits, spot = tuning.Pupils, np.maximum(0.5 / setup.lens.cutoff, 1)  # its width in focus
    step = math.ceil(math.sqrt(stack.size / tuning.Budget.block_entries))
    sample = stack[:, ::step, ::step][valid[:, ::step, ::step]]
    dark = float(np.median(sample if sample.size else stack[valid]))
    light = np.where(valid, stack - np.float32(dark), np.float32(0))
    valid = valid & ~_spikes(light, setup)
    total = np.sum(light, axis=0, where=valid)
    smooth = ndimage.gaussian_filter(total, spot)
    smooth -= np.quantile(smooth, 0.25)
    # The median of the differences is zero if most pixels count nothing, and their mean is not.
    steps = np.abs(np.diff(total))[smooth[:, 1:] <= np.median(smooth)]
    noise = steps.mean() / math.sqrt(16 * spot.prod())
    if not smooth.max() > limits.point_sigmas * noise:
        return None
    regions, count = ndimage.label(smooth > max(limits.faint * smooth.max(), 5 * noise), CONNECTED)
    sums = ndimage.sum_labels(smooth, regions, np.arange(1, count + 1))
    own = int(np.argmax(sums))
    rivals = np.flatnonzero(sums > limits.rival * sums[own]) + 1
    strangers = np.isin(regions, rivals[rivals != own + 1])
    spans = ndimage.find_objects(regions)[own]
    box = tuple(map(_widened, spans, total.shape, spot.tolist()))
    valid = (valid & ~ndimage.binary_dilation(strangers, CONNECTED, 2))[:, box[0], box[1]]
    # The median is too high if the point's light fills the frames, and their dimmest parts are not.
    means, counts = (
        ndimage.uniform_filter(np.float32(v), (1, 7, 7))
        for v in (light[:, box[0], box[1]] * valid, valid)
    )
    lower = (
        float(np.quantile(means[counts > 0.5] / counts[counts > 0.5], 0.1))
        if counts.max() > 0.5
        else 0.0
    )
    light, dark = (light[:, box[0], box[1]] - np.float32(lower)) * valid, dark + lower
    weights, unit = (smooth * (regions == own + 1))[box], float(light.max())
    blurred = ndimage.gaussian_filter(light / unit, (0, *spot / 2))
    return Window(
        *(light / np.float32(unit), valid, box, dark, unit),
        point=np.array(ndimage.center_of_mass(weights)),
        sharpest=int(np.argmax(np.sum(blurred**2, axis=(1, 2)))),
        others=len(rivals) - 1,
    )


def _spikes(light: np.ndarray, setup: Setup) -> np.ndarray:
    """Hot pixels and cosmic rays: bright readings that are sharper than the lens can make them."""
    from scipy import ndimage, special

    argument = 2 * np.pi * min(setup.lens.cutoff.max(), 0.55)
    beside = (2 * special.j1(argument) / argument) ** 2  # the neighbour of an Airy pattern's peak
    around = ndimage.maximum_filter(light, footprint=np.arange(9).reshape(1, 3, 3) != 4)
    peak = np.minimum(light, around).max()
    return np.asarray((light > tuning.Pupils.spike * around / beside) & (light > peak))


def _widened(span: slice, size: int, spot: float) -> slice:
    """With room for the faint light around it. A frame that is not much larger is kept whole."""
    (factor, spots), (whole, most) = tuning.Pupils.room, tuning.Pupils.sides
    side = min(round(factor * (span.stop - span.start) + spots * spot), most)
    if size <= max(whole, 1.5 * side):
        return slice(0, size)
    start = min(max((span.start + span.stop - side) // 2, 0), size - side)
    return slice(start, start + side)
