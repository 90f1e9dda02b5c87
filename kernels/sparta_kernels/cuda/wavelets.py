"""One level of a periodic wavelet transform along the middle of three axes."""

from typing import Any

from ..formulas import ZERO
from .blocks import locate, my_share, my_tasks
from .launch import device_function, kernel

Array = Any


@device_function
def _split(line: Array, taps: Array, j: int) -> Any:
    half, width = line.size // 2, taps.shape[1]
    if half <= j < line.size - half:  # the odd sample
        return line[line.size - 1]
    band = 0 if j < half else 1
    at, total = (2 * (j - band * (line.size - half)) - width // 2 + 1) % (2 * half), ZERO
    for t in range(width):
        total += line[at] * taps[band, t]
        at = at + 1 if at + 1 < 2 * half else 0
    return total


@device_function
def _merge(line: Array, taps: Array, j: int) -> Any:
    half, width = line.size // 2, taps.shape[1]
    if j == 2 * half:
        return line[half]
    reach = j + width // 2 - 1
    at, total = reach // 2 % half, ZERO
    for t in range(reach % 2, width, 2):
        total += line[at] * taps[0, t] + line[line.size - half + at] * taps[1, t]
        at = at - 1 if at > 0 else half - 1
    return total


@kernel
def step(tasks: int, x: Array, taps: Array, inverse: bool, out: Array, tile: int) -> None:
    """A task is one tile of all the entries. `taps` holds the two filters as rows."""
    _, length, across = out.shape
    for task in my_tasks(tasks):
        _, start, stop = locate(task, out.size, tile)
        for i in my_share(start, stop):
            a, j, c = i // across // length, i // across % length, i % across
            line = x[a, :, c]
            out[a, j, c] = _merge(line, taps, j) if inverse else _split(line, taps, j)
