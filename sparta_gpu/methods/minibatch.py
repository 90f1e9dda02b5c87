"""Mini-batch amplitude flow as a method of `solve`, for an operator that gives many frames."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .. import tuning
from ..arrays.backend import Array
from ..arrays.rows import assemble
from ..initializers import spectral
from ..operators.protocol import frame_axis
from ..problem.frame_set import FrameSet
from ..problem.problem import Problem, gradient_noise
from ..search.multistart import judge_unchanged
from ..solvers import minibatch
from ..solvers.loop import FINISHED, Run, StopReason
from ..solvers.minibatch import Descent, FrameSteps, Pass
from ..solvers.refinement import Outcome
from ..verdict.criteria import Verdict
from .base import Flow, Method


@dataclass(frozen=True)
class SteepestSteps(FrameSteps):
    """For any operator: each mini-batch steps along its gradient, as far as fits it best."""

    def noise(self, problem: Problem, residual: Array) -> Array:
        return gradient_noise(
            problem.kernels, residual, problem.readings.energy, problem.noise_share
        )

    def sweep(self, problem: Problem, z: Array, current: Pass) -> tuple[Array, Self]:
        xp, dot, count = problem.xp, problem.kernels.dot, len(current.order)
        for batch in current.batches():
            frames = current.order[batch]
            model = problem.model.of_frames(frames.tolist())
            field = xp.reshape(model.forward(z), (len(frames), 1, -1))
            if problem.offset is not None:
                offsets = xp.reshape(problem.offset, (count, 1, -1))
                field = field + xp.take(offsets, model.backend.array(frames), axis=0)
            gradient = model.adjoint(xp.reshape(current.gradient(batch, field), (1, -1)))
            change = model.forward(gradient)
            length = current.descent.rate * dot(gradient, gradient) / (dot(change, change) + 1e-30)
            z = problem.constraint.project(xp, z - length[:, None] * gradient)
        return z, self


@dataclass(frozen=True, kw_only=True)
class Minibatch(Method):
    """One spectral start, and then steps on a few frames at a time. An iteration is a pass."""

    name: ClassVar[str] = "minibatch"
    takes_any_prior: ClassVar[bool] = True

    def recover(self, problem: Problem, run: Run) -> tuple[Array, list[Verdict]]:
        if (*frame_axis(problem.model.operator), 0)[0] < 2:
            raise ValueError(
                'method="minibatch" needs an operator that gives several frames, such as '
                "CodedDiffraction with several masks"
            )
        problem, rows = problem.screen(), range(len(problem.members))
        return judge_unchanged(
            assemble([([i], _solve_one(problem.select([i]), run)) for i in rows])
        )


def _start(problem: Problem) -> Array:
    if problem.x0 is not None or problem.offset is not None:
        return problem.zeros() if problem.x0 is None else problem.x0
    # Frames that are many enough for this method are enough for a start on all the columns.
    every = problem.per_signal(problem.model.free, np.int64)
    weights = spectral.orthogonality_weights(1 / 6)
    return spectral.leading_vector(problem, weights, None, every, Flow.power_iterations)


def _frames_of(problem: Problem) -> FrameSet:
    (count,), backend = frame_axis(problem.model.operator), problem.model.backend
    return FrameSet.held(
        backend, backend.xp.reshape(problem.readings.amplitudes, (count, -1)), count
    )


def _solve_one(problem: Problem, run: Run) -> Outcome:
    """The detector reviews the readings whenever the passes stall, and then the steps shrink."""
    state = minibatch.begin(problem, _frames_of(problem), _start(problem), SteepestSteps())
    reviews = tuning.Camera.max_reviews if problem.detector.calibrates else 0
    first, *rest = tuning.Minibatch.rates
    for rate in (first,) * (1 + reviews) + tuple(rest):
        frames = _frames_of(problem)
        descent = Descent(frames, minibatch.batch_size(len(frames)), rate)
        state, reason = minibatch.descend(problem, run, minibatch.restart(problem, state), descent)
        if (exact := float(state.residual[0]) <= problem.tol) or reason not in FINISHED:
            break
        problem = problem.review(problem.field(state.z))
    reason = StopReason.STALLED if reason in FINISHED and not exact else reason
    level = state.steps.noise(problem, state.residual)
    z, field = problem.prior.refit(problem, state.z)
    return Outcome(problem, z, field, [reason], level)
