"""The kernels of Douglas-Rachford splitting in the Array API: their definition.

A row holds one or more images of shape `plane`, one after the other. To save memory, the compiled
kernels write their results over the arguments that are marked as consumed.
"""

import math
from typing import Any

from .fitting import TINY
from .tables import MAX_GROWTH

Array = Any
Plane = tuple[int, int]


def excess(xp: Any, modulus: Array, amplitudes: Array) -> Array:
    """How far each modulus is above its reading, or below its lower bound."""
    return xp.where(amplitudes < 0, xp.minimum(modulus + amplitudes + 1, 0.0), modulus - amplitudes)


class SplittingKernels:
    """A part of `PortableKernels`."""

    xp: Any
    power: Any
    pad: Any

    def split_spectra(
        self,
        waves: Array,
        planes: Array,
        to_frames: Array,
        to_planes: Array,
        stiffness: Array,
        gain: float,
        scale: float,
    ) -> tuple[Array, Array]:
        """At each frequency, the x that solves (HᴴH + stiffness) x = Hᴴ waves + planes.

        H = gain · to_frames ⊗ conj(to_planes) has rank one, so Sherman and Morrison's formula
        applies. Returns H x and x, both times `scale`.

        waves : (batch, frames, frequencies), consumed
        planes : (batch, planes, frequencies), consumed
        to_frames, to_planes : the same shapes, or with one row for all; (1, 1, 1) is a constant
        stiffness : (frequencies,)
        """
        xp, back = self.xp, gain * to_planes

        def total(values: Array) -> Array:
            return xp.sum(values, axis=1, keepdims=True)

        seen, spread = total(self.power(to_frames)), total(self.power(back))
        pulled = total(xp.conj(to_frames) * waves)
        wave = (total(xp.conj(back) * planes) + spread * pulled) / (stiffness + seen * spread)
        x = (planes + back * (pulled - seen * wave)) / stiffness
        return to_frames * (scale * wave), scale * x

    def split_waves(
        self,
        waves: Array,
        scattered: Array,
        amplitudes: Array,
        offset: Array | None,
        plane: Plane,
        margins: Plane,
        trust: Array,
        relax: float,
    ) -> tuple[Array, Array]:
        """The next copy of the scattered wave, and Σ (|scattered + offset| - ψ)².

        `waves`, which is consumed, and `scattered` extend beyond the frames by the margins. The
        mirrored copy is moved `trust`, shape (batch,), of the way to the readings, but by no more
        than MAX_GROWTH outwards. One row of `amplitudes` or of `offset` may serve all signals.
        """
        xp, count = self.xp, waves.shape[0]
        frame = tuple(size - 2 * gap for size, gap in zip(plane, margins, strict=True))
        window = (..., *(slice(gap, size - gap) for size, gap in zip(plane, margins, strict=True)))

        def fields(rows: Array) -> tuple[Array, Array, Array]:
            """On the frames, with their moduli and the excess of those over the readings."""
            field = xp.reshape(xp.reshape(rows, (count, -1, *plane))[window], (count, -1))
            field = field if offset is None else field + offset
            modulus = xp.sqrt(self.power(field))
            return field, modulus, excess(xp, modulus, amplitudes)

        mirrored, modulus, gap = fields(2 * scattered - waves)
        share = xp.maximum(trust[:, None] * gap / xp.maximum(modulus, TINY), -float(MAX_GROWTH))
        surplus = self.pad(xp.reshape(mirrored * share, (count, -1, *frame)), plane, margins)
        waves = waves + relax * (scattered - waves - xp.reshape(surplus, waves.shape))
        return waves, xp.sum(fields(scattered)[2] ** 2, axis=1)

    def split_prior(
        self,
        x: Array,
        z: Array,
        values: Array,
        edges: Array,
        support: Array | None,
        plane: Plane,
        thresholds: Array,
        relax: float,
        nonnegative: bool,
    ) -> tuple[Array, Array, Array, Array]:
        """The next estimate, the next copies of x and of its differences, and Σ |change of z|².

        z, `values` and `edges`, shape (batch, 2, n), are consumed. The estimate is x wherever the
        l1 term leaves anything. The three rows of `thresholds` are those of total variation and of
        l1, and the power of x at which the latter is halved. The differences wrap round, so that
        an FFT diagonalises them, but those that cross the border are not penalised.
        """
        xp, count = self.xp, x.shape[0]
        variation, l1, knee = (thresholds[i, :][:, None] for i in range(3))
        images = xp.reshape(x, (count, -1, *plane))
        slopes = xp.stack([xp.roll(images, -1, axis=axis) - images for axis in (2, 3)], axis=1)
        rows, columns = (xp.arange(size, device=x.device) < size - 1 for size in plane)
        linked = xp.stack(xp.broadcast_arrays(rows[:, None], columns[None, :]))[:, None, :, :]
        mirrored = 2 * slopes - xp.reshape(edges, slopes.shape)
        inner = xp.where(linked, mirrored, xp.zeros_like(mirrored))
        length = xp.sqrt(xp.sum(self.power(inner), axis=1, keepdims=True))
        cut = xp.minimum(xp.reshape(variation, (-1, 1, 1, 1, 1)) / xp.maximum(length, TINY), 1.0)
        edges = edges + relax * xp.reshape(mirrored - cut * inner - slopes, edges.shape)

        mirrored = 2 * x - values
        size = mirrored if nonnegative else xp.sqrt(self.power(mirrored))
        left = xp.maximum(size - l1 * knee / (knee + self.power(x)), 0.0)
        left = left if support is None else xp.where(support, left, 0.0)
        values = values + relax * (mirrored * (left / xp.maximum(size, TINY)) - x)
        new = xp.where(left > 0, xp.maximum(x, 0.0) if nonnegative else x, xp.zeros_like(x))
        return new, values, edges, xp.sum(self.power(new - z), axis=1)

    def split_source(self, values: Array, edges: Array, plane: Plane, share: float) -> Array:
        """share · values - div(edges), which is what the prior's copies add to the linear solve."""
        xp, count = self.xp, values.shape[0]
        flows = xp.reshape(edges, (count, 2, values.shape[1] // math.prod(plane), *plane))
        down, across = flows[:, 0, ...], flows[:, 1, ...]
        inflow = xp.roll(down, 1, axis=2) - down + xp.roll(across, 1, axis=3) - across
        return share * values + xp.reshape(inflow, values.shape)
