"""The gradient step fused with top-k selection, in O(n).

One sweep takes the step and counts the candidates into bins by the leading bits of their power.
A second clears every bin below the one that holds the k-th largest, and lists that bin's members.
Only those few are ranked exactly.
"""

from typing import Any

import numpy as np

from .. import formulas
from .threads import kernel, spread

Array = Any

SHIFT = 20  # keeps a float32's exponent and three bits of its mantissa
BINS = 1 << (31 - SHIFT)
SEGMENT = 1 << 17  # a longer row is shared between threads


@kernel
def _bin_of(key: float) -> int:
    return np.float32(key).view(np.uint32) >> np.uint32(SHIFT)


@kernel
def _propose(
    z: Array, gradient: Array, step: float, floor: float, positive: bool, out: Array, counts: Array
) -> None:
    for i in range(counts.size):
        counts[i] = 0
    for i in range(z.size):
        candidate = z[i] - step * gradient[i]
        out[i] = candidate if formulas.rank_key(candidate, positive) > floor else formulas.ZERO
    for i in range(z.size):
        counts[_bin_of(formulas.power(out[i]))] += 1


@kernel
def _edge_bin(counts: Array, k: int) -> tuple[int, int]:
    """The bin of the k-th largest, and how many of its members may stay."""
    edge = BINS - 1
    while edge > 0 and counts[edge] < k:
        k -= counts[edge]
        edge -= 1
    return edge, k


@kernel
def _sweep(out: Array, edge: int, start: int, members: Array) -> int:
    found = 0
    for i in range(out.size):
        key = formulas.power(out[i])
        place = _bin_of(key)
        if (place == edge) & (key > 0):
            members[found] = start + i
            found += 1
        out[i] = out[i] if place >= edge else formulas.ZERO
    return found


@kernel
def _largest_at(keys: Array, rank: int) -> float:
    """The key with `rank` others before it in descending order (Hoare's selection)."""
    low, high = 0, keys.size - 1
    while low < high:
        pivot, i, j = keys[rank], low, high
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
def _settle(out: Array, members: Array, room: int) -> None:
    """Clear all but the `room` largest members, which are listed in index order."""
    if members.size <= room:
        return
    keys, scratch = np.empty(members.size), np.empty(members.size)
    for i in range(members.size):
        keys[i] = scratch[i] = formulas.power(out[members[i]])
    edge = _largest_at(scratch, room - 1) if room > 0 else np.inf
    for i in range(members.size):
        room -= keys[i] > edge
    for i in range(members.size):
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
    members, counts = np.empty(z.shape[1], np.int64), np.empty(BINS, np.int64)
    for row in range(first, last):
        _propose(z[row], gradient[row], step[row], floor[row], positive, out[row], counts)
        edge, room = _edge_bin(counts, k[row])
        _settle(out[row], members[: _sweep(out[row], edge, np.int64(0), members)], room)


def _long_row(
    z: Array, gradient: Array, step: float, k: int, floor: float, positive: bool, out: Array
) -> None:
    parts = [slice(start, start + SEGMENT) for start in range(0, z.size, SEGMENT)]
    counts = np.empty((len(parts), BINS), np.int64)
    members: list[Array] = [None] * len(parts)

    def propose(first: int, last: int) -> None:
        for i, part in enumerate(parts[first:last], first):
            _propose(z[part], gradient[part], step, floor, positive, out[part], counts[i])

    def sweep(first: int, last: int, edge: int) -> None:
        scratch = np.empty(SEGMENT, np.int64)
        for i, part in enumerate(parts[first:last], first):
            members[i] = scratch[: _sweep(out[part], edge, part.start, scratch)].copy()

    spread(propose, len(parts), 4 * z.size)
    edge, room = _edge_bin(counts.sum(axis=0), k)
    spread(sweep, len(parts), 4 * z.size, edge)
    _settle(out, np.concatenate(members), room)


def threshold_step(
    z: Array, gradient: Array, step: Array, k: Array, floor: Array, positive: bool
) -> Array:
    out = np.empty_like(z)
    if z.shape[1] <= SEGMENT:
        spread(_short_rows, len(z), 8 * z.size, z, gradient, step, k, floor, positive, out)
    else:
        for row in range(len(z)):
            _long_row(z[row], gradient[row], step[row], k[row], floor[row], positive, out[row])
    return out
