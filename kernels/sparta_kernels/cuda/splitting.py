"""The kernels of Douglas-Rachford splitting. A task is one tile of one row."""

from typing import Any

from numba import cuda

from .. import formulas
from ..formulas import ONE, ZERO
from .blocks import add_up, locate, my_share, my_tasks
from .launch import MAX_THREADS, device_function, kernel

Array = Any


@device_function
def _entry(transfer: Array, row: int, image: int, i: int) -> Any:
    return transfer[min(row, transfer.shape[0] - 1), image, min(i, transfer.shape[2] - 1)]


@kernel
def spectra(
    tasks: int,
    waves: Array,
    planes: Array,
    to_frames: Array,
    to_planes: Array,
    stiffness: Array,
    gain: float,
    scale: float,
    tile: int,
) -> None:
    for task in my_tasks(tasks):
        row, start, stop = locate(task, waves.shape[2], tile)
        for i in my_share(start, stop):
            pulled, wave, seen, spread, mu = ZERO, ZERO, ZERO, ZERO, stiffness[i]
            for frame in range(waves.shape[1]):
                u = _entry(to_frames, row, frame, i)
                pulled += u.conjugate() * waves[row, frame, i]
                seen += formulas.power(u)
            for plane in range(planes.shape[1]):
                v = _entry(to_planes, row, plane, i) * gain
                wave += v.conjugate() * planes[row, plane, i]
                spread += formulas.power(v)
            wave = (wave + pulled * spread) * (ONE / (mu + seen * spread))
            pulled = (pulled - wave * seen) * gain
            for plane in range(planes.shape[1]):
                source = planes[row, plane, i] + _entry(to_planes, row, plane, i) * pulled
                planes[row, plane, i] = source * (scale / mu)
            for frame in range(waves.shape[1]):
                waves[row, frame, i] = _entry(to_frames, row, frame, i) * wave * scale


@kernel
def waves(
    tasks: int,
    copies: Array,
    scattered: Array,
    amplitudes: Array,
    offset: Array,
    has_offset: bool,
    height: int,
    width: int,
    top: int,
    left: int,
    trust: Array,
    relax: float,
    tile: int,
    sums: Array,
) -> None:
    shared = cuda.shared.array(MAX_THREADS, sums.dtype)
    rows, columns = height - 2 * top, width - 2 * left
    for task in my_tasks(tasks):
        row, start, stop = locate(task, copies.shape[1], tile)
        loss = ZERO
        for i in my_share(start, stop):
            frame, u, v = i // width // height, i // width % height - top, i % width - left
            psi, b = -ONE, ZERO
            if 0 <= u < rows and 0 <= v < columns:
                place = (frame * rows + u) * columns + v
                psi = amplitudes[min(row, amplitudes.shape[0] - 1), place]
                if has_offset:
                    b = offset[min(row, offset.shape[0] - 1), place]
            copies[row, i], error = formulas.split_wave(
                copies[row, i], scattered[row, i], psi, b, trust[row], relax
            )
            loss += error
        add_up(shared, loss, sums, task, 0)


@kernel
def prior(
    tasks: int,
    x: Array,
    z: Array,
    values: Array,
    edges: Array,
    support: Array,
    has_support: bool,
    height: int,
    width: int,
    thresholds: Array,
    relax: float,
    positive: bool,
    tile: int,
    sums: Array,
) -> None:
    shared = cuda.shared.array(MAX_THREADS, sums.dtype)
    for task in my_tasks(tasks):
        row, start, stop = locate(task, x.shape[1], tile)
        variation, l1, knee = thresholds[0, row], thresholds[1, row], thresholds[2, row]
        moved = ZERO
        for i in my_share(start, stop):
            here, down, across = x[row, i], i // width % height < height - 1, i % width < width - 1
            below = x[row, i + width * (1 if down else 1 - height)]
            right = x[row, i + (1 if across else 1 - width)]
            first_copy, first = formulas.mirror(below - here, edges[row, 0, i], relax)
            second_copy, second = formulas.mirror(right - here, edges[row, 1, i], relax)
            first, second = first * (ONE if down else ZERO), second * (ONE if across else ZERO)
            strength = formulas.power(first) + formulas.power(second)
            cut = relax * formulas.confinement(strength, variation)
            edges[row, 0, i], edges[row, 1, i] = (
                first_copy - first * cut,
                second_copy - second * cut,
            )

            copy, mirrored = formulas.mirror(here, values[row, i], relax)
            cut = formulas.removed(mirrored, here, l1, knee, positive)
            if has_support and not support[0, i]:
                cut = ONE
            values[row, i] = copy - mirrored * (relax * cut)
            new = formulas.survivor(here, cut, positive)
            moved += formulas.power(new - z[row, i])
            z[row, i] = new
        add_up(shared, moved, sums, task, 0)


@kernel
def source(
    tasks: int,
    values: Array,
    edges: Array,
    height: int,
    width: int,
    share: float,
    out: Array,
    tile: int,
) -> None:
    for task in my_tasks(tasks):
        row, start, stop = locate(task, values.shape[1], tile)
        for i in my_share(start, stop):
            above = i - width * (1 if i // width % height else 1 - height)
            before = i - (1 if i % width else 1 - width)
            inflow = edges[row, 0, above] - edges[row, 0, i] + edges[row, 1, before]
            out[row, i] = values[row, i] * share + inflow - edges[row, 1, i]
