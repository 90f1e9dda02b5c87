"""Cutting a batch into chunks that fit, on the device that was asked for."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from sparta_kernels.cpu.warm_up import compiling

from ..arrays import checks
from ..arrays.backend import Array, Backend, backend_of, common_backend, select
from ..arrays.cufft import plans_within
from ..arrays.out_of_memory import is_out_of_memory
from ..operators.fourier import Fourier
from ..operators.protocol import runnable
from ..problem.model.stack import UnevenGains
from ..result import COLUMNS, Columns, Result, draw_alone, shaped
from .chunk import solve_chunk
from .frames import Frames, check_support
from .memory import bytes_per_signal, chunk_size, size_text
from .parts import Solved, count_parts, solve_in_parts
from .placement import choose_device
from .progress import Monitor
from .request import SIGNALS, Request
from .sequence import Sequence


class Job:
    """What every chunk shares, A above all. To Dask it is one value, held once per worker."""

    keeps_readings = False  # whether `solve` returns `WithReadings`, in place of `predict`
    # For a job that cuts a signal into tiles: where it keeps its state, and a cluster's address.
    snapshots: Any = None
    scheduler: str | None = None

    def __init__(
        self, request: Request, device: str | None = None, max_memory: int | None = None
    ) -> None:
        self.request, self.device = request, device
        self.max_memory = None if max_memory is None else checks.whole("max_memory", max_memory, 1)

    def fitted_shapes(self) -> dict[str, tuple[int, ...]]:
        """What `Result.fitted` holds for one signal."""
        return self.request.fitted_shapes()

    def settings(self) -> dict[str, Any]:
        """What `Result.settings` holds. A run is resumed only if these are unchanged."""
        return self.request.settings()

    def calibrate(self, read: Callable[[int, int], Frames], count: int) -> list[str]:
        """Determine what all `count` signals share, once, before the batch is cut into chunks.

        `read(start, stop)` gives their frames. Returns remarks for the command line to print.
        """
        return []

    def predict(self, x: Array, fitted: dict[str, Any], offset: Array | None) -> Array:
        """The readings of the estimates x, shape (signals, m). `offset` is as in `Frames`."""
        backend = backend_of(x)
        field = backend.xp.reshape(
            runnable(self.request.operator, backend).forward(x),
            (x.shape[0], math.prod(self.request.operator.out_shape)),
        )
        field = field if offset is None else field + backend.array(offset, self.request.field_dtype)
        return self.request.read_out(field, fitted)

    def draw(self, frames: Frames, result: Result) -> Any:
        """A Matplotlib figure of the first signal. Both arguments have one batch axis."""
        return draw_alone(result, 0)

    def backend_for(self, home: Backend, count: int) -> Backend:
        """Where `count` signals are solved, if their readings are on `home`."""
        return select(choose_device(self.request, self.device, home, count, self.max_memory), home)

    def is_tiled(self, home: Backend) -> bool:
        """Whether a signal is too large to be solved in one piece, and is cut into tiles."""
        return False

    def require_memory(self, home: Backend) -> None:
        """Raise MemoryError if not even one signal fits. `home` is where the readings are."""
        with (backend := self.backend_for(home, 1)).scope():
            chunk_size(self.request, backend, 1, self.max_memory, home)

    def solve(self, frames: Frames, batch: tuple[int, ...], monitor: Monitor) -> Result:
        if not self.request.sequence or frames.y.shape[0] == 0:
            return solve_frames(self, frames, batch, monitor)
        free_phase = frames.offset is None and SIGNALS[self.request.signal].free_phase
        return Sequence(partial(solve_frames, self), frames, monitor).result(batch, free_phase)


def solve_frames(job: Job, frames: Frames, batch: tuple[int, ...], monitor: Monitor) -> Result:
    """Solve checked frames chunk by chunk, and return the estimates on the caller's device."""
    request, max_memory = job.request, job.max_memory
    home = common_backend(request.operator._stored, frames.y).solver
    count = frames.y.shape[0]
    backend = job.backend_for(home, count)
    request = request if backend.has_double else request.in_single_precision()
    shape = request.operator.in_shape
    if frames.support is not None:
        check_support(request, frames.support)
    estimates: list[Array] = []
    columns: Columns = {name: [] for name in COLUMNS}
    # The search for plain Fourier data is chaotic: a seed fixes it only under one rounding.
    is_strict = max_memory is not None or isinstance(request.operator, Fourier)
    with backend.scope(), plans_within(max_memory), compiling(is_strict):
        size, done = chunk_size(request, backend, count, max_memory, home), 0
        A = runnable(request.operator, backend)
        local = request if A is request.operator else replace(request, operator=A)
        if frames.support is not None and frames.support.shape[0] > 1:
            size = 1  # a support is part of the model, which a chunk shares

        def solve(start: int, stop: int, monitor: Monitor) -> Solved:
            own, chunk = local.of_signals(list(range(start, stop))), frames.between(start, stop)
            try:
                return solve_chunk(own, backend, chunk, monitor, max_memory)
            except UnevenGains as error:
                raise UnevenGains([start + i for i in error.args[0]]) from None

        while done < count:
            stop = min(count, done + size)
            try:
                if (parts := count_parts(request, backend, stop - done, monitor)) > 1:
                    solved = solve_in_parts(solve, done, stop, monitor.side_by_side(parts))
                else:
                    solved = [solve(done, stop, monitor)]
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                size, solved = _smaller_chunk(stop - done, request, backend, error), []
            if not solved:  # only now has the traceback let go of the chunk's arrays
                backend.release()
                continue
            while solved:
                x, part = solved.pop(0)
                with home.scope():
                    estimates.append(home.array(x))
                for name, values in part.items():
                    columns[name] += values
            monitor.finished(stop - done)
            done = stop
    with home.scope():
        estimates = estimates or [home.full((0, *shape), 0, request.dtype)]
        x = estimates[0] if len(estimates) == 1 else home.xp.concat(estimates)
        x = home.xp.reshape(x, (*batch, *shape))
    where = {"device": backend.name, "kernels": backend.kernels.name}
    return shaped(x, columns, batch, **where, settings=request.settings())


def _smaller_chunk(size: int, request: Request, backend: Backend, error: Exception) -> int:
    if size > 1:
        return size // 2
    raise MemoryError(
        f"{backend.name} ran out of memory on a single signal, which needs about "
        f"{size_text(bytes_per_signal(request))} beside A; use single precision, a smaller "
        "problem or another device"
    ) from error
