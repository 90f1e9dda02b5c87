"""The gradient step fused with top-k selection, in O(n) (after Floyd and Rivest).

A sample brackets the k-th largest power. One sweep then takes the step, clears what is below the
bracket, keeps what is above it and lists the few inside, which alone are ranked exactly. If the
bracket turns out to have missed, the sweep is repeated without one.
"""

import math
from typing import Any

import numpy as np

from .. import formulas
from .threads import kernel, spread

Array = Any

SEGMENT = 1 << 17  # a longer row is shared between threads
STRIP = 512  # entries whose keys are held at once
SAFETY = 4.0  # standard deviations of the sample's rank that the bracket spans each way


@kernel
def _largest_at(keys: Array, rank: int) -> float:
    """The key with `rank` others before it in descending order. It reorders `keys`."""
    low, high, dice = 0, keys.size - 1, 1
    while low < high:
        dice = (dice * 48271) % 2147483647  # a random pivot, so that no ordering is slow
        pivot, i, j = keys[low + dice % (high - low + 1)], low, high
        while i <= j:
            while keys[i] > pivot:
                i += 1
            while keys[j] < pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
    return keys[rank]


@kernel
def _bracket(
    z: Array, gradient: Array, step: float, k: int, positive: bool, keys: Array
) -> tuple[float, float]:
    stride = int(z.size ** (1 / 3)) | 1
    size = z.size // stride
    for i in range(size):
        keys[i] = formulas.rank_key(z[i * stride] - step * gradient[i * stride], positive)
    rank = k * size / z.size
    margin = SAFETY * math.sqrt(rank) + 2
    low = _largest_at(keys[:size], int(rank + margin)) if rank + margin < size else 0.0
    return low, _largest_at(keys[:size], int(rank - margin)) if margin < rank < size else np.inf


@kernel
def _sweep(
    z: Array,
    gradient: Array,
    step: float,
    positive: bool,
    bounds: tuple[float, float, float],
    out: Array,
    members: Array,
    keys: Array,
) -> tuple[int, int]:
    """Returns how many keys are above the bracket, and how many inside it were listed."""
    floor, low, high = bounds
    above = found = 0
    for start in range(0, z.size, STRIP):
        u, g, result = z[start:], gradient[start:], out[start : start + STRIP]
        strip = keys[found:]  # the list never overtakes the strip, so the two share one array
        for i in range(result.size):
            candidate = u[i] - step * g[i]
            key = formulas.rank_key(candidate, positive)
            kept = (key > floor) & (key >= low)
            result[i] = candidate if kept else formulas.ZERO
            above += kept & (key > high)
            strip[i] = key if kept & (key <= high) else formulas.ZERO
        for i in range(result.size):
            if strip[i] > 0:
                members[found], keys[found] = start + i, strip[i]
                found += 1
    return above, found


@kernel
def _settle(out: Array, members: Array, keys: Array, room: int, scratch: Array) -> None:
    """Clear all but the `room` largest members, which are listed in index order."""
    if keys.size <= room:
        return
    for i in range(keys.size):
        scratch[i] = keys[i]
    edge = _largest_at(scratch[: keys.size], room - 1) if room > 0 else np.inf
    for i in range(keys.size):
        room -= keys[i] > edge
    for i in range(keys.size):
        if keys[i] == edge and room > 0:
            room -= 1
        elif keys[i] <= edge:
            out[members[i]] = 0


@kernel
def _short_rows(
    first: int,
    last: int,
    z: Array,
    gradient: Array,
    step: Array,
    k: Array,
    floor: Array,
    positive: bool,
    out: Array,
) -> None:
    n = z.shape[1]
    members, keys, scratch = np.empty(n, np.int64), np.empty(n, np.float64), np.empty(n, np.float64)
    for row in range(first, last):
        u, g, least = z[row], gradient[row], np.float64(floor[row])
        low, high = _bracket(u, g, step[row], k[row], positive, keys)
        while True:
            bounds = least, low, high
            above, found = _sweep(u, g, step[row], positive, bounds, out[row], members, keys)
            if above <= k[row] and (above + found >= k[row] or low <= least):
                break
            low, high = 0.0, np.inf
        _settle(out[row], members, keys[:found], k[row] - above, scratch)


def _long_row(
    z: Array, gradient: Array, step: float, k: int, floor: float, positive: bool, out: Array
) -> None:
    parts = [slice(start, start + SEGMENT) for start in range(0, z.size, SEGMENT)]
    lists: list[Any] = [None] * len(parts)

    def sweep(first: int, last: int, bounds: tuple[float, float, float]) -> None:
        members, keys = np.empty(SEGMENT, np.int64), np.empty(SEGMENT)
        for i, part in enumerate(parts[first:last], first):
            arrays = out[part], members, keys
            above, found = _sweep(z[part], gradient[part], step, positive, bounds, *arrays)
            lists[i] = above, members[:found] + part.start, keys[:found].copy()

    sample = np.empty(int(2 * z.size ** (2 / 3)) + 2)
    for low, high in (_bracket(z, gradient, step, k, positive, sample), (0.0, math.inf)):
        spread(sweep, len(parts), 8 * z.size, (float(floor), low, high))
        counts, members, keys = zip(*lists, strict=True)
        above, listed = sum(counts), np.concatenate(keys)
        if above <= k and (above + listed.size >= k or low <= floor):
            break
    _settle(out, np.concatenate(members), listed, k - above, np.empty_like(listed))


def threshold_step(
    z: Array, gradient: Array, step: Array, k: Array, floor: Array, positive: bool
) -> Array:
    out = np.empty(z.shape, z.dtype)
    if z.shape[1] <= SEGMENT:
        spread(_short_rows, len(z), 16 * z.size, z, gradient, step, k, floor, positive, out)
    else:
        for row in range(len(z)):
            _long_row(z[row], gradient[row], step[row], k[row], floor[row], positive, out[row])
    return out
