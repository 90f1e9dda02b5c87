"""Running a job on the caller's arrays: at once, or lazily if y is a Dask array."""

from collections.abc import Callable
from typing import Any

import array_api_compat
import numpy as np

from ..arrays import checks
from ..arrays.backend import Array
from ..monitor import Progress
from ..result import Result
from .batch import Job
from .frames import check_frames
from .progress import Monitor


def readings_of(name: str, y: Any, valid: Any) -> tuple[Array, Any]:
    """y as an array, and `valid` with a masked array's mask taken in."""
    if type(y).__name__ == "MaskedArray":
        present = ~np.ma.getmaskarray(y)
        valid = present if valid is None else np.logical_and(valid, present)
    return y if array_api_compat.is_dask_array(y) else checks.numeric(name, y), valid


def dispatch(
    job: Job,
    y: Array,
    valid: Any = None,
    offset: Any = None,
    x0: Any = None,
    support: Any = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool = False,
) -> Result:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}")
    frames, batch = check_frames(job.request, y, valid, offset, x0, support)
    if array_api_compat.is_dask_array(y):
        from .distributed import solve_lazily

        if callback is not None or progress:
            raise ValueError("callback and progress do not work with a Dask array; use Dask's own")
        return solve_lazily(job, frames, batch)
    with Monitor(callback, progress, frames.y.shape[0]) as monitor:
        result = job.solve(frames, batch, monitor)
    if not batch and result.status == "invalid":
        raise ValueError(f"y cannot be used: {result.message}")
    return result
