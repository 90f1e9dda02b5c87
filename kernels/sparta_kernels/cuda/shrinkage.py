"""The steps of accelerated proximal descent. A task is one tile of one row.

The strides of up to three axes are plain arguments, so that nothing is uploaded for them.
"""

from typing import Any

from numba import cuda

from .. import formulas
from ..formulas import ONE, ZERO
from .blocks import add_up, locate, my_share, my_tasks
from .launch import MOST_THREADS, kernel

Array = Any


@kernel
def soft_step(
    tasks: int,
    z: Array,
    gradient: Array,
    step: Array,
    threshold: Array,
    weights: Array,
    weighted: bool,
    dual: Array,
    axes: int,
    first: int,
    second: int,
    third: int,
    positive: bool,
    out: Array,
    tile: int,
) -> None:
    for task in my_tasks(tasks):
        row, start, stop = locate(task, z.shape[1], tile)
        for i in my_share(start, stop):
            moved = z[row, i] - step[row] * gradient[row, i]
            for axis in range(axes):
                stride = first if axis == 0 else second if axis == 1 else third
                moved += dual[row, axis, i]
                if i >= stride:
                    moved -= dual[row, axis, i - stride]
            share = weights[min(row, weights.shape[0] - 1), i] if weighted else ONE
            out[row, i] = formulas.soften(moved, threshold[row] * share, positive)


@kernel
def dual_step(
    tasks: int,
    z: Array,
    dual: Array,
    links: Array,
    first: int,
    second: int,
    third: int,
    rate: float,
    radius: Array,
    out: Array,
    tile: int,
) -> None:
    for task in my_tasks(tasks):
        row, start, stop = locate(task, z.shape[1], tile)
        for i in my_share(start, stop):
            strength = ZERO
            for axis in range(links.shape[0]):
                stride = first if axis == 0 else second if axis == 1 else third
                moved = dual[row, axis, i]
                if links[axis, i]:
                    moved += (z[row, i + stride] - z[row, i]) * rate
                out[row, axis, i] = moved
                strength += formulas.power(moved)
            factor = formulas.confinement(strength, radius[row])
            for axis in range(links.shape[0]):
                out[row, axis, i] *= factor


@kernel
def extrapolate(
    tasks: int,
    new: Array,
    old: Array,
    ahead: Array,
    share: Array,
    out: Array,
    tile: int,
    sums: Array,
) -> None:
    shared = cuda.shared.array(MOST_THREADS, sums.dtype)
    for task in my_tasks(tasks):
        row, start, stop = locate(task, new.shape[1], tile)
        moved = overlap = ZERO
        for i in my_share(start, stop):
            step, advance = new[row, i] - ahead[row, i], new[row, i] - old[row, i]
            out[row, i] = new[row, i] + share[row] * advance
            moved, overlap = moved + formulas.power(step), overlap + formulas.inner(step, advance)
        add_up(shared, moved, sums, task, 0)
        add_up(shared, overlap, sums, task, 1)
