"""Launching kernels: the grid, the stream and the device."""

import warnings
from dataclasses import dataclass
from typing import Any

from numba import cuda

from ..caching import cached

Array = Any

MOST_THREADS = 256  # the size of the kernels' shared arrays

kernel = cached(cuda.jit)
# Only a helper that is inlined can be compiled, and so checked, without a driver.
device_function = cuda.jit(device=True, inline="always")

# A small problem makes a small grid, and there is nothing that the user could do about it.
warnings.filterwarnings("ignore", message="Grid size .* GPU under-utilization")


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


class CupyLauncher(Launcher):
    """Runs a kernel on CuPy arrays, on their device and on CuPy's current stream there."""

    def __call__(self, function: Any, tasks: int, *arguments: Any) -> None:
        import cupy

        with arguments[0].device:  # Numba adopts the context that this makes current
            handle = cupy.cuda.get_current_stream().ptr
            stream = cuda.external_stream(handle) if handle else 0
            # All work is on this one stream, so the arrays need no synchronisation on the way in.
            views = [
                cuda.as_cuda_array(x, sync=False) if isinstance(x, cupy.ndarray) else x
                for x in arguments
            ]
            function[min(tasks, self.most_blocks), self.threads, stream](tasks, *views)
