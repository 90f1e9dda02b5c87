"""The formulas of a conjugate-gradient step in `fit_support`. A row that is not moving rests."""

from typing import Any

Array = Any

TINY = 1e-30
# A fit has settled once its squared gradient is this share of its loss: what is left to gain is
# then far below the statistical error.
SETTLED = 1e-3


def support(kernels: Any, z: Array, like: Array) -> Array:
    return kernels.xp.astype(z != 0, like.dtype)


def short_of(kernels: Any, goal: Array, loss: Array, moving: Array) -> Array:
    return moving & (loss > goal)


def gradient(
    kernels: Any, back: Array, support: Array, loss: Array, moving: Array
) -> tuple[Array, Array, Array]:
    """The gradient on the support, its power, and which rows have not settled."""
    within = back * support
    size = kernels.dot(within, within)
    return within, size, moving & (size > SETTLED * loss)


def conjugate(
    kernels: Any,
    gradient: Array,
    size: Array,
    moving: Array,
    one: Array,
    direction: Array | None,
    previous: Array,
    previous_size: Array,
) -> tuple[Array, Array]:
    """Polak and Ribière's direction, and the slope along it."""
    xp = kernels.xp
    if direction is None:
        return gradient, xp.where(moving, -size, 0.0)
    memory = (size - kernels.dot(gradient, previous)) / xp.maximum(previous_size, TINY)
    memory = xp.where(moving, xp.maximum(memory, 0.0), 0.0)
    direction = kernels.combine(one, gradient, memory, direction)
    return direction, xp.where(moving, -kernels.dot(gradient, direction), 0.0)


def advanced(
    kernels: Any, z: Array, direction: Array, slope: Array, bend: Array, one: Array
) -> tuple[Array, Array]:
    """z after Newton's step along the direction, and that step."""
    step = slope / kernels.xp.maximum(bend, TINY)
    return kernels.combine(one, z, step, direction), step
