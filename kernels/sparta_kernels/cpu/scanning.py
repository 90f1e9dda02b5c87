"""The kernels of mini-batch steps and of a scan. They work on one line of an image at a time.

A line is short, so they allocate nothing and count no references. Complex arrays arrive as pairs of
real numbers, on which filters vectorise best. Each task has a row of `scratch` to itself.
"""

from typing import Any

from .. import formulas
from ..formulas import HALF, ONE, ZERO
from ..tables import MIDDLE, TAPS
from .threads import bare_kernel

Array = Any

CHUNK = 512  # readings, whose modes then stay in the fastest cache


@formulas.inline
def _clear(out: Array) -> None:
    for j in range(out.size):
        out[j] = ZERO


@formulas.inline
def _add_scaled(factor: float, values: Array, out: Array) -> None:
    for j in range(values.size):
        out[j] += factor * values[j]


@formulas.inline
def _add_power(pairs: Array, out: Array) -> None:
    for j in range(out.size):
        out[j] += pairs[2 * j] * pairs[2 * j] + pairs[2 * j + 1] * pairs[2 * j + 1]


@formulas.inline
def _filter(taps: Array, values: Array, stride: int, out: Array) -> None:
    """out[j] = Σ taps[u] · values[j + u · stride], written out for the six taps."""
    t0, t1, t2, t3, t4, t5 = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5]
    v1, v2, v3 = values[stride:], values[2 * stride :], values[3 * stride :]
    v4, v5 = values[4 * stride :], values[5 * stride :]
    for j in range(out.size):
        out[j] = t0 * values[j] + t1 * v1[j] + t2 * v2[j] + t3 * v3[j] + t4 * v4[j] + t5 * v5[j]


@formulas.inline
def _misfits(
    light: Array, psi: Array, glow: Array, dark: float, gain: float, photon: float, bends: Array
) -> Any:
    """Replaces `light` by the gradient over the field, and returns the three sums."""
    loss = slope = curvature = ZERO
    for i in range(psi.size):
        share, bend, error = formulas.mode_misfit(gain * light[i] + glow[i] + dark, psi[i], photon)
        light[i], bends[i] = share, bend
        loss, slope, curvature = loss + error, slope + share, curvature + bend
    return loss, slope, curvature


@bare_kernel
def amplitude_step(
    first: int,
    last: int,
    fields: Array,
    amplitudes: Array,
    rows: Array,
    weights: Array,
    darks: Array,
    background: Array,
    tallies: Array,
    photon: float,
    gain: float,
    scratch: Array,
    sums: Array,
) -> None:
    """A task is a frame. `sums` is zero at first. `tallies` of another shape are left alone."""
    for b in range(first, last):
        for start in range(0, background.size, CHUNK):
            psi, weight = amplitudes[rows[b], start : start + CHUNK], weights[b]
            shares, bends = scratch[first, 0, : psi.size], scratch[first, 1, : psi.size]
            _clear(shares)
            for mode in range(fields.shape[1]):
                _add_power(fields[b, mode, 2 * start :], shares)
            if photon > ZERO:
                terms = _misfits(shares, psi, background[start:], darks[b], gain, photon, bends)
            else:  # compiled without Poisson's terms
                terms = _misfits(shares, psi, background[start:], darks[b], gain, ZERO, bends)
            if tallies.shape[1] == 2:
                _add_scaled(weight, shares, tallies[b, 0, start:])
                _add_scaled(weight, bends, tallies[b, 1, start:])
            for mode in range(fields.shape[1]):
                pairs = fields[b, mode, 2 * start :]
                for i in range(psi.size):
                    factor = gain * weight * shares[i]
                    pairs[2 * i], pairs[2 * i + 1] = (
                        factor * pairs[2 * i],
                        factor * pairs[2 * i + 1],
                    )
            for column in range(3):
                sums[b, column] += terms[column]


@bare_kernel
def exit_waves(
    first: int,
    last: int,
    x: Array,
    stride: int,
    probes: Array,
    corners: Array,
    taps: Array,
    scratch: Array,
    patches: Array,
    waves: Array,
) -> None:
    """A task is a frame. x is flat, with so many numbers from one line to the next."""
    for b in range(first, last):
        for i in range(patches.shape[1]):
            start, patch = (corners[b, 0] + i) * stride + 2 * corners[b, 1], patches[b, i]
            _filter(taps[b, 0], x[start:], stride, scratch[first])
            _filter(taps[b, 1], scratch[first], 2, patch)
            for mode in range(len(probes)):
                probe, wave = probes[mode, i], waves[b, mode, i]
                for j in range(patch.size // 2):
                    p, q, u, v = probe[2 * j], probe[2 * j + 1], patch[2 * j], patch[2 * j + 1]
                    wave[2 * j], wave[2 * j + 1] = p * u - q * v, p * v + q * u


@formulas.inline
def _add_conjugate_product(one: Array, other: Array, out: Array) -> None:
    for j in range(out.size // 2):
        p, q, u, v = one[2 * j], one[2 * j + 1], other[2 * j], other[2 * j + 1]
        out[2 * j] += p * u + q * v
        out[2 * j + 1] += p * v - q * u


@formulas.inline
def _frame_sums(patch: Array, i: int, pull: Array, light: Array, sums: Array) -> None:
    """For line i of a patch, without its ends. `light` has each value twice."""
    above, below, left = patch[i - 1, 2:], patch[i + 1, 2:], patch[i]
    here, right, pull, light = left[2:], left[4:], pull[2:], light[2:]
    s0 = s1 = s2 = s3 = s4 = s5 = sums[0]
    for j in range(right.size):
        down, across = HALF * (below[j] - above[j]), HALF * (right[j] - left[j])
        s0 += down * pull[j]
        s1 += across * pull[j]
        s2 += here[j] * pull[j]
        s3 += down * down * light[j]
        s4 += across * across * light[j]
        s5 += here[j] * here[j] * light[j]
    sums[0], sums[1], sums[2], sums[3], sums[4], sums[5] = s0, s1, s2, s3, s4, s5


@bare_kernel
def probe_step(
    first: int,
    last: int,
    gradients: Array,
    patches: Array,
    probes: Array,
    velocity: Array,
    rate: float,
    momentum: float,
    floor: float,
    scratch: Array,
    pulls: Array,
    light: Array,
    sums: Array,
) -> None:
    """A task is a line of the window. `scratch`, (modes + 2, lines, 2 · width), `light` and `sums`,
    (lines, B, 6), are zero at first. The frames are read in order, which the prefetcher needs."""
    (count, modes, height, _), width = gradients.shape, light.shape[1]
    for i in range(first, last):
        for mode in range(modes):
            _add_power(probes[mode, i], light[i])
        for j in range(width):
            scratch[modes, i, 2 * j] = scratch[modes, i, 2 * j + 1] = light[i, j]
    for b in range(count):
        for i in range(first, last):
            patch, pull = patches[b, i], pulls[b, i]
            _clear(pull)
            _add_power(patch, scratch[modes + 1, i, :width])
            for mode in range(modes):
                _add_conjugate_product(probes[mode, i], gradients[b, mode, i], pull)
                _add_conjugate_product(patch, gradients[b, mode, i], scratch[mode, i])
            if 0 < i < height - 1:
                _frame_sums(patches[b], i, pull, scratch[modes, i], sums[i, b])
    for mode in range(modes):
        for i in range(first, last):
            probe, move, slope = probes[mode, i], velocity[mode, i], scratch[mode, i]
            seen = scratch[modes + 1, i]
            for j in range(width):
                length = rate / (seen[j] + floor)
                move[2 * j] = momentum * move[2 * j] - length * slope[2 * j]
                move[2 * j + 1] = momentum * move[2 * j + 1] - length * slope[2 * j + 1]
            _add_scaled(ONE, move, probe)


@bare_kernel
def object_step(
    first: int,
    last: int,
    x: Array,
    pulls: Array,
    light: Array,
    corners: Array,
    flipped: Array,
    shares: Array,
    rate: float,
    floor: Array,
    edges: Array,
    scratch: Array,
) -> None:
    """A task is a band of the object's lines, between two `edges`, so no two write to one pixel.

    `pulls` is flat, and `flipped` has the taps in reverse. `shares`, (B, 2, 2), is what the two
    middle taps pass on of the light. `scratch`, (bands, 5, a long line), is zero at first.
    """
    height, width = light.shape
    wide, border, stride = width + TAPS - 1, 2 * (TAPS - 1), 2 * width
    gradient, got, padded = scratch[first, 0], scratch[first, 1], scratch[first, 2]
    inner, spread = padded[border : border + stride], scratch[first, 3, : 2 * wide]
    mixed, least = scratch[first, 4, : width + 2], ZERO if floor.size > 1 else floor[0, 0]
    for line in range(edges[first], edges[last]):
        for b in range(len(corners)):
            i, left = line - corners[b, 0], corners[b, 1]
            if not 0 <= i < height + TAPS - 1:
                continue
            if TAPS - 1 <= i < height:
                _filter(flipped[b, 0], pulls[stride * (b * height + i - TAPS + 1) :], stride, inner)
            else:
                _clear(inner)
                for u in range(max(0, i - height + 1), min(TAPS, i + 1)):
                    start = stride * (b * height + i - u)
                    _add_scaled(flipped[b, 0, TAPS - 1 - u], pulls[start : start + stride], inner)
            _filter(flipped[b, 1], padded, 2, spread)
            _add_scaled(ONE, spread, gradient[2 * left :])
            _clear(mixed)
            for u in range(max(MIDDLE, i - height + 1), min(MIDDLE + 2, i + 1)):
                _add_scaled(shares[b, 0, u - MIDDLE], light[i - u], mixed[1:])
            near, far, after = shares[b, 1, 0], shares[b, 1, 1], mixed[1:]
            bright = got[left + MIDDLE :]
            for j in range(width + 1):
                bright[j] += near * after[j] + far * mixed[j]
        for b in range(len(corners)):
            if 0 <= line - corners[b, 0] < height + TAPS - 1:
                left = corners[b, 1]
                out, slope, bright = x[line, 2 * left :], gradient[2 * left :], got[left:]
                if floor.size > 1:
                    _add_scaled(ONE, floor[line, left : left + wide], bright)
                for j in range(wide):
                    length = rate / (bright[j] + least)
                    out[2 * j] -= slope[2 * j] * length
                    out[2 * j + 1] -= slope[2 * j + 1] * length
                _clear(slope[: 2 * wide])  # so that a frame which overlaps this one adds nothing
                _clear(bright[:wide])
