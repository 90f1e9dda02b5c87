"""What every kernel does with its block: stride over tasks, cover a tile, add up.

Indices are 64-bit throughout, and neighbouring threads touch neighbouring entries.
"""

from typing import Any

import numpy as np
from numba import cuda

from .launch import device_function

Array = Any


@device_function
def my_tasks(tasks: int) -> range:
    return range(np.int64(cuda.blockIdx.x), np.int64(tasks), np.int64(cuda.gridDim.x))


@device_function
def my_share(start: int, stop: int) -> range:
    return range(np.int64(start) + cuda.threadIdx.x, np.int64(stop), np.int64(cuda.blockDim.x))


@device_function
def locate(task: int, width: int, tile: int) -> tuple[int, int, int]:
    """The row of a task, and the columns where it starts and stops."""
    tiles = (width + tile - 1) // tile
    start = task % tiles * tile
    return task // tiles, start, min(width, start + tile)


@device_function
def across_block(shared: Array, value: Any, greatest: bool) -> Any:
    """The sum or the greatest of the threads' values. A tree, so timing does not change it."""
    me, span = cuda.threadIdx.x, cuda.blockDim.x // 2
    shared[me] = value
    while span > 0:
        cuda.syncthreads()
        if me < span:
            own, other = shared[me], shared[me + span]
            shared[me] = (own if own > other or own != own else other) if greatest else own + other
        span //= 2
    cuda.syncthreads()
    result = shared[0]
    cuda.syncthreads()  # all must have read it before the next call overwrites it
    return result


@device_function
def add_up(shared: Array, value: float, sums: Array, task: int, column: int) -> None:
    """Write the sum of every thread's value."""
    total = across_block(shared, value, False)
    if cuda.threadIdx.x == 0:
        sums[task, column] = total
