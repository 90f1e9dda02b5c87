"""A mock GPU, on which the installed CuPy and numba-cuda run. It needs Linux and a C compiler.

| part | what is real | what stands in |
|---|---|---|
| `driver` | the packages' host code: checks, dtypes, layouts, the pool, launches | host memory |
| `kernels` | Numba's compiler, its cache, and the packed parameters | the kernel's IR, on the CPU |
| `operations` | which kernels CuPy launches | NumPy, for their values |
| `libraries` | how CuPy calls cuBLAS, cuFFT and Thrust | NumPy and SciPy |

It does not cover cuSPARSE, cuRAND, CUB, a device's own rounding, true concurrency or a second GPU.
`install` changes a process for good, so call it in one of its own, before CuPy is imported.
"""

import contextlib
import functools
import importlib.util
import os
import shutil
import sys
from unittest import mock

from . import driver
from .ledger import recording as recording


def missing():
    """What keeps the mock from running here, or None."""
    if not all(importlib.util.find_spec(name) for name in ("cupy", "numba_cuda")):
        return 'the "cuda12" extra'
    return None if sys.platform == "linux" and shutil.which("cc") else "Linux and a C compiler"


def install(threads=2):
    """Make this process see one GPU. The fewer `threads` a block has, the faster it runs."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy has bound the real runtime; install the mock before importing it")
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB would call the real runtime
    driver.install()

    from sparta_kernels.cuda import launch

    from . import kernels, libraries, operations

    kernels.install()
    operations.install()
    libraries.install()
    launcher = functools.partial(launch.CupyLauncher, threads=threads)
    mock.patch.object(launch, "CupyLauncher", launcher).start()


@contextlib.contextmanager
def host_only():
    """Launches return at once and compute nothing, so that the host's share can be timed."""
    from . import operations

    with operations.lifted(), driver.unobserved():
        yield
