"""The contract of an instrument whose frames are read block by block."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np

from sparta_kernels.cpu.warm_up import compiling

from ... import tuning
from ...arrays import checks
from ...arrays.backend import HOST, Array, Backend, select, to_host
from ...arrays.cufft import plans_within
from ...operators.protocol import Operator
from ...problem.frame_set import FrameSet
from ...problem.priors.penalties import Unpenalised
from ...result import Result, attach, describe_places
from ...runtime.dispatch import convert_estimates
from ...runtime.frame_stream import FrameReader, RawFrames, sliceable
from ...runtime.memory import share_memory
from ...runtime.progress import Monitor
from ...runtime.readings import NOTE
from ...runtime.request import Request, check_request
from ...solvers.loop import Run, StopReason
from ...verdict.criteria import SUCCESSES, Status
from ..base import MIN_SIDE, SETTINGS, refuse_colour
from . import stages
from .fit import FrameModel, SeriesFit

ANY_SHAPE = 1 << 20, 1 << 20  # stands for the object's, which is decided later
MAX_LISTED = 8  # frames in a note
CUT_SHORT = {
    StopReason.STOPPED: (Status.STOPPED, "Stopped by the callback."),
    StopReason.OUT_OF_ITERATIONS: (
        Status.MAX_ITER,
        "Not finished: the limit on passes over the frames was reached. Raise max_iter.",
    ),
    StopReason.DIVERGED: (Status.DIVERGED, "Not recovered: the iteration diverged."),
}


class Snapshots(Protocol):
    """Where a long solve keeps its state, as arrays by name, and the results of its tiles."""

    def is_due(self) -> bool: ...
    def save_state(self, arrays: dict[str, Any]) -> None: ...
    def load_state(self) -> dict[str, np.ndarray] | None: ...
    def has(self, index: int) -> bool: ...
    def save(self, index: int, result: Result) -> None: ...
    def load(self, index: int) -> Result: ...


class SeriesInstrument(ABC):
    """An instrument whose one signal has a long series of frames, which are read block by block.

    A subclass defines `solve` and `draw`. Its result has the object's "pixel" in `fitted`.
    """

    scheduler: str | None = None  # the address of a Dask cluster, which then solves it in tiles
    predicts = True  # whether `Result.predict` has to work, for which tiles must be kept

    def __init__(
        self, raw: RawFrames, request: Request, device: str | None, max_memory: int | None
    ) -> None:
        self.raw, self.request, self.device = raw, request, device
        self.max_memory = None if max_memory is None else checks.whole("max_memory", max_memory, 1)

    @property
    def home(self) -> Backend:
        return self.raw.home

    @property
    def grid(self) -> tuple[int, ...]:
        """On which a frame's field is computed. It may have more rows and columns than a frame."""
        return self.raw.shape[1:]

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
        stays = self.scheduler or (self.device == "auto" and small and self.home.solver is HOST)
        callback = callback and convert_estimates(self.home, callback)
        backend = select("cpu" if stays else self.device, self.home)
        with Monitor(callback, progress) as monitor, solving_on(backend, self.max_memory):
            return self.solve(backend, monitor, snapshots)

    def open_frames(self, backend: Backend) -> tuple[FrameReader, FrameSet, int]:
        """Survey the frames. Also returns how many of their fields a mini-batch may hold."""
        count, pixels, request = self.raw.shape[0], math.prod(self.grid), self.request
        shares = share_memory(backend, self.max_memory, pixels)
        reader = FrameReader(self.raw, backend, request.detector, request.measured, shares.scratch)
        read, numbers = partial(reader.amplitudes, self.grid), np.arange(count)
        if 2 * count > shares.frames:
            frames = FrameSet(backend, read, numbers, pixels, shares.frames)
        else:  # there is room for a second copy, which spares reading any frame again
            frames = FrameSet.held(backend, read(numbers), shares.frames - count)
        return reader, frames, shares.fields

    def complete(
        self,
        run: Run,
        snapshots: Snapshots | None,
        stored: dict[str, np.ndarray] | None,
        begin: Callable[[], stages.Stage],
        restore: Callable[[dict[str, np.ndarray]], SeriesFit],
    ) -> stages.Solution:
        """Solve from `begin()`; or from a `stored` snapshot, whose fit `restore` rebuilds."""
        if stored is not None:
            stage, run.histories[0] = stages.unpack(stored, restore(stored))
        else:
            stage = begin()

        def keep(stage: stages.Stage) -> None:
            if snapshots is not None and snapshots.is_due():
                latest = float(stage.fit.state.residual[0])  # not in the history yet
                snapshots.save_state(stages.pack(stage, [*run.histories[0], latest]))

        solution = stages.complete(stage, run, keep)
        solution.fit.data.frames.release()
        return solution

    def result(
        self,
        reader: FrameReader,
        fit: SeriesFit,
        run: Run,
        status: Status,
        sentences: list[str],
        **parts: Any,
    ) -> Result:
        """`sentences` are the verdict and its notes, and `parts` are x, k and fitted.

        They may also be the `places` where tiles were solved, as (device, kernels).
        """
        backend = reader.backend
        used = np.isin(np.arange(self.raw.shape[0]), fit.data.frames.numbers)
        left_out = (
            f"No usable light shows in {listed(np.flatnonzero(~used))}, so they were left out."
        )
        notes = [*reader.notes, *sentences[1:], *[left_out] * (not used.all())]
        return Result(
            x=self.home.array(parts["x"].astype(np.complex64)),
            success=status in SUCCESSES,
            status=status.value,
            message=NOTE.join([sentences[0], *notes]),
            residual=float(fit.state.residual[0]),
            iterations=len(run.histories[0]),
            k=self.request.k or parts["k"],
            history=np.array(run.histories[0]),
            **describe_places(parts.get("places") or [(backend.name, backend.kernels.name)]),
            settings=self.settings(),
            fitted=parts["fitted"],
        )

    def predicting(
        self, result: Result, reader: FrameReader, model: FrameModel, size: int
    ) -> Result:
        """The result ready to predict and plot. `model` gives all frames, `size` at a time."""
        backend, shape = reader.backend, self.raw.shape
        xp, window = backend.xp, tuple(slice(0, side) for side in shape[1:])

        def predict(_: Result) -> Array:
            with backend.scope():
                out = backend.full(shape, 0, np.float32)
                for block in reader.blocks(np.arange(shape[0])):
                    light = xp.concat([part for _, part in model.predict(np.r_[block], size)])
                    readings = reader.restore(
                        xp.reshape(light, (-1, *self.grid))[(..., *window)], block
                    )
                    out = backend.written(out, (block, *window), readings)
                return self.home.array(out)

        return attach(result, predict, lambda result, _: self.draw(result))


@contextmanager
def solving_on(backend: Backend, max_memory: int | None) -> Iterator[Backend]:
    """Stochastic steps amplify rounding, so they wait for the compiled kernels."""
    with backend.scope(), np.errstate(all="ignore"), plans_within(max_memory), compiling():
        yield backend


def check_series(frames: Any, kind: str, places: str) -> Any:
    """The frames of "a scan" at its "positions", say, as something that can be sliced."""
    frames, fewest = sliceable("frames", frames), tuning.Scans.min_frames
    if len(shape := tuple(frames.shape)) != 3:
        raise ValueError(f"frames has shape {shape}; {kind} has shape ({places}, rows, columns)")
    refuse_colour("frames", shape)
    if shape[0] < fewest or min(shape[1:]) < MIN_SIDE:
        raise ValueError(
            f"frames has shape {shape}; {kind} needs at least {fewest} frames of "
            f"{MIN_SIDE}×{MIN_SIDE} pixels, and they go along the first axis"
        )
    return frames


def check_series_request(A: Operator, settings: dict[str, Any]) -> Request:
    """A `prior` of False means none, and so does a request without a prior, k or basis."""
    if settings.get("signal") not in (None, "complex", "phase"):
        raise ValueError(
            'the frames show a complex transmittance; signal must be "complex" or "phase"'
        )
    if getattr(settings.get("detector"), "blur", None):
        raise ValueError("a detector's blur is not supported for ptychography; leave it out")
    if not names_a_prior(settings) or settings.get("prior") is False:
        settings = settings | {"prior": Unpenalised()}
    return check_request(A, np.dtype(np.float32), **{"measured": "intensity"} | settings)


def names_a_prior(settings: dict[str, Any]) -> bool:
    return any(settings.get(name) is not None for name in ("prior", "k", "basis"))


def all_frames(fit: SeriesFit, count: int, values: Array, otherwise: float) -> np.ndarray:
    """Values of the frames that were used, spread over all `count` frames."""
    out = np.full(count, otherwise, float)
    out[fit.data.frames.numbers] = to_host(values)
    return out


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


def listed(numbers: np.ndarray) -> str:
    """As in "3 of the frames (counting from 0: 4, 17, 80)"."""
    shown = ", ".join(map(str, numbers[:MAX_LISTED])) + ", …" * (len(numbers) > MAX_LISTED)
    return f"{len(numbers)} of the frames (counting from 0: {shown})"
