"""The one place that maps a device to a namespace, a kernel set and an FFT."""

import re
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import array_api_compat
import numpy as np

from sparta_kernels.cpu import CpuKernels, namespace
from sparta_kernels.portable import PortableKernels

from .transforms import CupyTransforms, PortableTransforms, ScipyTransforms

Array = Any

# Reading a value back stalls a device's queue, so there the driver looks only this often.
DEVICE_CHECK_INTERVAL = 4

CUDA_ADVICE = (
    'install the "cuda12" or "cuda13" extra to match the NVIDIA driver (in a checkout: '
    'pip install ".[cuda12]") and run `sparta doctor`, or use device="cpu"'
)


@dataclass(frozen=True, eq=False)
class Backend:
    """Everything that depends on where the arrays live."""

    xp: Any
    device: Any
    name: str
    kernels: PortableKernels
    transforms: PortableTransforms
    check_interval: int = DEVICE_CHECK_INTERVAL
    scope: Callable[[], AbstractContextManager[Any]] = nullcontext  # makes the device current
    free_memory: Callable[[], int] | None = None  # None: the host's memory is what counts

    def dtype(self, like: Any) -> Any:
        """This namespace's twin of a NumPy dtype."""
        return getattr(self.xp, _dtype_name(like))

    def array(self, x: Array, dtype: Any = None) -> Array:
        """`x` on this device, copied only if it must be. `dtype` is a NumPy dtype."""
        if self is HOST:
            return np.asarray(to_host(x), dtype)
        if backend_of(x) is not self:
            return self.xp.asarray(np.asarray(to_host(x), dtype), device=self.device)
        return x if dtype is None else self.xp.astype(x, self.dtype(dtype), copy=False)

    def full(self, shape: int | tuple[int, ...], value: complex, dtype: Any) -> Array:
        return self.xp.full(shape, value, dtype=self.dtype(dtype), device=self.device)

    def padded(self, x: Array, shape: tuple[int, ...], window: tuple[slice, ...]) -> Array:
        """Zeros whose last axes have this shape, with x in the window."""
        out = self.full((*x.shape[: x.ndim - len(shape)], *shape), 0, numpy_dtype(x))
        out[(..., *window)] = x
        return out


@cache
def _dtype_name(like: Any) -> str:
    return str(np.dtype(like).name)


HOST = Backend(namespace, "cpu", "cpu", CpuKernels(), ScipyTransforms(np), check_interval=1)


def is_device_array(x: Any) -> bool:
    """Whether `x` is an array of some library other than NumPy."""
    return not isinstance(x, (np.ndarray, np.generic)) and array_api_compat.is_array_api_obj(x)


def numpy_dtype(x: Array) -> np.dtype[Any]:
    """The dtype of an array of any library."""
    dtype = x.dtype
    return dtype if isinstance(dtype, np.dtype) else np.dtype(str(dtype).rpartition(".")[2])


def to_host(x: Array) -> np.ndarray:
    """`x` as a NumPy array. Every read of a device array goes through here."""
    if type(x) is np.ndarray:
        return x
    if not is_device_array(x):
        return np.asarray(x)
    if array_api_compat.is_cupy_array(x):
        return np.asarray(x.get())
    if array_api_compat.is_dask_array(x):
        return np.asarray(x)
    return np.from_dlpack(x, device="cpu")


def backend_of(x: Any) -> Backend:
    """The backend that `x` lives on; lists and scalars belong to the host."""
    if not is_device_array(x) or array_api_compat.is_dask_array(x):
        return HOST
    if array_api_compat.is_cupy_array(x):
        return _cuda(x.device.id)
    return _portable(array_api_compat.array_namespace(x), array_api_compat.device(x))


def common_backend(*arrays: Any) -> Backend:
    """Where a call's arrays live. Host arrays follow the others."""
    found = {backend_of(x) for x in arrays} - {HOST}
    if len(found) > 1:
        names = " and ".join(sorted(backend.name for backend in found))
        raise ValueError(f"A and y are on different devices ({names}); move one of them")
    return found.pop() if found else HOST


def select(device: str | None, home: Backend) -> Backend:
    """The backend that `device` names, for arrays that live on `home`."""
    if device is None:
        return home
    if device == "cpu":
        return HOST
    match = re.fullmatch(r"auto|cuda(?::(\d+))?", device) if isinstance(device, str) else None
    if match is None:
        raise ValueError(f'device must be None, "cpu", "cuda", "cuda:N" or "auto", not {device!r}')
    count, why_not = count_gpus()
    if device == "auto" and (home is not HOST or count == 0):
        return home
    if count == 0:
        raise RuntimeError(f'device="{device}" needs a GPU, but {why_not}; {CUDA_ADVICE}')
    if match[1] is None:
        import cupy

        return home if home.name.startswith("cuda:") else _cuda(cupy.cuda.runtime.getDevice())
    if int(match[1]) >= count:
        raise ValueError(f'device="{device}" does not exist: the last GPU is "cuda:{count - 1}"')
    return _cuda(int(match[1]))


def count_gpus() -> tuple[int, str]:
    """How many GPUs CuPy can use, and the reason if that is none."""
    try:
        import cupy

        return int(cupy.cuda.runtime.getDeviceCount()), "CuPy sees none"
    except ModuleNotFoundError as error:
        return 0, f"{error.name} is not installed"
    except Exception as error:  # a broken CuPy can raise anything, and must not stop the CPU path
        return 0, f"CuPy could not start ({' '.join(str(error).split())})"


@cache
def _portable(xp: Any, device: Any) -> Backend:
    return Backend(xp, device, str(device), PortableKernels(xp), PortableTransforms(xp))


@cache
def _cuda(index: int) -> Backend:
    import array_api_compat.cupy as xp
    import cupy

    def free_memory() -> int:
        with cupy.cuda.Device(index) as device:
            return int(device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())

    def build() -> PortableKernels:
        from sparta_kernels.cuda import CudaKernels
        from sparta_kernels.cuda.launch import CupyLauncher

        return CudaKernels(xp, CupyLauncher())

    with cupy.cuda.Device(index) as device:
        kernels = checked_kernels(xp, build)
    return Backend(
        *(xp, device, f"cuda:{index}", kernels, CupyTransforms(xp)),
        scope=lambda: cupy.cuda.Device(index),
        free_memory=free_memory,
    )


def checked_kernels(xp: Any, build: Callable[[], PortableKernels]) -> PortableKernels:
    """`build()` with each kernel tested at its first use, or the portable set if it fails."""
    from sparta_kernels.checked import CheckedKernels

    def report(reason: str) -> None:
        warnings.warn(f"The CUDA kernels are not in use: {reason}. Using CuPy alone.", stacklevel=2)

    return CheckedKernels(xp, build, report)
