"""Raw in-line holograms: correct the illumination, focus, solve with a margin, and crop."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from ...arrays.backend import HOST, Array, Backend, backend_of, numpy_dtype, to_host
from ...arrays.cufft import plans_within
from ...methods import Auto
from ...problem.detector.response import FIT
from ...problem.priors.penalties import TotalVariation
from ...result import Result, WithReadings, columns_of, joined, shaped
from ...runtime.batch import Job
from ...runtime.frames import Frames
from ...runtime.memory import CHUNK_BYTES, free_host_memory
from ...runtime.progress import Monitor
from ...runtime.readings import NOTE
from ...runtime.request import Request, check_request
from ...verdict.criteria import Status
from ..base import CHOSEN, Instrument, Prepared
from .camera import Camera, Exposure
from .choice import NO_FOCUS, NO_HOLOGRAM, Choice, choose, describe, kinds_for
from .correction import Correction, without_defects
from .evidence import Evidence
from .figure import draw_hologram
from .focus import Finding, is_testable
from .illumination import Illumination
from .optics import UNITS, Optics, Placement, margins
from .tiling import TiledSolve
from .trials import Explanation, Kind

PRIOR = TotalVariation(weight=1.25, l1=0.3)  # what --weight scales
NOT_JUDGED = (Status.INVALID, Status.STOPPED)


class _Signal(NamedTuple):
    """What is known of one signal before it is solved."""

    corrections: list[Correction]
    light: Illumination | None  # what its corrected frames were divided by
    choice: Choice


class _Notes(NamedTuple):
    signals: list[_Signal]
    home: Backend  # where the caller's frames are


class Holography(Instrument):
    """The operator of `request` has no margin, and a distance of zero if that is to be found."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        optics: Optics,
        placement: Placement,
        *,
        device: str | None = None,
        max_memory: int | None = None,
        background: Any = None,
        top_k: bool = False,
        **settings: Any,
    ) -> None:
        """`background` is MEDIAN, or one signal's empty frames; `Frames.flat` may give those too.

        With `top_k`, or a setting that implies it, a frame's illumination is taken to be even.
        """
        A = placement.operator(shape, optics)
        if placement.search and optics.implausible(shape):
            raise ValueError(f"the whole frame is under two wavelengths wide.{UNITS}")
        self._signal = settings.get("signal")
        if self._signal == "phase":  # it is 1 + x that has one modulus, which the prior sees to
            settings["signal"] = "complex"
            if min(shape) < 2:
                raise ValueError(f'signal="phase" needs an image, not frames of shape {shape}')
        request = check_request(A, dtype, measured="intensity", offset=1.0, **settings)
        top_k = bool(top_k or request.k or request.basis or not request.method.takes_any_prior)
        self.kinds = kinds_for(placement, self._signal, chooses=not (request.prior.soft or top_k))
        if request.prior.soft or not top_k:
            settings["prior"] = settings.get("prior") or PRIOR
            if request.method == Auto():  # with a reference wave, zero is the best start there is
                settings["method"] = Auto(restarts=0)
            single = np.dtype(np.float32)  # far finer than any camera
            request = check_request(A, single, measured="intensity", offset=1.0, **settings)
        if request.detector is not None and request.detector.dark == FIT:
            raise ValueError(
                "under unknown light a hologram cannot tell a dark level from a fainter object, so "
                'dark="fit" is not supported; give the level'
            )
        super().__init__(replace(request, advises=False), device, max_memory)
        self.optics, self.placement = optics, placement
        self.uses_median = isinstance(background, str)
        real, empty = np.finfo(request.dtype).dtype, None if self.uses_median else background
        self._camera = Camera(self.shape, real, request.detector, empty)
        self._may_tile = request.prior.soft and min(shape) > 1
        self._shared_choice: Choice | None = None  # of the frame that this is a tile of

    @property
    def shape(self) -> tuple[int, ...]:
        return self.request.operator.out_shape[-2:]

    @property
    def _tries(self) -> bool:
        """Whether there are trials, to find the distance or to check it."""
        return bool(self.request.prior.soft or self.placement.search)

    def fitted_shapes(self) -> dict[str, tuple[int, ...]]:
        names = {"distance": self.placement.search, "model": self.kinds, "held_out": self._tries}
        return super().fitted_shapes() | {name: () for name, fitted in names.items() if fitted}

    def settings(self) -> dict[str, Any]:
        """Adds the lengths that were given, as lists and floats, which a file can store."""
        given = vars(self.optics) | {
            "distance": self.placement.distance,
            "depths": self.placement.depths,
        }
        lengths = {name: None if v is None else to_host(v).tolist() for name, v in given.items()}
        own = {"median_background": self.uses_median, "signal": self._signal or self.request.signal}
        return super().settings() | lengths | own | ({"prior": CHOSEN} if self.kinds else {})

    def calibrate(self, read: Callable[[int, int], Frames], count: int) -> list[str]:
        if self.uses_median and count:
            self._camera.use_median(
                read, count, min(CHUNK_BYTES[True], self.max_memory or CHUNK_BYTES[True])
            )
        return []

    def is_tiled(self, home: Backend) -> bool:
        """Without the margins that the distance will need; with those `solve` may still tile."""
        try:
            self.require_memory(home)
        except MemoryError:
            return self._may_tile
        return False

    def solve(self, frames: Frames, batch: tuple[int, ...], monitor: Monitor) -> Result:
        home, count = backend_of(frames.y), frames.y.shape[0]
        if not (count and self._may_tile):
            return super().solve(frames, batch, monitor)
        if self.scheduler is None and not self.is_tiled(home):
            with suppress(MemoryError):
                return super().solve(frames, batch, monitor)
        memory, parts = self.max_memory or self._free_memory(home), []
        for i in range(count):
            parts.append(TiledSolve(self, frames.between(i, i + 1), memory).result(monitor))
            monitor.finished(1)
        return replace(joined(parts, batch), settings=self.settings())

    def _free_memory(self, home: Backend) -> int:
        with (backend := self.backend_for(home, 1)).scope():
            return (backend.free_memory or free_host_memory)()

    def for_tile(self, shape: tuple[int, ...], memory: int, choice: Choice | None) -> Self:
        """The same for a tile of this shape, whose frames bring their own background."""
        tile, request = copy.copy(self), self.request
        tile.request = replace(
            request, operator=self.placement.operator(shape, self.optics), sequence=False
        )
        tile._camera = Camera(shape, np.finfo(request.dtype).dtype, request.detector, None)
        tile.max_memory, tile._shared_choice, tile._may_tile = memory, choice, False
        tile.snapshots = tile.scheduler = None
        tile.device = None if self.scheduler and choice is None else self.device  # a client chooses
        return tile

    def empty_frames(self) -> np.ndarray | None:
        return self._camera.empty_frames()

    def choose(self, one: Frames) -> Choice:
        """For a single signal."""
        backend = self.backend_for(backend_of(one.y), 1)
        with backend.scope(), plans_within(self.max_memory), np.errstate(all="ignore"):
            return self._flatten(backend, one, None)[2].choice

    def _evidence(self, exposure: Exposure) -> Evidence | None:
        """None if the frames are unusable."""
        if not exposure.usable:
            return None
        return Evidence(exposure.y, exposure.valid, self.optics, self.placement, self.max_memory)

    def _without_defects(self, y: Array, valid: Array) -> Array:
        """Near the object, a pixel that stands out may be a part of it."""
        nearest = Placement(min(map(abs, self.placement.lengths)))
        return without_defects(
            y, valid, bool(self.placement.search) or is_testable(self.optics, nearest)
        )

    def _choose(self, evidence: Evidence | None, before: Choice | None) -> Choice:
        place = self.placement
        default = Placement(min(place.search, key=abs)) if place.search else place
        if evidence and self.optics.implausible(self.shape, 0 if place.search else place.farthest):
            return Choice(Explanation(default), finding=NO_HOLOGRAM)
        if evidence and min(self.shape) > 1:
            return choose(evidence, place, self.kinds, before)
        return Choice(Explanation(default), finding=NO_FOCUS if place.search else Finding())

    def _flatten(
        self, backend: Backend, one: Frames, before: Choice | None
    ) -> tuple[Array, Array, _Signal]:
        """One signal's flattened frames, which of their readings are to be used, and the rest."""
        y, valid, corrections = exposure = self._camera.correct(backend, one)
        sound = self._without_defects(y, valid) if self._tries else valid
        evidence = self._evidence(exposure._replace(valid=sound)) if self._tries else None
        choice, light = self._shared_choice or self._choose(evidence, before), None
        if evidence and self.request.prior.soft:
            light = evidence.lights[choice.explanation.kind is Kind.CLEAR]
            y = y / light.on(y)
        # Under the caller's own prior, the solver sets outliers aside by itself.
        return y, sound if choice.prior else valid, _Signal(corrections, light, choice)

    def prepare(self, frames: Frames) -> Iterator[Prepared]:
        home, camera, done = backend_of(frames.y), self.request.detector, 0
        backend = self.backend_for(home, frames.y.shape[0])

        def flattened() -> Iterator[tuple[Array, Array, _Signal]]:
            before = None
            for i in range(frames.y.shape[0]):
                with backend.scope(), plans_within(self.max_memory), np.errstate(all="ignore"):
                    *arrays, signal = self._flatten(backend, frames.between(i, i + 1), before)
                before = signal.choice if self.request.sequence else None
                yield arrays[0], arrays[1], signal

        def same_problem(one: tuple[Array, Array, _Signal]) -> tuple[Any, ...]:
            return one[2].choice.explanation, one[2].choice.prior

        def rows(arrays: Sequence[Array]) -> Array:
            whole = backend.xp.stack(arrays) if arrays[1:] else arrays[0]
            return backend.xp.reshape(whole, (len(arrays), -1))

        for _, group in itertools.groupby(flattened(), same_problem):
            y, valid, signals = zip(*group, strict=True)
            part, done = frames.between(done, done + len(y)), done + len(y)
            with backend.scope():
                if camera is not None and camera.saturation is not None and part.clipped is None:
                    part = part._replace(clipped=backend.array(part.y) >= camera.saturation)
                part = part._replace(y=(y := rows(y)), valid=(valid := rows(valid)))
                request, part = self._build_problem(backend, signals[0].choice, part)
            yield Prepared(request, part, _Notes(list(signals), home))

    def _build_problem(
        self, backend: Backend, choice: Choice, frames: Frames
    ) -> tuple[Request, Frames]:
        """For flattened frames with one explanation. The object may extend beyond their edges."""
        xp, request, (place, kind, *_) = backend.xp, self.request, choice.explanation
        margin = margins(self.shape, self.optics, place.farthest) if request.prior.soft else 0
        A = place.operator(self.shape, self.optics)._with_parameters(margin=margin)
        request = replace(request, operator=A, prior=choice.prior or request.prior)
        if (camera := request.detector) is not None:  # the levels that were given are removed
            exposure = FIT if camera.exposure == FIT else None
            request = replace(request, detector=replace(camera, dark=None, exposure=exposure))
        if kind is Kind.ABSORBING:
            request = replace(request, signal="real", dtype=np.finfo(request.dtype).dtype)

        def pad(rows: Array) -> Array:
            """With zeros in the margins, and real if the signal is."""
            if rows is None:
                return None
            x = xp.reshape(backend.array(rows), (-1, *self.request.operator.in_shape))
            x = xp.real(x) if backend.kernels.is_complex(x) and request.dtype.kind != "c" else x
            wide = backend.full((x.shape[0], *A.in_shape), 0, numpy_dtype(x))
            wide = backend.written(wide, A._geometry.view(A.in_shape), x)
            return xp.reshape(wide, (x.shape[0], -1))

        reference = backend.full((1, 1), 1, request.field_dtype)
        return request, frames._replace(
            valid=None if xp.all(frames.valid) else frames.valid,
            offset=xp.broadcast_to(reference, (1, frames.y.shape[1])),
            x0=pad(frames.x0),
            support=None if frames.support is None else ~pad(~frames.support),
            before=pad(frames.before),
        )

    def finish(self, prepared: Prepared, solution: Result) -> Result:
        if prepared.notes.signals[0].choice.explanation.kind is Kind.ABSORBING:
            solution = replace(solution, x=_without_overshoot(solution.x))
        columns, A, (signals, home) = (
            columns_of(solution),
            prepared.request.operator,
            prepared.notes,
        )
        for i, signal in enumerate(signals):
            row = {name: values[i] for name, values in columns.items()}
            for name, value in self._judge(signal, row).items():
                columns[name][i] = value
        with home.scope():
            cropped = solution.x[(..., *A._geometry.view(A.in_shape))]
            x = home.copy(backend_of(cropped).array(cropped, self.request.dtype))
        where = {"device": solution.device, "kernels": solution.kernels}
        result = shaped(x, columns, (len(signals),), **where)
        if not self.keeps_readings:
            return result
        with backend_of(solution.x).scope(), np.errstate(all="ignore"):
            readings = self._predict_raw(prepared, solution)
        return WithReadings(**vars(result), readings=home.array(readings))

    def _judge(self, signal: _Signal, row: dict[str, Any]) -> dict[str, Any]:
        """One signal's fields of the result, with what the trials have found."""
        (place, kind, *_), _, held_out, (status, text) = signal.choice
        judged = row["status"] not in NOT_JUDGED
        found = {"distance": place.distance, "model": kind, "held_out": held_out}
        names = [name for name in self.fitted_shapes() if name in found]
        fitted = row["fitted"] | {name: found[name] if judged else math.nan for name in names}
        notes = list(dict.fromkeys(note for one in signal.corrections for note in one.notes))
        doubt = self.optics.doubt_units(self.shape, place.farthest)
        notes += [doubt] * bool(doubt and UNITS not in text)
        empty = row["status"] == Status.CONVERGED and status is Status.POOR_FIT  # and noiseless
        if judged and status is not None and not empty:
            row = row | {"success": False, "status": status.value, "message": text}
        elif judged and status is None:
            text = describe(signal.choice, self.optics, self.shape) + text
            if self.placement.search:
                distance = self.optics.format_length(place.lengths[0])
                text += f" The focus is at a distance of {distance}."
            row = row | {"message": row["message"] + text}
        return row | {"message": NOTE.join([row["message"], *notes]), "fitted": fitted}

    def _predict_raw(self, prepared: Prepared, solution: Result) -> Array:
        """What the estimates imply, on the scale of the raw frames. Shape (signals, m)."""
        xp, request, signals = backend_of(solution.x).xp, prepared.request, prepared.notes.signals
        unclipped = request.detector and replace(request.detector, saturation=None)
        job = Job(replace(request, detector=unclipped))
        flat = job.predict(solution.x, solution.fitted, prepared.frames.offset)
        flat, raw = xp.reshape(flat, (len(signals), -1, *self.shape)), []
        for i, (corrections, light, _) in enumerate(signals):
            y = flat[i, ...] if light is None else flat[i, ...] * light.on(flat[i, ...])
            raw.append(xp.reshape(self._camera.restore(y, corrections), (-1,)))
        return xp.stack(raw)

    def draw(self, frames: Frames, result: Result) -> Any:
        y, valid, _ = exposure = self._camera.correct(HOST, frames)
        evidence = self._evidence(exposure._replace(valid=self._without_defects(y, valid)))
        plausible = min(self.shape) > 1 and not self.optics.implausible(self.shape)
        given = self.placement.depths or self.placement.lengths
        marks = result.fitted["distance"][:1] if self.placement.search else given
        farthest = evidence.farthest if evidence else 0
        frame = np.where(valid[farthest], y[farthest], np.nan)
        clear = bool(result.fitted.get("model", [0])[0] == Kind.CLEAR)
        curve = evidence.rings().curve(clear) if evidence and plausible else None
        return draw_hologram(result, frame, curve, marks)


def _without_overshoot(x: Array) -> Array:
    """A real transmittance below 0 has a phase of π. Nearer to 0 than to -1, it is only opaque."""
    with (backend := backend_of(x)).scope():
        return backend.xp.where((x < -1) & (x > -1.5), -1.0, x)
