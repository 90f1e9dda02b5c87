"""The gradient step fused with top-k selection, by radix.

The bits of a nonnegative float sort as an integer does. An entry's rank is those bits followed by
its distance from the row's end, so no two tie and the lower index wins. The k-th rank, the edge,
is found a byte at a time: count the entries that match it so far by their next byte, then pick the
byte in which the k-th falls.

After the step, a short row is selected by one block in one launch. A long row takes two launches a
byte, and its blocks add their counts together in global memory. `bits` is `keys` as integers.
"""

from typing import Any

import numpy as np
from numba import cuda

from ..formulas import ZERO, rank_key
from .blocks import locate, my_share, my_tasks
from .launch import device_function, kernel

Array = Any

RADIX = 256
# A row's search: the edge's two halves, how many entries it may still keep, and whether it is over.
KEY, TAIL, ROOM, DONE = range(4)
SEARCH = 4


@device_function
def _begin(search: Array, k: int) -> None:
    search[KEY], search[TAIL], search[ROOM], search[DONE] = 0, 0, max(k, 1), 0


@device_function
def _count(
    bits: Array, start: int, stop: int, search: Array, level: int, tail_bytes: int, counts: Array
) -> None:
    """Levels count down to 0; the last `tail_bytes` of them are the index's."""
    for digit in my_share(0, RADIX):
        counts[digit] = 0
    cuda.syncthreads()
    edge_key, edge_tail = search[KEY], search[TAIL]
    for i in my_share(start, stop):
        key = np.int64(bits[i])
        if level >= tail_bytes:
            digit = (key ^ edge_key) >> 8 * (level - tail_bytes)
        else:
            digit = ((bits.size - 1 - i) ^ edge_tail) >> 8 * level if key == edge_key else RADIX
        if key > 0 and digit < RADIX:
            cuda.atomic.add(counts, digit, 1)
    cuda.syncthreads()


@device_function
def _pick(search: Array, level: int, tail_bytes: int, counts: Array) -> None:
    digit, room = RADIX - 1, search[ROOM]
    while digit > 0 and counts[digit] < room:
        room -= counts[digit]
        digit -= 1
    if level >= tail_bytes:
        search[KEY] |= digit << 8 * (level - tail_bytes)
    else:
        search[TAIL] |= digit << 8 * level
    search[ROOM], search[DONE] = room, 1 if counts[digit] <= room else 0


@device_function
def _clear(bits: Array, start: int, stop: int, search: Array, k: int, out: Array) -> None:
    edge_key, edge_tail = search[KEY], search[TAIL]
    for i in my_share(start, stop):
        key = np.int64(bits[i])
        below = key < edge_key or (key == edge_key and bits.size - 1 - i < edge_tail)
        if below or key == 0 or k <= 0:
            out[i] = ZERO


@kernel
def short_rows(tasks: int, bits: Array, k: Array, levels: int, tail_bytes: int, out: Array) -> None:
    counts = cuda.shared.array(RADIX, np.int32)
    search = cuda.shared.array(SEARCH, np.int64)
    n = bits.shape[1]
    for row in my_tasks(tasks):
        cuda.syncthreads()  # the last row's search is no longer being read
        if cuda.threadIdx.x == 0:
            _begin(search, k[row])
        for level in range(levels - 1, -1, -1):
            _count(bits[row], 0, n, search, level, tail_bytes, counts)
            if cuda.threadIdx.x == 0:
                _pick(search, level, tail_bytes, counts)
            cuda.syncthreads()
            if search[DONE]:
                break
        _clear(bits[row], 0, n, search, k[row], out[row])


@kernel
def propose(
    tasks: int,
    z: Array,
    gradient: Array,
    step: Array,
    floor: Array,
    positive: bool,
    out: Array,
    keys: Array,
    k: Array,
    searches: Array,
    tile: int,
) -> None:
    for task in my_tasks(tasks):
        row, start, stop = locate(task, z.shape[1], tile)
        for i in my_share(start, stop):
            candidate = z[row, i] - step[row] * gradient[row, i]
            key = rank_key(candidate, positive)
            out[row, i], keys[row, i] = candidate, key if key > floor[row] else ZERO
        if start == 0 and cuda.threadIdx.x == 0:
            _begin(searches[row], k[row])


@kernel
def count(
    tasks: int, bits: Array, searches: Array, level: int, tail_bytes: int, totals: Array, tile: int
) -> None:
    counts = cuda.shared.array(RADIX, np.int32)
    for task in my_tasks(tasks):
        row, start, stop = locate(task, bits.shape[1], tile)
        if not searches[row, DONE]:
            _count(bits[row], start, stop, searches[row], level, tail_bytes, counts)
            for digit in my_share(0, RADIX):  # the same bins that this thread clears next
                if counts[digit] > 0:
                    cuda.atomic.add(totals, (row, digit), counts[digit])


@kernel
def pick(tasks: int, searches: Array, level: int, tail_bytes: int, totals: Array) -> None:
    for row in my_tasks(tasks):
        if cuda.threadIdx.x == 0 and not searches[row, DONE]:
            _pick(searches[row], level, tail_bytes, totals[row])


@kernel
def clear(tasks: int, bits: Array, searches: Array, k: Array, out: Array, tile: int) -> None:
    for task in my_tasks(tasks):
        row, start, stop = locate(task, bits.shape[1], tile)
        _clear(bits[row], start, stop, searches[row], k[row], out[row])
