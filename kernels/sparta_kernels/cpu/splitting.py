"""The kernels of Douglas-Rachford splitting. A task is a tile of frequencies or an image's line."""

from typing import Any

import numpy as np

from .. import formulas
from ..formulas import ONE, ZERO
from .elementwise import TILE, locate
from .threads import kernel

Array = Any


@kernel
def _tile_of(transfer: Array, row: int, image: int, start: int, stop: int, spare: Array) -> Array:
    """A tile of a transfer function. A constant one is written out in `spare`."""
    if transfer.shape[2] > 1:
        return transfer[min(row, len(transfer) - 1), image][start:stop]
    for i in range(stop - start):
        spare[i] = transfer[0, 0, 0]
    return spare[: stop - start]


@kernel
def spectra(
    first: int,
    last: int,
    waves: Array,
    planes: Array,
    to_frames: Array,
    to_planes: Array,
    stiffness: Array,
    gain: float,
    scale: float,
) -> None:
    sums, powers = np.empty((3, TILE), waves.dtype), np.empty((2, TILE), stiffness.dtype)
    pulled, wave, spare, seen, spread = sums[0], sums[1], sums[2], powers[0], powers[1]
    for task in range(first, last):
        row, start, stop = locate(task, waves.shape[2])
        mu = stiffness[start:stop]
        for i in range(mu.size):
            pulled[i] = wave[i] = seen[i] = spread[i] = ZERO
        for frame in range(waves.shape[1]):
            u, w = _tile_of(to_frames, row, frame, start, stop, spare), waves[row, frame][start:]
            for i in range(mu.size):
                pulled[i] += u[i].conjugate() * w[i]
                seen[i] += formulas.power(u[i])
        for plane in range(planes.shape[1]):
            v, r = _tile_of(to_planes, row, plane, start, stop, spare), planes[row, plane][start:]
            for i in range(mu.size):
                wave[i] += v[i].conjugate() * r[i]
                spread[i] += formulas.power(v[i])
        for i in range(mu.size):
            total = gain * gain * spread[i]
            wave[i] = (wave[i] * gain + pulled[i] * total) * (ONE / (mu[i] + seen[i] * total))
            pulled[i] = (pulled[i] - wave[i] * seen[i]) * gain
        for plane in range(planes.shape[1]):
            v, r = _tile_of(to_planes, row, plane, start, stop, spare), planes[row, plane][start:]
            for i in range(mu.size):
                r[i] = (r[i] + v[i] * pulled[i]) * (scale / mu[i])
        for frame in range(waves.shape[1]):
            u, w = _tile_of(to_frames, row, frame, start, stop, spare), waves[row, frame][start:]
            for i in range(mu.size):
                w[i] = u[i] * wave[i] * scale


@kernel
def waves(
    first: int,
    last: int,
    copies: Array,
    scattered: Array,
    amplitudes: Array,
    offset: Array,
    height: int,
    width: int,
    top: int,
    left: int,
    trust: Array,
    relax: float,
    sums: Array,
) -> None:
    """`offset` without columns stands for none."""
    lines, inner = copies.shape[1] // width, width - 2 * left
    none = np.zeros(inner, offset.dtype)
    for task in range(first, last):
        row, line = divmod(task, lines)
        frame, i = divmod(line, height)
        w, s = copies[row][line * width :][:width], scattered[row][line * width :][:width]
        seen, loss = top <= i < height - top, sums.dtype.type(0)
        for j in range(left if seen else width):
            w[j] += (s[j] - w[j]) * relax
        if seen:
            for j in range(width - left, width):
                w[j] += (s[j] - w[j]) * relax
            start, share = (frame * (height - 2 * top) + i - top) * inner, trust[row]
            psi, w, s = amplitudes[min(row, len(amplitudes) - 1)][start:], w[left:], s[left:]
            b = offset[min(row, len(offset) - 1)][start:] if offset.shape[1] else none
            for j in range(inner):
                w[j], error = formulas.split_wave(w[j], s[j], psi[j], b[j], share, relax)
                loss += error
        sums[task] = loss


@kernel
def _mirror(values: Array, copies: Array, relax: float, out: Array) -> None:
    for j in range(out.size):
        copies[j], out[j] = formulas.mirror(values[j], copies[j], relax)


@kernel
def _mirror_slopes(start: Array, end: Array, copies: Array, relax: float, out: Array) -> None:
    for j in range(out.size):
        copies[j], out[j] = formulas.mirror(end[j] - start[j], copies[j], relax)


@kernel
def _take_away(copies: Array, mirrored: Array, shares: Array) -> None:
    """Of arrays that hold real numbers or pairs of them."""
    if mirrored.size == shares.size:
        for j in range(shares.size):
            copies[j] -= mirrored[j] * shares[j]
    else:
        for j in range(shares.size):
            copies[2 * j] -= mirrored[2 * j] * shares[j]
            copies[2 * j + 1] -= mirrored[2 * j + 1] * shares[j]


@kernel
def prior(
    first: int,
    last: int,
    x: Array,
    z: Array,
    values: Array,
    edges: Array,
    support: Array,
    height: int,
    width: int,
    thresholds: Array,
    relax: float,
    nonnegative: bool,
    sums: Array,
) -> None:
    """`support` without columns stands for none. Linear steps vectorise best on real numbers."""
    lines, real = x.shape[1] // width, sums.dtype
    one, other, shares = np.empty(width, x.dtype), np.empty(width, x.dtype), np.empty(width, real)
    ones, others = one.view(real), other.view(real)
    parts = ones.size // width
    for task in range(first, last):
        row, line = divmod(task, lines)
        start, linked = line * width, line % height < height - 1
        variation, l1, knee = thresholds[0, row], thresholds[1, row], thresholds[2, row]
        here, below = x[row][start:], x[row][start + width * (1 if linked else 1 - height) :]
        flat, link = here.view(real), ONE if linked else ZERO
        down, across = edges[row, 0][start:].view(real), edges[row, 1][start:].view(real)
        _mirror_slopes(flat, below.view(real), down, relax, ones)
        _mirror_slopes(flat, flat[parts:], across, relax, others[:-parts])
        end = ones.size - parts
        _mirror_slopes(flat[end:], flat, across[end:], relax, others[end:])
        other[width - 1] = ZERO
        for j in range(width):
            strength = link * formulas.power(one[j]) + formulas.power(other[j])
            shares[j] = relax * formulas.confinement(strength, variation)
        if linked:
            _take_away(down, ones, shares)
        _take_away(across, others, shares)

        old, copy = z[row][start:], values[row][start:].view(real)
        _mirror(flat, copy, relax, ones)
        for j in range(width):
            shares[j] = formulas.removed(one[j], here[j], l1, knee, nonnegative)
        free, moved = support[0][start:], real.type(0)
        for j in range(width if support.shape[1] else 0):
            shares[j] = shares[j] if free[j] else ONE
        for j in range(width):
            new = formulas.survivor(here[j], shares[j], nonnegative)
            moved += formulas.power(new - old[j])
            old[j], shares[j] = new, relax * shares[j]
        _take_away(copy, ones, shares)
        sums[task] = moved


@kernel
def source(
    first: int,
    last: int,
    values: Array,
    edges: Array,
    height: int,
    width: int,
    share: float,
    out: Array,
) -> None:
    lines = values.shape[1] // width
    for task in range(first, last):
        row, line = divmod(task, lines)
        start = line * width
        above = edges[row, 0][start - width * (1 if line % height else 1 - height) :]
        down, across = edges[row, 0][start:], edges[row, 1][start:]
        copy, result = values[row][start:], out[row][start:]
        for j in range(width):
            result[j] = copy[j] * share + above[j] - down[j] - across[j]
        result[0] += across[width - 1]
        rest = result[1:]
        for j in range(width - 1):
            rest[j] += across[j]
