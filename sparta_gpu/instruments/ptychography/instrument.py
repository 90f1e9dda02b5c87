"""A ptychographic scan: from raw frames to a problem, and from its solution to the user's terms."""

import math
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from ... import tuning
from ...arrays.backend import Backend, to_host
from ...operators.scan import Scan
from ...problem.detector.response import FIT
from ...problem.frame_set import FrameSet
from ...problem.priors.chosen import FixedVariation
from ...result import Result
from ...runtime.frame_stream import FrameReader, RawFrames
from ...runtime.progress import Monitor
from ...solvers.loop import Run
from ...verdict.criteria import SUCCESSES
from ..base import CHOSEN
from ..series.axes import neighbours
from ..series.fit import FrameModel
from ..series.gauge import tilt
from ..series.instrument import (
    ANY_SHAPE,
    SeriesInstrument,
    Snapshots,
    all_frames,
    check_series_request,
    names_a_prior,
)
from ..series.stages import Solution
from . import plan
from .figure import draw_scan
from .gauge import standard_form
from .geometry import Optics
from .judgement import judge, notes_on_scan
from .orientation import NEIGHBOURS
from .reconstruction import Data, Reconstruction, usual
from .resolution import half_period, ring_correlation
from .starts import centre_of, offsets_from
from .tiling import TiledScan
from .trials import Trials

CENTRED = 0.75  # pixels; a pattern's centre that is this near a usual place is taken to be there


class Ptychography(SeriesInstrument):
    def __init__(
        self,
        raw: RawFrames,
        positions: np.ndarray,
        optics: Optics | None,
        *,
        probe: np.ndarray | None = None,
        modes: int | None = None,
        resolution: bool = False,
        device: str | None = None,
        max_memory: int | None = None,
        **settings: Any,
    ) -> None:
        """The positions and the probe have been checked. A `prior` of False means none."""
        beam = np.empty((1, *raw.shape[1:]), np.complex64)
        A = Scan(ANY_SHAPE, beam, positions, positions[:, 0])
        request = check_series_request(A, settings)
        super().__init__(raw, request, device, max_memory)
        self.positions, self.optics, self.resolution = positions, optics, resolution
        self.given = plan.Given(probe, modes, request.prior if names_a_prior(settings) else None)

    def settings(self) -> dict[str, Any]:
        own = {"modes": self.given.modes, "probe_given": self.given.probes is not None}
        own |= {"prior": CHOSEN} if self.given.prior is None else {}  # type: ignore[dict-item]
        return super().settings() | own | (asdict(self.optics) if self.optics else {})

    def solve(self, backend: Backend, monitor: Monitor, snapshots: Snapshots | None) -> Result:
        monitor.describe("reading")
        reader, frames, max_batch = self.open_frames(backend)
        data, part = plan.hide_quadrants(self._data(reader, frames, max_batch), self.request.seed)
        run, trials = Run(1, self.request.max_iter, monitor), Trials(monitor.counting_only())

        stored = snapshots.load_state() if snapshots else None
        stage: Any = None
        if not stored:
            monitor.describe("finding the probe")
            stage = plan.choose(data, part, self.given, trials)
        tiled = TiledScan(self, data, monitor, snapshots)
        if lead := tiled.resume(stored, self.given.prior) if stored else tiled.begin(stage):
            solution = tiled.complete(lead, run)
        else:
            monitor.describe("recovering")
            begin = partial(plan.extend, stage, data, trials)
            restore = partial(Reconstruction.restore, data, self.given.prior)
            solution = self.complete(run, snapshots, stored, begin, restore)
        curves = None
        if self.resolution:
            monitor.describe("solving two half scans")
            resolved: Any = lead.stage.fit if lead else solution.fit
            curves = ring_correlation(resolved, trials)
        return self._finish(reader, solution, run, curves, tiled)

    def _data(self, reader: FrameReader, frames: FrameSet, max_batch: int) -> Data:
        """Without the frames that are blank, as when a shutter stayed closed."""
        totals, exposures = np.nan_to_num(reader.totals), reader.levels("exposure", slice(None), 1)
        passed = totals / exposures.ravel()
        around = np.quantile(passed[neighbours(self.positions, NEIGHBOURS)], 0.75, axis=1)
        used = np.flatnonzero(passed > tuning.Scans.blank * around)
        if len(used) < tuning.Scans.min_frames:
            raise ValueError(f"only {len(used)} of the {len(totals)} frames hold any light")
        exposures = exposures.ravel()[used].astype(float)
        camera, places = self.request.detector, self.positions[used]
        mean = reader.filled_mean()
        is_dim = reader.has_counts and usual(mean) < tuning.Scans.dim * reader.photon
        return Data(
            request=self.request,
            frames=frames.select(used),
            positions=places - places.mean(axis=0),
            exposures=exposures / exposures.mean(),
            totals=totals[used],
            mean=mean,
            optics=self.optics,
            photon=reader.photon if (camera and camera.photons) or is_dim else 0.0,
            max_batch=max_batch,
            pace=min(
                max(tuning.Scans.pace[0] * math.sqrt(reader.contrast), tuning.Scans.pace[1]), 1
            ),
        )

    def _finish(
        self, reader: FrameReader, solution: Solution, run: Run, curves: Any, tiled: TiledScan
    ) -> Result:
        one, (status, message) = solution.fit, judge(solution)
        (x, probes, lit), A, pixel = standard_form(one), one.scan, np.array(one.geometry.pixel)
        corners, count = self._all_corners(one), len(self.positions)
        notes = notes_on_scan(one, self.given.probes is not None) * (status in SUCCESSES)
        fitted: dict[str, Any] = {}
        if not one.geometry.is_near:
            centre, note = _pattern_centre(one.data.mean)
            probes, notes = probes * tilt(A.window, -centre / A.window), notes + [note] * bool(note)
            probes = probes / self.optics.fresnel_phase(A.window) if self.optics else probes
            fitted["center"] = centre
        fitted |= {
            "probe": (probes * math.sqrt(reader.unit)).astype(np.complex64),
            "positions": (corners + np.array(A.window) // 2) * pixel,
            "orientation": one.correction,
            "pixel": pixel,
            "lit": lit,
            "exposure": all_frames(one, count, A.gains, np.nan) ** 2,
            "background": to_host(one.state.background).reshape(A.frame) * reader.unit,
            "weight": one.prior.weight if isinstance(one.prior, FixedVariation) else 0.0,
            "held_out": solution.hidden.unexplained,
        }
        if curves is not None:
            fitted |= {"ring_correlation": curves, "resolution": half_period(curves) * pixel.mean()}
            size = fitted["resolution"]
            shown = self.optics.format_length(size) if self.optics else f"{size:.3g} pixels"
            message += f" Two half scans agree down to a half period of {shown}."
        if self.request.detector is not None and self.request.detector.dark == FIT:
            fitted["dark"] = all_frames(one, count, one.state.darks, np.nan) * reader.unit
        parts = {"x": x, "k": int(lit.sum()), "fitted": fitted, "places": tiled.places}
        result = self.result(reader, one, run, status, [message, *notes, *tiled.notes], **parts)
        places, gains, darks = (
            A.backend.array(values, np.float32)
            for values in (
                corners,
                all_frames(one, count, A.gains, 1),
                all_frames(one, count, one.state.darks, 0),
            )
        )
        whole = A._with_parameters(positions=A.confined(places), gains=gains)
        return self.predicting(
            result, reader, FrameModel(whole, one.x, one.state.background, darks), one.batch
        )

    def _all_corners(self, one: Reconstruction) -> np.ndarray:
        """Also those of the frames that were left out."""
        numbers, fitted = one.data.frames.numbers, to_host(one.scan.positions)
        corners = self.positions @ one.mapping.T
        corners += np.mean(fitted - corners[numbers], axis=0)
        corners[numbers] = fitted
        return corners

    def draw(self, result: Result) -> Any:
        return draw_scan(result, self.positions)


def _pattern_centre(mean: np.ndarray) -> tuple[np.ndarray, str]:
    """The pixel of zero frequency, and a note if it is neither the first nor the middle one."""
    centre, misses = centre_of(mean), []
    for place in (np.array(mean.shape) // 2, np.zeros(2, int)):
        offsets = offsets_from(centre, mean.shape)
        misses.append(-np.array([along[at] for along, at in zip(offsets, place, strict=True)]))
        if np.linalg.norm(misses[-1]) < CENTRED:
            return place.astype(float), ""
    (row, column), miss = np.rint(centre) % mean.shape, min(misses, key=np.linalg.norm)
    return np.array([row, column]), (
        f"The pattern is off centre by {miss[0]:+.1f} rows and {miss[1]:+.1f} columns; zero "
        f"frequency was taken at pixel ({row:.0f}, {column:.0f})."
    )
