"""Launching kernels: the grid, the stream and the device."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numba import cuda

from ..caching import cached

Array = Any

MOST_THREADS = 256  # the size of the kernels' shared arrays

kernel = cached(cuda.jit)
# Only a helper that is inlined can be compiled, and so checked, without a driver.
device_function = cuda.jit(device=True, inline="always")


@dataclass(frozen=True)
class Launcher:
    """Runs a kernel on arrays as they are, which is what Numba's simulator takes.

    Work is cut into tasks. A block takes one task at a time and strides over them, so no number
    of signals or entries can exceed the grid's limits.
    """

    threads: int = MOST_THREADS  # a power of two
    tile: int = 4096  # entries of a row in one task
    most_blocks: int = 65535

    def __call__(self, function: Any, tasks: int, *arguments: Any) -> None:
        function[min(tasks, self.most_blocks), self.threads](tasks, *arguments)


def numba_type(kind: Any) -> Any:
    """For a scalar's class, or for an array's dtype, number of axes and whether it is packed."""
    from numba.cuda.typing.typeof import typeof

    if not isinstance(kind, tuple):
        return typeof(np.dtype(kind).type())
    dtype, ndim, packed = kind
    return typeof(np.empty((1,) * ndim, dtype)).copy(layout="C" if packed else "A")


@cache
def _loaded(function: Any, device: int, *kinds: Any) -> Any:
    """What Numba compiles for these arguments, as a CuPy function on the current device."""
    import cupy

    compiled, module = function.compile(tuple(map(numba_type, kinds))), cupy.cuda.Module()
    module.load(bytes(compiled.library.get_cubin().code))
    return module.get_function(compiled.entry_name)


class CupyLauncher(Launcher):
    """Runs a kernel on CuPy arrays, on their device and on CuPy's current stream there.

    Numba compiles it and CuPy launches it. Numba's own launch would spend far longer on wrapping
    the arrays, and would warn of every small grid.
    """

    @cached_property
    def _array(self) -> type:
        import cupy

        return cupy.ndarray

    def __call__(self, function: Any, tasks: int, *arguments: Any) -> None:
        if not tasks:
            return
        array, device = self._array, arguments[0].device
        kinds: list[Any] = [int]
        values: list[Any] = [tasks]
        for x in arguments:
            if isinstance(x, array):
                # Numba takes an array as these fields. CuPy passes `x` itself as its address.
                shape = x.shape
                values += (None, None, x.size, x.itemsize, x, *shape, *x.strides)
                # A column of sums is strided, so a single axis always goes by its stride.
                kinds.append((x.dtype, len(shape), len(shape) > 1 and x.flags.c_contiguous))
            else:
                values.append(x)
                kinds.append(type(x))
        with device:
            grid = (min(tasks, self.most_blocks),), (self.threads,)
            _loaded(function, device.id, *kinds)(*grid, values)
