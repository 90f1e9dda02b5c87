"""The steps of accelerated proximal descent. A task is one tile of one row.

A tile is passed over once for each axis, which keeps every loop simple enough to vectorise.
"""

from typing import Any

import numpy as np

from .. import formulas
from .elementwise import TILE, locate
from .threads import kernel

Array = Any


@kernel
def soft_step(
    first: int,
    last: int,
    z: Array,
    gradient: Array,
    step: Array,
    threshold: Array,
    weights: Array,
    dual: Array,
    strides: Array,
    nonnegative: bool,
    out: Array,
) -> None:
    """`weights` without columns stands for none."""
    for task in range(first, last):
        row, start, stop = locate(task, z.shape[1])
        u, g, result = z[row][start:stop], gradient[row][start:stop], out[row][start:stop]
        length, bar = step[row], threshold[row]
        for i in range(u.size):
            result[i] = u[i] - length * g[i]
        for axis in range(strides.size):
            flow = dual[row, axis][start:stop]
            for i in range(u.size):
                result[i] += flow[i]
            skipped = max(strides[axis] - start, 0)
            behind, rest = dual[row, axis][start + skipped - strides[axis] :], result[skipped:]
            for i in range(rest.size):
                rest[i] -= behind[i]
        if weights.shape[1]:
            shares = weights[min(row, len(weights) - 1)][start:stop]
            for i in range(u.size):
                result[i] = formulas.soften(result[i], bar * shares[i], nonnegative)
        else:
            for i in range(u.size):
                result[i] = formulas.soften(result[i], bar, nonnegative)


@kernel
def dual_step(
    first: int,
    last: int,
    z: Array,
    dual: Array,
    links: Array,
    strides: Array,
    rate: float,
    radius: Array,
    out: Array,
) -> None:
    scratch = np.empty(TILE, radius.dtype)
    for task in range(first, last):
        row, start, stop = locate(task, z.shape[1])
        u, bound, factors = z[row][start:stop], radius[row], scratch[: stop - start]
        for i in range(u.size):
            factors[i] = 0
        for axis in range(strides.size):
            old, new = dual[row, axis][start:stop], out[row, axis][start:stop]
            linked, ahead = links[axis][start:stop], z[row][start + strides[axis] :][: u.size]
            for i in range(ahead.size):
                new[i] = old[i] + (ahead[i] - u[i]) * (rate if linked[i] else formulas.ZERO)
            for i in range(ahead.size, u.size):
                new[i] = old[i]
            for i in range(u.size):
                factors[i] += formulas.power(new[i])
        for i in range(u.size):
            factors[i] = formulas.confinement(factors[i], bound)
        for axis in range(strides.size):
            new = out[row, axis][start:stop]
            for i in range(u.size):
                new[i] *= factors[i]


@kernel
def extrapolate(
    first: int,
    last: int,
    new: Array,
    old: Array,
    ahead: Array,
    share: Array,
    out: Array,
    sums: Array,
) -> None:
    """On real arrays."""
    for task in range(first, last):
        row, start, stop = locate(task, new.shape[1])
        u, v, w = new[row][start:stop], old[row][start:stop], ahead[row][start:stop]
        result, momentum = out[row][start:stop], share[row]
        moved = overlap = sums.dtype.type(0)
        for i in range(u.size):
            step, advance = u[i] - w[i], u[i] - v[i]
            result[i] = u[i] + momentum * advance
            moved += step * step
            overlap += step * advance
        sums[task, 0], sums[task, 1] = moved, overlap
