"""Frames under a lamp array: from raw frames to a problem, and back to the user's terms."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from ... import tuning
from ...arrays.backend import Backend, to_host
from ...operators.lamps import LampArray
from ...problem.frame_set import FrameSet
from ...result import Result
from ...runtime.frame_stream import FrameReader, NoLight, RawFrames
from ...runtime.progress import Monitor
from ...solvers.loop import Run
from ...verdict.criteria import SUCCESSES
from .. import zernike
from ..lens import Lens
from ..series.axes import neighbours
from ..series.gauge import clear_value
from ..series.instrument import (
    ANY_SHAPE,
    SeriesInstrument,
    Snapshots,
    all_frames,
    check_series_request,
)
from ..series.stages import Solution
from . import plan
from .bright_field import bright_lamps, calibrate
from .directions import Placement
from .figure import draw_lamps
from .fit import NEIGHBOURS, Data, LampFit, grid_for
from .judgement import Shares, judge, notes_on_array, synthetic_aperture
from .tiling import Lead, solve_in_tiles, tile_side


class FourierPtychography(SeriesInstrument):
    def __init__(
        self,
        raw: RawFrames,
        sines: np.ndarray,
        lens: Lens,
        *,
        device: str | None = None,
        max_memory: int | None = None,
        **settings: Any,
    ) -> None:
        """The directions and the lens have been checked."""
        A = LampArray(ANY_SHAPE, raw.shape[1:], np.ones((1, 1), "c8"), 0 * sines, sines[:, 0])
        super().__init__(raw, check_series_request(A, settings), device, max_memory)
        self.sines, self.lens = sines, lens
        self.lead: Lead | None = None  # for a tile, what another has found

    @property
    def grid(self) -> tuple[int, ...]:
        return grid_for(self.raw.shape[1:], self.lens)

    def settings(self) -> dict[str, Any]:
        return super().settings() | asdict(self.lens)

    def solve(self, backend: Backend, monitor: Monitor, snapshots: Snapshots | None) -> Result:
        stored = snapshots.load_state() if snapshots else None
        if (side := tile_side(self, backend, snapshots, stored)) is not None:
            return solve_in_tiles(self, side, monitor, snapshots)
        return self.solve_whole(backend, monitor, snapshots, stored)

    def solve_whole(
        self,
        backend: Backend,
        monitor: Monitor,
        snapshots: Snapshots | None = None,
        stored: dict[str, np.ndarray] | None = None,
    ) -> Result:
        monitor.describe("reading")
        reader, frames, max_batch = self.open_frames(backend)
        data, together = self._data(reader, frames, max_batch)
        found, shape = calibrate(data, self.lead and self.lead.waves), None
        if self.lead is not None:
            found, shape = (
                found._replace(na=self.lead.na),
                self.lead.upsampling * np.array(self.grid),
            )
        monitor.describe("recovering")
        run = Run(1, self.request.max_iter, monitor)

        def watched(fit: LampFit) -> LampFit:
            monitor.view = fit.view
            return fit

        solution = self.complete(
            *(run, snapshots, stored),
            begin=lambda: plan.begin(
                watched(LampFit.blank(data, found.sines, found.na, shape)), found.waves, run
            ),
            restore=lambda arrays: watched(LampFit.restore(data, arrays)),
        )
        is_disordered = not together or found.misplaced > tuning.Lamps.misplaced
        return self._finish(reader, solution, run, is_disordered)

    def _data(self, reader: FrameReader, frames: FrameSet, max_batch: int) -> tuple[Data, bool]:
        """Without the frames of dead lamps; and whether the brightest lamps lie together."""
        totals, exposures = np.nan_to_num(reader.totals), reader.levels("exposure", slice(None), 1)
        light = totals / (exposures := exposures.ravel().astype(float))
        # At the edge of the bright field a lamp has dark neighbours too, and a dead one has none.
        darkest = np.min(light[neighbours(self.sines, NEIGHBOURS)[:, 1:]], axis=1)
        used = np.flatnonzero(light > tuning.Scans.blank * darkest)
        if len(used) < tuning.Scans.min_frames:
            raise NoLight(f"only {len(used)} of the {len(totals)} frames hold any light")
        sines, camera = self.sines[used], self.request.detector
        bright, together = bright_lamps(light[used], sines, self.lens.na)
        data = Data(
            request=self.request,
            frames=plan.hide_quadrants(
                frames.select(used), self.raw.shape[1:], self.grid, sines, self.request.seed
            ),
            exposures=exposures[used] / exposures[used][bright].mean(),
            totals=totals[used],
            photon=reader.photon if camera and camera.photons else 0.0,
            max_batch=max_batch,
            lens=self.lens,
            frame=self.raw.shape[1:],
            grid=self.grid,
            sines=sines,
            bright=bright,
        )
        return data, together

    def _finish(
        self, reader: FrameReader, solution: Solution, run: Run, is_disordered: bool
    ) -> Result:
        fit, shares, count = solution.fit, Shares.of(solution), len(self.sines)
        (status, message), A = judge(solution, shares, is_disordered), fit.operator
        placement = Placement.between(fit.data.sines, fit.sines)
        notes = notes_on_array(fit, shares, placement) if status in SUCCESSES else []
        x, (pupil, peak, waves) = to_host(fit.x)[fit.view], self._pupil(fit)
        if status in SUCCESSES and (largest := zernike.describe_largest(waves)):
            message += f" The largest aberrations, in waves RMS, are {largest}."
        clear, upsampling = clear_value(x[::2, ::2].ravel()), A.in_shape[0] // A.frame[0]
        level = reader.unit * abs(clear * peak * upsampling) ** 2
        gains, darks = (all_frames(fit, count, v, np.nan) for v in (A.gains, fit.state.darks))
        fitted = {
            "pupil": pupil,
            "zernike": waves,
            "sines": (sines := placement.apply(self.sines)),
            "orientation": placement.matrix,
            "pixel": self.lens.pixels / upsampling,
            "na": fit.na,
            "resolution": self.lens.wavelength / (2 * synthetic_aperture(fit, shares)),
            "exposure": gains**2 * level,
            "dark": darks * reader.unit,
            "held_out": shares.unexplained,
        }
        result = self.result(
            reader, fit, run, status, [message, *notes], x=x / clear, k=x.size, fitted=fitted
        )
        sines[fit.data.frames.numbers], place = fit.sines, A.backend.array
        gains, darks = (
            place(np.nan_to_num(v, nan=n), np.float32) for v, n in ((gains, 1), (darks, 0))
        )
        shifts = np.rint(-sines * self.lens.bins(fit.data.grid))
        shifts[fit.data.frames.numbers] = A.shifts
        whole = A._with_parameters(shifts=shifts, gains=gains)
        return self.predicting(
            result, reader, fit.model._replace(operator=whole, darks=darks), fit.batch
        )

    def _pupil(self, fit: LampFit) -> tuple[np.ndarray, float, np.ndarray]:
        """On the centred spectrum of a frame; what it was divided by; and its Zernike terms."""
        from scipy.ndimage import map_coordinates

        window, frame, grid = np.nan_to_num(to_host(fit.operator.pupil)), fit.data.frame, self.grid
        places = [
            (np.arange(n) - n // 2) * wide / n + size // 2
            for n, wide, size in zip(frame, grid, window.shape, strict=True)
        ]
        pupil = map_coordinates(window, np.meshgrid(*places, indexing="ij"), order=1)
        down, across = self.lens.pupil_grid(grid, window.shape)
        inside = np.hypot(down, across) <= 1
        step = np.s_[:: math.ceil(len(window) / tuning.Lamps.zernike_samples)]
        terms = zernike.basis(down[step, step], across[step, step])
        waves = zernike.fit_wrapped((window * inside)[step, step], terms)
        peak = float(np.quantile(np.abs(window[inside]), 0.9))
        pupil, waves[0] = pupil * np.exp(-2j * np.pi * waves[0]) / peak, 0
        return pupil.astype(np.complex64), peak, waves

    def draw(self, result: Result) -> Any:
        return draw_lamps(result)
