"""The contract of an instrument, which its library call and its command share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from .. import tuning
from ..arrays import checks
from ..arrays.backend import HOST, Array, Backend, backend_of, numpy_dtype, select
from ..files.stack import FEW
from ..problem.frame_set import FrameSet
from ..result import Result, joined, warn_of_failures
from ..runtime.batch import Job
from ..runtime.dispatch import check_readings, convert_estimates, dispatch
from ..runtime.frame_stream import FrameReader, RawFrames
from ..runtime.frames import Frames
from ..runtime.memory import share_memory
from ..runtime.progress import Monitor
from ..runtime.request import Request

# The options of `solve` that every instrument takes: those passed to `dispatch`, and its settings.
PER_CALL = ("x0", "support", "callback", "progress")
SETTINGS = (
    *("k", "prior", "method", "signal", "basis", "tol", "max_iter", "seed"),
    *("detector", "sequence", "device", "max_memory"),
)
CHOSEN = "chosen by prediction"  # in the settings, in place of a prior
MAX_CHANNELS = 4  # colour with alpha


class Prepared(NamedTuple):
    """Consecutive signals that share an operator, as a problem for the solver."""

    request: Request  # the operator, the prior, and what the detector is to fit
    frames: Frames  # the readings, shape (signals, m), and the arrays that go with them
    notes: Any = None  # whatever `finish` needs to know


class Instrument(Job, ABC):
    """Turns raw frames into a problem, and its solution into a result in the user's terms.

    `self.request` describes one signal as the user sees it: its operator has the shapes of the raw
    frames and of `Result.x`. A subclass defines `prepare`. It may also override `finish`, and
    `predict`, `draw`, `calibrate`, `settings` and `fitted_shapes` of `Job`. Batches, resuming,
    devices and Dask need nothing more.
    """

    @abstractmethod
    def prepare(self, frames: Frames) -> Iterator[Prepared]:
        """The problems for a chunk of raw frames. In order, they cover all of its signals."""

    def finish(self, prepared: Prepared, solution: Result) -> Result:
        """The result in the user's frame and units. Both results have one batch axis."""
        return solution

    def solve(self, frames: Frames, batch: tuple[int, ...], monitor: Monitor) -> Result:
        if frames.y.shape[0] == 0:
            return replace(super().solve(frames, batch, monitor), settings=self.settings())
        parts = []
        for prepared in self.prepare(frames):
            A, job = prepared.request.operator, Job(prepared.request, self.device, self.max_memory)
            monitor.view = A._geometry.view(A.in_shape)
            solution = job.solve(prepared.frames, (prepared.frames.y.shape[0],), monitor)
            parts.append(self.finish(prepared, solution))
        return replace(joined(parts, batch), settings=self.settings())


def refuse_colour(name: str, shape: tuple[int, ...]) -> None:
    """Raise if an array that should end in (H, W) looks like (H, W, channels)."""
    if len(shape) > 2 and shape[-1] <= MAX_CHANNELS and min(shape[-3:-1]) >= FEW:
        raise ValueError(
            f"{name} has shape {shape}, like a colour image; choose a channel, as in "
            f"{name}[..., {min(1, shape[-1] - 1)}]. If the last axis counts frames, move it to the "
            "front with moveaxis"
        )


class Call:
    """The arguments of an instrument's library function, such as `hologram`.

    `own` names the options that it takes beyond PER_CALL, SETTINGS and `valid`.
    """

    def __init__(
        self, name: str, frames: Array, options: dict[str, Any], own: Collection[str] = ()
    ) -> None:
        if unknown := sorted(options.keys() - {"valid", *PER_CALL, *SETTINGS, *own}):
            raise TypeError(f"{name} takes no {unknown[0]!r}; for that use solve with an operator")
        self.frames, self.valid = check_readings("frames", frames, options.get("valid"))
        self.shape: tuple[int, ...] = tuple(self.frames.shape)
        self.dtype: np.dtype[Any] = numpy_dtype(self.frames)
        self.settings = {key: options[key] for key in (*SETTINGS, *own) if key in options}
        self._per_call = {key: options[key] for key in PER_CALL if key in options}

    def run(self, instrument: Instrument) -> Result:
        result = dispatch(instrument, self.frames, self.valid, **self._per_call)
        warn_of_failures(result, stacklevel=4)
        return result


class Snapshots(Protocol):
    """Where a long solve keeps its state, as arrays by name."""

    def is_due(self) -> bool: ...
    def save_state(self, arrays: dict[str, Any]) -> None: ...
    def load_state(self) -> dict[str, np.ndarray] | None: ...


class SeriesInstrument(ABC):
    """An instrument whose one signal has a long series of frames, which are read block by block.

    A subclass defines `solve` and `draw`. Its result has the object's "pixel" in `fitted`.
    """

    def __init__(
        self, raw: RawFrames, request: Request, device: str | None, max_memory: int | None
    ) -> None:
        self.raw, self.request, self.device, self.home = (
            raw,
            request,
            device,
            backend_of(raw.frames),
        )
        self.max_memory = None if max_memory is None else checks.whole("max_memory", max_memory, 1)

    def settings(self) -> dict[str, Any]:
        """What `Result.settings` holds. A run is resumed only if these are unchanged."""
        return self.request.settings()

    @abstractmethod
    def solve(self, backend: Backend, monitor: Monitor, snapshots: Snapshots | None) -> Result:
        """It goes on from the state in `snapshots`, if there is one."""

    @abstractmethod
    def draw(self, result: Result) -> Any:
        """A Matplotlib figure."""

    def run(
        self, callback: Any = None, progress: bool = False, snapshots: Snapshots | None = None
    ) -> Result:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}")
        small = self.raw.shape[0] * self.raw.pixels * 4 < tuning.Budget.gpu_bytes
        stays = self.device == "auto" and small and self.home.solver is HOST
        backend = select("cpu" if stays else self.device, self.home)
        callback = callback and convert_estimates(self.home, callback)
        with Monitor(callback, progress) as monitor, backend.scope(), np.errstate(all="ignore"):
            return self.solve(backend, monitor, snapshots)

    def open_frames(self, backend: Backend) -> tuple[FrameReader, FrameSet, int]:
        """Survey the frames. Also returns how many of their fields a mini-batch may hold."""
        count, pixels, request = self.raw.shape[0], self.raw.pixels, self.request
        shares = share_memory(backend, self.max_memory, pixels)
        reader = FrameReader(self.raw, backend, request.detector, request.measured, shares.scratch)
        if 2 * count > shares.frames:
            frames = FrameSet(backend, reader.amplitudes, np.arange(count), pixels, shares.frames)
        else:  # there is room for a second copy, which spares reading any frame again
            frames = FrameSet.held(
                backend, reader.amplitudes(np.arange(count)), shares.frames - count
            )
        return reader, frames, shares.fields

    def raw_readings(self, reader: FrameReader, intensities: Callable[[slice], Array]) -> Array:
        """For `Result.predict`, given the intensities of any block of frames."""
        backend, whole = reader.backend, (slice(0, size) for size in self.raw.shape[1:])
        with backend.scope():
            out, window = backend.full(self.raw.shape, 0, np.float32), tuple(whole)
            for block in reader.blocks(np.arange(self.raw.shape[0])):
                out = backend.written(
                    out, (block, *window), reader.restore(intensities(block), block)
                )
            return self.home.array(out)


def check_series_options(
    name: str, options: dict[str, Any], own: Collection[str] = ()
) -> tuple[dict[str, Any], Any, dict[str, Any]]:
    """The settings of a `SeriesInstrument`, `valid`, and the arguments of its `run`."""
    settings = {*SETTINGS, "measured", *own} - {"method", "sequence"}
    if unknown := sorted(options.keys() - {"valid", "callback", "progress", *settings}):
        raise TypeError(f"{name} takes no {unknown[0]!r}")
    per_call: dict[str, Any] = {
        key: options[key] for key in ("callback", "progress") if key in options
    }
    return {key: options[key] for key in settings if key in options}, options.get("valid"), per_call
