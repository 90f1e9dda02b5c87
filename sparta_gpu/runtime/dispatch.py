"""Running a job on the caller's arrays: at once, or lazily if y is a Dask array."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import is_dask_array

from ..arrays import checks
from ..arrays.backend import Array, Backend, common_backend, to_host
from ..arrays.masks import split_mask
from ..result import Result
from .batch import Job
from .frames import Frames, check_frames, check_mask
from .prediction import with_sources
from .progress import Monitor, Progress
from .readings import BLOCK_READINGS, add_notes, notes_on_mask, screen


def check_readings(name: str, y: Any, valid: Any) -> tuple[Array, Any]:
    """y as a plain array, and `valid` with the readings that y masks set to False."""
    if is_dask_array(y):
        from .distributed import split_mask_lazily

        y, mask = split_mask_lazily(y)
    else:
        y, mask = split_mask(y)
        y = checks.numeric(name, y)
    return y, exclude_readings(valid, mask)


def exclude_readings(valid: Any, mask: Any) -> Any:
    """`valid`, and False wherever `mask` is True. Either may be None."""
    if mask is None:
        return valid
    if valid is None:
        return ~mask
    if not (is_dask_array(valid) and valid.dtype == bool):
        valid = to_host(check_mask("valid", valid, "reading"))
    try:
        np.broadcast_shapes(valid.shape, mask.shape)
    except ValueError:
        shapes = f"{valid.shape}, which does not broadcast to {mask.shape}"
        raise ValueError(f"valid has shape {shapes}") from None
    return ~mask & valid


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
    if is_dask_array(y):
        from .distributed import compute_frames, solve_lazily

        def read(start: int, stop: int) -> Frames:
            return screen(job.request, compute_frames(frames.between(start, stop)))[0]

        if callback is not None or progress:
            raise ValueError("callback and progress do not work with a Dask array; use Dask's own")
        job.calibrate(read, frames.y.shape[0])
        return solve_lazily(job, frames, batch, tuple(y.shape))
    home = common_backend(job.request.operator._stored, y)
    if frames.y.shape[1] > BLOCK_READINGS and not job.is_tiled(home.solver):
        job.require_memory(home.solver)  # screening then copies a whole signal
    given, (frames, notes) = frames.valid, screen(job.request, frames)
    job.calibrate(frames.between, frames.y.shape[0])
    if callback is not None and home.solver is not home:
        callback = convert_estimates(home, callback)
    with Monitor(callback, progress, frames.y.shape[0]) as monitor, home.solver.scope():
        result = add_notes(job.solve(frames, batch, monitor), notes)
        result = add_notes(result, notes_on_mask(given, result))
        if home.solver is not home:
            result = replace(result, x=home.array(result.x))
    if not batch and result.status == "invalid":
        raise ValueError(f"y cannot be used: {result.message}")
    return with_sources(result, job, frames, tuple(y.shape))


def convert_estimates(
    home: Backend, callback: Callable[[Progress], object]
) -> Callable[[Progress], object]:
    return lambda progress: callback(replace(progress, x=home.array(progress.x)))
