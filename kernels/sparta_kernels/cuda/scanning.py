"""The kernels of mini-batch steps and of a scan. A task is one tile of one frame or mode.

No two threads write to one place, so there are no atomic additions and timing changes no result.
"""

from typing import Any

from numba import cuda

from .. import formulas
from ..formulas import HALF, ZERO
from ..tables import MIDDLE, TAPS
from .blocks import add_up, locate, my_share, my_tasks
from .launch import MAX_THREADS, device_function, kernel

Array = Any


@kernel
def amplitude_step(
    tasks: int,
    fields: Array,
    amplitudes: Array,
    rows: Array,
    weights: Array,
    darks: Array,
    background: Array,
    tallies: Array,
    photon: float,
    gain: float,
    tile: int,
    sums: Array,
) -> None:
    shared = cuda.shared.array(MAX_THREADS, sums.dtype)
    for task in my_tasks(tasks):
        b, start, stop = locate(task, fields.shape[2], tile)
        loss, slope, curvature, weight = ZERO, ZERO, ZERO, weights[b]
        for i in my_share(start, stop):
            light = ZERO
            for mode in range(fields.shape[1]):
                light += formulas.power(fields[b, mode, i])
            light, psi = gain * light + background[i] + darks[b], amplitudes[rows[b], i]
            share, bend, error = formulas.mode_misfit(light, psi, photon)
            if tallies.shape[1] == 2:
                tallies[b, 0, i] += weight * share
                tallies[b, 1, i] += weight * bend
            for mode in range(fields.shape[1]):
                fields[b, mode, i] *= gain * weight * share
            loss, slope, curvature = loss + error, slope + share, curvature + bend
        add_up(shared, loss, sums, task, 0)
        add_up(shared, slope, sums, task, 1)
        add_up(shared, curvature, sums, task, 2)


@kernel
def exit_waves(
    tasks: int,
    x: Array,
    probes: Array,
    corners: Array,
    taps: Array,
    patches: Array,
    waves: Array,
    tile: int,
) -> None:
    modes, height, width = probes.shape
    for task in my_tasks(tasks):
        b, start, stop = locate(task, height * width, tile)
        for place in my_share(start, stop):
            i, j, patch = place // width, place % width, ZERO
            for u in range(TAPS):
                line = ZERO
                for v in range(TAPS):
                    line += x[corners[b, 0] + i + u, corners[b, 1] + j + v] * taps[b, 1, v]
                patch += line * taps[b, 0, u]
            patches[b, i, j] = patch
            for mode in range(modes):
                waves[b, mode, i, j] = probes[mode, i, j] * patch


@kernel
def pull_patches(
    tasks: int,
    gradients: Array,
    patches: Array,
    probes: Array,
    pulls: Array,
    light: Array,
    tile: int,
    sums: Array,
) -> None:
    shared, (modes, height, width) = cuda.shared.array(MAX_THREADS, sums.dtype), probes.shape
    for task in my_tasks(tasks):
        b, start, stop = locate(task, height * width, tile)
        s0 = s1 = s2 = s3 = s4 = s5 = ZERO
        for place in my_share(start, stop):
            i, j, pull, bright = place // width, place % width, ZERO, ZERO
            for mode in range(modes):
                pull += probes[mode, i, j].conjugate() * gradients[b, mode, i, j]
                bright += formulas.power(probes[mode, i, j])
            pulls[b, i, j] = pull
            if b == 0:
                light[i, j] = bright
            if 0 < i < height - 1 and 0 < j < width - 1:
                down = (patches[b, i + 1, j] - patches[b, i - 1, j]) * HALF
                across = (patches[b, i, j + 1] - patches[b, i, j - 1]) * HALF
                s0 += formulas.inner(down, pull)
                s1 += formulas.inner(across, pull)
                s2 += formulas.inner(patches[b, i, j], pull)
                s3 += formulas.power(down) * bright
                s4 += formulas.power(across) * bright
                s5 += formulas.power(patches[b, i, j]) * bright
        add_up(shared, s0, sums, task, 0)
        add_up(shared, s1, sums, task, 1)
        add_up(shared, s2, sums, task, 2)
        add_up(shared, s3, sums, task, 3)
        add_up(shared, s4, sums, task, 4)
        add_up(shared, s5, sums, task, 5)


@kernel
def move_probes(
    tasks: int,
    gradients: Array,
    patches: Array,
    probes: Array,
    velocity: Array,
    rate: float,
    momentum: float,
    floor: float,
    tile: int,
) -> None:
    _, height, width = probes.shape
    for task in my_tasks(tasks):
        mode, start, stop = locate(task, height * width, tile)
        for place in my_share(start, stop):
            i, j, slope, seen = place // width, place % width, ZERO, floor
            for b in range(len(patches)):
                slope += patches[b, i, j].conjugate() * gradients[b, mode, i, j]
                seen += formulas.power(patches[b, i, j])
            velocity[mode, i, j] = velocity[mode, i, j] * momentum - slope * (rate / seen)
            probes[mode, i, j] += velocity[mode, i, j]


@device_function
def _light_scale(taps: Array, b: int, axis: int) -> Any:
    """What turns the two middle taps into the shares of `scanning.light_shares`."""
    total = ZERO
    for u in range(TAPS):
        total += taps[b, axis, u]
    return total * total / (taps[b, axis, MIDDLE] + taps[b, axis, MIDDLE + 1])


@kernel
def object_step(
    tasks: int,
    x: Array,
    pulls: Array,
    light: Array,
    corners: Array,
    taps: Array,
    rate: float,
    floor: Array,
    tile: int,
) -> None:
    """Of the frames that reach a pixel, the first one's thread sums them all and takes the step."""
    count, height, width = pulls.shape
    tall, wide = height + TAPS - 1, width + TAPS - 1
    for task in my_tasks(tasks):
        own, start, stop = locate(task, tall * wide, tile)
        for place in my_share(start, stop):
            row, column = corners[own, 0] + place // wide, corners[own, 1] + place % wide
            slope, got, is_first = ZERO, ZERO, True
            for b in range(count):
                i, j = row - corners[b, 0], column - corners[b, 1]
                if not (0 <= i < tall and 0 <= j < wide):
                    continue
                if b < own:
                    is_first = False
                    break
                scale = _light_scale(taps, b, 0) * _light_scale(taps, b, 1)
                for u in range(max(0, i - height + 1), min(TAPS, i + 1)):
                    for v in range(max(0, j - width + 1), min(TAPS, j + 1)):
                        tap = taps[b, 0, u] * taps[b, 1, v]
                        slope += pulls[b, i - u, j - v] * tap
                        if MIDDLE <= u <= MIDDLE + 1 and MIDDLE <= v <= MIDDLE + 1:
                            got += light[i - u, j - v] * tap * scale
            if is_first:
                got += floor[row, column] if floor.size > 1 else floor[0, 0]
                x[row, column] -= slope * (rate / got)
