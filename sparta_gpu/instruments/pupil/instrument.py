"""Stacks of a point: from raw frames to a fit, and from that to the user's terms."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ...arrays.backend import Backend, backend_of, to_host
from ...problem.detector.response import FIT
from ...result import COLUMNS, Columns, Result, WithReadings, shaped
from ...runtime.batch import Job
from ...runtime.chunk import INVALID
from ...runtime.frames import Frames
from ...runtime.progress import Monitor
from ...runtime.readings import NOTE
from ...runtime.request import Request
from ...runtime.threads import one_blas_thread
from ...solvers.loop import Run, StopReason
from ...verdict.criteria import SUCCESSES, Status
from .. import zernike
from .figure import draw_stack
from .fitting import Observer
from .judgement import NO_POINT, judge, measures, notes_on_fit
from .model import DARK
from .plan import solve_window
from .setup import Setup
from .window import find_point

CUT_SHORT: dict[StopReason | None, tuple[Status, str]] = {
    StopReason.STOPPED: (Status.STOPPED, "Stopped by the callback."),
    StopReason.OUT_OF_ITERATIONS: (
        Status.MAX_ITER,
        "Not finished: the limit on iterations was reached. Raise max_iter.",
    ),
}


class PointImages(Job):
    """Each stack of a batch has its own window, and so is fitted on its own."""

    keeps_readings = True

    def __init__(
        self,
        request: Request,
        setup: Setup,
        device: str | None = None,
        max_memory: int | None = None,
    ) -> None:
        super().__init__(request, device, max_memory)
        self.setup, self.shape = setup, request.operator.out_shape

    def settings(self) -> dict[str, Any]:
        setup = self.setup
        own = {"index": setup.index, "defocus": setup.defocus.tolist()}
        return super().settings() | asdict(setup.lens) | own

    def fitted_shapes(self) -> dict[str, tuple[int, ...]]:
        single: dict[str, tuple[int, ...]] = dict.fromkeys(
            ("strehl", "focus", "blur", "dark", "held_out"), ()
        )
        terms = dict.fromkeys(("zernike", "zernike_error"), (zernike.TERMS,))
        return single | terms | {"position": (2,), "exposure": self.shape[:1]}

    def solve(self, frames: Frames, batch: tuple[int, ...], monitor: Monitor) -> Result:
        home, count, signal = (
            backend_of(frames.y),
            frames.y.shape[0],
            self.request.operator.in_shape,
        )
        backend, columns = self.backend_for(home, 1), Columns({name: [] for name in COLUMNS})
        x, readings = (
            np.zeros((count, *signal), np.complex64),
            np.zeros((count, *self.shape), np.float32),
        )
        for i in range(count):
            # The matrices are small, and BLAS's idle threads would spin against the FFTs'.
            with backend.scope(), np.errstate(all="ignore"), one_blas_thread():
                row = self._solve_one(backend, frames.between(i, i + 1), monitor, x[i], readings[i])
            for name, value in row.items():
                columns[name].append(value)
            monitor.finished(1)
        where = {"device": backend.name, "kernels": backend.kernels.name}
        result = shaped(
            home.array(x.reshape(*batch, *signal)),
            columns,
            batch,
            **where,
            settings=self.settings(),
        )
        return WithReadings(
            **vars(result), readings=home.array(readings.reshape(count, math.prod(self.shape)))
        )

    def _intensities(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        """Of one stack, less any dark level that was given; and which of them can be used."""
        y, camera = to_host(frames.y).reshape(self.shape).astype(np.float32), self.setup.camera
        valid = np.isfinite(y) & (y < (camera.saturation or np.inf))
        for marks, wanted in ((frames.valid, True), (frames.clipped, False)):
            if marks is not None:
                valid &= to_host(marks).reshape(self.shape) == wanted
        y = np.where(valid, y - self._dark(), np.float32(0))
        return y * np.abs(y) if self.request.measured == "amplitude" else y, valid

    def _dark(self) -> np.ndarray:
        dark = self.setup.camera.dark
        return np.reshape(0 if dark in (None, FIT) else dark, (-1, 1, 1)).astype(np.float32)

    def _solve_one(
        self,
        backend: Backend,
        frames: Frames,
        monitor: Monitor,
        x: np.ndarray,
        readings: np.ndarray,
    ) -> dict[str, Any]:
        """The columns of its result. `x` and `readings` are filled in."""
        (stack, valid), run = self._intensities(frames), Run(1, self.request.max_iter, monitor)
        fitted = {name: np.full(shape, np.nan) for name, shape in self.fitted_shapes().items()}
        status, message, residual, terms = Status.INVALID, INVALID.message, math.nan, 0
        if valid.any() and (window := find_point(stack, valid, self.setup)) is None:
            status, message = Status.UNDERDETERMINED, NO_POINT
        elif valid.any() and window is not None:
            observer, trials = Observer(run, self.shape[1:]), Run(1, None, monitor.counting_only())
            solution = solve_window(backend, self.setup, window, self.request, observer, trials)
            fit, fitted = solution.fit, measures(solution, window)
            status, message = CUT_SHORT.get(run.cut_short) or judge(solution, fitted, window)
            message = NOTE.join([message, *notes_on_fit(solution, window)])
            residual = fit.data.residual(fit.images)
            terms = int(np.count_nonzero(fitted["zernike"][zernike.DEFOCUS + 1 :]))
            x[:], readings[:] = fit.model.pupil(fit.estimate, self.shape[1:]), fitted["dark"]
            light = to_host(fit.images.light) + fit.estimate.parameters[DARK]
            readings[:, window.box[0], window.box[1]] = window.dark + window.unit * light
            if self.request.measured == "amplitude":
                np.sqrt(np.maximum(readings, 0), out=readings)
            np.minimum(
                readings + self._dark(), self.setup.camera.saturation or np.inf, out=readings
            )
        return {
            "success": status in SUCCESSES,
            "status": status.value,
            "message": message,
            "residual": residual,
            "iterations": len(run.histories[0]),
            "k": terms,
            "history": np.array(run.histories[0]),
            "fitted": fitted,
        }

    def draw(self, frames: Frames, result: Result) -> Any:
        stack, valid = self._intensities(frames)
        return draw_stack(np.where(valid, stack, np.nan), self.setup, result)
