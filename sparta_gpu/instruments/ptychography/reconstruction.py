"""A reconstruction in progress, of a whole scan or of a part, and what can be asked of it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ... import tuning
from ...arrays.backend import Array, Backend, to_host
from ...operators.scan import Scan
from ...problem.frame_set import NO_ZONE, FrameSet
from ...problem.priors.penalties import Unpenalised
from ...problem.problem import Prior, Problem
from ...runtime.memory import free_host_memory, size_text
from ...runtime.normalise import streamed_problem
from ...runtime.request import Request
from ...solvers import minibatch
from ...solvers.loop import Run, StopReason
from ...solvers.minibatch import Descent, MinibatchState, Peers
from ...verdict.hidden_zones import Prediction, compare_frames
from .geometry import PLANE, Geometry, Optics
from .orientation import NEIGHBOURS, neighbours
from .steps import ScanSteps

FAINT = 1e-3  # of the usual light; where there is less, the object starts as 1
OBJECT_BYTES = 150  # per pixel, at the peak


class Data(NamedTuple):
    """A scan's usable frames. Intensities are in units that make their mean 1."""

    request: Request
    frames: FrameSet
    positions: np.ndarray  # (J, 2), as reported, less their mean
    exposures: np.ndarray  # (J,), as given
    totals: np.ndarray  # (J,): the light in each frame
    mean: np.ndarray  # (H, W): the mean frame, with its gaps filled
    optics: Optics | None
    photon: float  # the intensity of one count if the likelihood is Poisson's, or else 0
    max_batch: int  # frames times modes that there is memory for
    pace: float = 1.0  # multiplies the length of every step

    @property
    def backend(self) -> Backend:
        return self.frames.backend

    @property
    def effort(self) -> float:
        """A small scan has fewer steps in a pass and they cost less, so it is given more passes."""
        readings = len(self.frames) * self.frames.pixels
        return float(np.clip(tuning.Scans.trial_readings / readings, 1, tuning.Scans.max_effort))

    def select(self, members: np.ndarray) -> "Data":
        parts = {
            name: getattr(self, name)[members] for name in ("positions", "exposures", "totals")
        }
        return self._replace(frames=self.frames.select(members), **parts)


def light_map(
    shape: tuple[int, ...], corners: np.ndarray, light: np.ndarray, weights: Any = 1
) -> np.ndarray:
    """The sum of `light`, (H, W), over windows at these corners of an object of this shape."""
    from scipy.signal import oaconvolve

    visits = np.zeros(np.subtract(shape, light.shape) + 1, np.float32)
    np.add.at(visits, tuple(np.rint(corners).astype(int).T), weights)
    return np.maximum(oaconvolve(visits, light.astype(np.float32)), 0)


def usual(light: np.ndarray) -> float:
    """The brightness at which a typical photon arrives."""
    return float(np.sum(light.astype(float) ** 2) / np.sum(light, dtype=float))


@dataclass(frozen=True, eq=False)
class Reconstruction:
    data: Data
    geometry: Geometry
    prior: Prior
    state: MinibatchState

    @classmethod
    def begin(cls, data: Data, geometry: Geometry, mapping: np.ndarray, probes: np.ndarray) -> Self:
        """`mapping` takes the reported positions to object pixels."""
        margin, window = tuning.Scans.margin, probes.shape[1:]
        corners = data.positions @ mapping.T
        corners = corners - np.floor(corners.min(axis=0)) + margin
        shape = tuple((np.ceil(corners.max(axis=0)).astype(int) + window + margin).tolist())
        if (size := OBJECT_BYTES * math.prod(shape)) > free_host_memory():
            raise MemoryError(
                f"the positions span {shape[0]:,}×{shape[1]:,} pixels of the object, which needs "
                f"about {size_text(size)}; check their unit, and that none lies far from the rest"
            )
        return cls.at(data, geometry, shape, corners, probes)

    @classmethod
    def at(
        cls,
        data: Data,
        geometry: Geometry,
        shape: tuple[int, ...],
        corners: np.ndarray,
        probes: np.ndarray,
    ) -> Self:
        """From an object of this shape that absorbs as the frames' totals say, and has no phase."""
        backend, window = data.backend, probes.shape[1:]
        nominal = backend.array(np.c_[corners, np.log(data.exposures) / 2], np.float32)
        transfer = None
        if data.optics is not None and geometry.is_near:
            transfer = backend.array(data.optics.transfer(geometry, window))
        places = nominal[:, :2], backend.xp.exp(nominal[:, 2])
        A = Scan(shape, backend.array(probes, np.complex64), *places, transfer, data.mean.shape)
        beam = np.sum(np.abs(probes) ** 2, axis=0)
        lit, passed = (
            light_map(shape, corners, beam, w) for w in (1, data.totals / data.exposures)
        )
        light = usual(lit)
        x = np.sqrt((passed / beam.sum() + FAINT * light) / (lit + FAINT * light))
        design = backend.array(_linear_basis(data.positions), np.float32)
        peers = Peers.of(backend, neighbours(data.positions, NEIGHBOURS)[:, 1:], data.totals)
        steps = ScanSteps(A, nominal, 0 * nominal[:, :2], design, peers, light, usual(x**2))
        problem = streamed_problem(data.request, A, Unpenalised(), data.frames, data.totals)
        z = problem.model.from_signal(backend.array(x[None], np.complex64))
        state = minibatch.begin(problem, data.frames, z, steps)
        return cls(data, geometry, Unpenalised(), state)

    @property
    def steps(self) -> ScanSteps:
        assert isinstance(self.state.steps, ScanSteps)
        return self.state.steps

    @property
    def scan(self) -> Scan:
        return self.steps.scan

    @property
    def problem(self) -> Problem:
        data = self.data
        return streamed_problem(data.request, self.scan, self.prior, data.frames, data.totals)

    @property
    def x(self) -> Array:
        return self.problem.signals(self.state.z)[0, ...]

    @property
    def mapping(self) -> np.ndarray:
        """From the reported positions to object pixels, as it has been fitted."""
        reported = self.data.positions - self.data.positions.mean(axis=0)
        corners = to_host(self.steps.nominal)[:, :2].astype(float)
        return np.linalg.lstsq(reported, corners - corners.mean(axis=0), rcond=None)[0].T

    @property
    def correction(self) -> np.ndarray:
        """From the reported positions to the fitted ones, in the same unit."""
        return self.mapping * np.array(self.geometry.pixel)[:, None]

    def with_state(self, **changes: Any) -> Self:
        return replace(self, state=self.state._replace(**changes))

    def with_steps(self, **changes: Any) -> Self:
        return self.with_state(steps=replace(self.steps, **changes))

    def with_probes(self, probes: np.ndarray) -> Self:
        given = self.data.backend.array(probes, np.complex64)
        return self.with_steps(scan=self.scan._with_parameters(probes=given))

    def undistorted(self) -> Self:
        """After a step on the turn, stretch and shear of the whole scan, as the last pass asked.

        The object is warped along with the positions. Otherwise it would hold them back.
        """
        A, backend, model, steps = self.scan, self.data.backend, self.problem.model, self.steps
        corners = to_host(A.positions)
        middle = corners.mean(axis=0)
        change = np.linalg.lstsq(corners - middle, to_host(steps.velocity), rcond=None)[0]
        largest = np.abs((corners - middle) @ change).max() + 1e-30
        # Only the distortion within the beam is felt, so the step is as much longer as the scan is
        # wider than that.
        rate, most = tuning.Scans.distortion_rate
        rate *= np.var(corners, axis=0).sum() / _variance(np.abs(to_host(A.probes[0, ...])) ** 2)
        change *= min(rate, most, tuning.Scans.max_move / largest)
        down, across = (
            backend.array(np.arange(size) - at - side // 2, np.float32)
            for size, at, side in zip(A.in_shape, middle, A.window, strict=True)
        )
        field: Any = tuple(a * down[:, None] + b * across for a, b in change.T.tolist())
        z, previous = (
            model.from_signal(_warped(backend.xp, model.to_signal(z)[0, ...], field)[None, ...])
            for z in (self.state.z, self.state.previous)
        )
        moves = backend.array(
            np.c_[(corners - middle) @ change, np.zeros(len(corners))], np.float32
        )
        scan = A._with_parameters(positions=A.confined(A.positions + moves[:, :2]))
        return self.with_state(z=z, previous=previous).with_steps(
            scan=scan, nominal=steps.nominal + moves
        )

    def refocused(self) -> Self:
        """With the stretch of the scan put down to a cone beam's magnification, if that is open."""
        optics, (pixel, magnification, _), A = self.data.optics, self.geometry, self.scan
        if optics is None or optics.focus is not None or magnification is None:
            return self
        stretch = math.sqrt(abs(np.linalg.det(self.mapping)) * math.prod(pixel))
        if magnification == 1 or not stretch:
            return self
        if abs(magnification * stretch - 1) < PLANE:
            stretch = 1 / magnification
        geometry = self.geometry._replace(
            pixel=(pixel[0] / stretch, pixel[1] / stretch),
            magnification=round(magnification * stretch, 9),
        )
        transfer = self.data.backend.array(optics.transfer(geometry, A.window))
        scan = Scan(A.in_shape, A.probes, A.positions, A.gains, transfer, A.frame)
        return replace(self, geometry=geometry).with_steps(scan=scan)

    def restarted(self) -> Self:
        """Ready for a descent at another rate, or under another prior."""
        xp, light = self.data.backend.xp, self.data.backend.kernels.power(self.x)
        one = self.with_steps(brightness=float(xp.sum(light**2) / xp.sum(light)))
        return replace(one, state=minibatch.restart(self.problem, one.state))

    def descend(
        self,
        run: Run,
        rate: float,
        passes: float = tuning.Minibatch.max_passes,
        min_gain: float = tuning.Minibatch.min_gain,
        after_pass: Callable[[Self], None] | None = None,
    ) -> tuple[Self, StopReason]:
        """A descent that diverges changes nothing."""
        data, steps = self.data, self.steps
        descent = Descent(
            *(data.frames, self.batch, rate * data.pace),
            fits_background=steps.fits_frames and steps.fits_background,
            peers=steps.peers if steps.fits_frames else None,
            photon=data.photon,
            min_gain=min_gain,
        )

        def observer(state: MinibatchState) -> None:
            if after_pass is not None:
                after_pass(replace(self, state=state))

        state, reason = minibatch.descend(self.problem, run, self.state, descent, passes, observer)
        return self if reason is StopReason.DIVERGED else replace(self, state=state), reason

    @property
    def batch(self) -> int:
        fitting = max(1, self.data.max_batch // self.scan.probes.shape[0])
        return min(minibatch.batch_size(len(self.data.frames)), fitting)

    def intensities(self, members: np.ndarray) -> Iterator[tuple[np.ndarray, Array]]:
        """What these frames are predicted to be, (frames, pixels), a few at a time."""
        xp, x, size = self.data.backend.xp, self.x, self.batch
        for some in np.split(members, range(size, len(members), size)):
            light = self.scan.intensities(x, some.tolist())
            yield some, xp.reshape(light, (len(some), -1)) + self.state.background

    def predict_hidden(self) -> Prediction:
        frames = self.data.frames
        assert frames.hidden is not None
        members = np.flatnonzero(frames.hidden != NO_ZONE)
        return compare_frames(frames, self.data.mean, self.intensities(members), self.data.photon)


def _linear_basis(positions: np.ndarray) -> np.ndarray:
    """Shape (J, 2). If the positions lie on a line, the last column is zero."""
    left, sizes, _ = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)
    return left * (sizes > 1e-6 * sizes[0])


def _variance(light: np.ndarray) -> float:
    """Of the distance from the centre of the light."""
    places = np.indices(light.shape).reshape(2, -1)
    return float(np.trace(np.cov(places, aweights=light.ravel(), ddof=0)))


def _warped(xp: Any, x: Array, moves: tuple[Array, Array]) -> Array:
    """x with its content moved by these fractions of a pixel along each axis, to second order."""
    for axis, move in enumerate(moves):
        far, near, behind, far_behind = (xp.roll(x, shift, axis=axis) for shift in (-2, -1, 1, 2))
        slope = (8 * (near - behind) - (far - far_behind)) / 12
        x = x - move * slope + move**2 / 2 * (near + behind - 2 * x)
    return x
