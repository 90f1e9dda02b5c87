"""A reconstruction in progress, of a whole scan or of a part, and what can be asked of it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ... import tuning
from ...arrays.backend import Array, Backend, to_host
from ...operators.scan import Scan
from ...problem.frame_set import FrameSet
from ...problem.priors.penalties import Unpenalised
from ...problem.problem import Prior, Problem
from ...runtime.memory import free_host_memory, size_text
from ...runtime.normalise import streamed_problem
from ...runtime.request import Request
from ...solvers import minibatch
from ...solvers.loop import Run, StopReason
from ...solvers.minibatch import Descent, MinibatchState, Peers
from ...verdict.hidden_zones import HiddenZones, Prediction
from .geometry import Geometry, Optics
from .orientation import NEIGHBOURS, neighbours
from .steps import ScanSteps

FAINT = 1e-3  # of the usual light; where there is less, the object starts as 1
OBJECT_BYTES = 150  # per pixel, at the peak


@dataclass(frozen=True, eq=False)
class Data:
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
        return max(self.cheapness, 1)

    @property
    def cheapness(self) -> float:
        """How many of its passes cost as much as one of the trials on a large scan."""
        readings = len(self.frames) * self.frames.pixels
        return min(tuning.Scans.trial_readings / readings, tuning.Scans.max_effort)

    @cached_property
    def zones(self) -> HiddenZones:
        return HiddenZones(self.frames, self.mean, self.photon)

    def select(self, members: np.ndarray) -> "Data":
        parts = {
            name: getattr(self, name)[members] for name in ("positions", "exposures", "totals")
        }
        return replace(self, frames=self.frames.select(members), **parts)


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

    @cached_property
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
        return predict_frames(self.scan, self.x, self.state.background, members, self.batch)

    def predict_hidden(self) -> Prediction:
        return self.data.zones.compare(self.intensities(self.data.zones.members))

    def predict_shown(self) -> Prediction:
        """The other readings of the frames that hide a zone."""
        zones = HiddenZones(self.data.frames, self.data.mean, self.data.photon, shown=True)
        return zones.compare(self.intensities(zones.members))


def predict_frames(
    A: Scan, x: Array, background: Array, members: np.ndarray, size: int
) -> Iterator[tuple[np.ndarray, Array]]:
    """The intensities of `size` frames at a time, each time with their numbers."""
    for some in np.split(members, range(size, len(members), size)):
        light = A.intensities(x, some.tolist())
        yield some, A.backend.xp.reshape(light, (len(some), -1)) + background


def _linear_basis(positions: np.ndarray) -> np.ndarray:
    """Shape (J, 2). If the positions lie on a line, the last column is zero."""
    left, sizes, _ = np.linalg.svd(positions - positions.mean(axis=0), full_matrices=False)
    return left * (sizes > 1e-6 * sizes[0])
