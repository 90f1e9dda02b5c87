"""Cutting a batch into chunks that fit, on the device that was asked for."""

from ..arrays.backend import Array, Backend, common_backend, select
from ..result import PER_SIGNAL, Columns, Result, shaped
from .chunk import solve_chunk
from .memory import bytes_per_signal, chunk_size, size_text
from .progress import Monitor
from .request import Frames, Request


def solve_frames(
    request: Request,
    frames: Frames,
    batch: tuple[int, ...],
    device: str | None,
    max_memory: int | None,
    monitor: Monitor,
) -> Result:
    """Solve checked frames chunk by chunk, and bring the estimates home."""
    home = common_backend(request.operator._stored, frames.y)
    backend, count = select(device, home), frames.y.shape[0]
    shape = request.operator.in_shape
    estimates: list[Array] = []
    columns: Columns = {name: [] for name in PER_SIGNAL}
    with backend.scope():
        size, done = chunk_size(request, backend, count, max_memory), 0
        while done < count:
            stop = min(count, done + size)
            try:
                x, part = solve_chunk(request, backend, frames.between(done, stop), monitor)
            except MemoryError as error:  # CuPy's OutOfMemoryError is one too
                size = _smaller_chunk(stop - done, request, backend, error)
                continue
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


def _smaller_chunk(size: int, request: Request, backend: Backend, error: MemoryError) -> int:
    if size > 1:
        return size // 2
    raise MemoryError(
        f"{backend.name} ran out of memory on a single signal, which needs about "
        f"{size_text(bytes_per_signal(request))} beside A; use single precision, a smaller "
        "problem or another device"
    ) from error
