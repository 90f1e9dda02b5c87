"""FISTA on the amplitude loss, for priors that are penalties.

    z' ← prox(v - Aᴴ misfit(v) / L)
    v  ← z' + t / (t + 3) (z' - z)

L bounds the curvature, and t counts the steps since the momentum last pointed uphill. The weight of
the penalty follows the noise in the gradient.

A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
problems", SIAM J. Imaging Sci. 2 (2009). The restarts are from B. O'Donoghue and E. Candès,
"Adaptive restart for accelerated gradient schemes", Found. Comput. Math. 15 (2015).
"""

from typing import Any, NamedTuple

from sparta_kernels.portable import PortableKernels as Kernels

from .. import tuning
from ..arrays.backend import Array
from ..arrays.rows import PerSignal
from ..problem.problem import Problem, gradient_noise, relative
from .loop import Run, StoppingRule, StopReason, settle


class FISTAState(NamedTuple):
    z: PerSignal[Array]  # (batch, n)
    extrapolated: PerSignal[Array]  # (batch, n): v
    age: PerSignal[Array]  # (batch,): t
    level: PerSignal[Array]  # (batch,): the noise level that the prior's weights multiply
    memory: PerSignal[Any]  # what the prior keeps from step to step
    residual: PerSignal[Array]  # (batch,)
    distance: PerSignal[Array]  # (batch,): the proximal gradient's size, over `level`


def begin(problem: Problem, z: Array) -> FISTAState:
    z = problem.constrain(z)
    _, _, noise, residual = _gradient(problem, z)
    level = noise + 1e-30
    memory = problem.prior.memory(problem, z, level)
    return FISTAState(z, z, problem.per_signal(0), level, memory, residual, residual)


def step(problem: Problem, state: FISTAState) -> FISTAState:
    v, fuse = state.extrapolated, problem.kernels.fuse
    gradient, length, noise, residual = _gradient(problem, v)
    level = fuse(_track_noise, state.level, noise)
    z, memory = problem.prior.shrink(problem, v, gradient, length, level, state.memory)
    z = problem.constrain(z)
    v, age, distance = fuse(
        _extrapolate,
        *(z, state.z, v, state.age, state.distance),
        *(length, level, noise, residual, problem.tol, problem.model.free),
    )
    return FISTAState(z, v, age, level, memory, residual, distance)


def descend(problem: Problem, run: Run, state: FISTAState) -> tuple[FISTAState, list[StopReason]]:
    state = state._replace(extrapolated=state.z, age=problem.per_signal(0))
    limits = tuning.FISTA
    rule = StoppingRule(limits.goal, *limits.patience, limits.max_steps, or_residual=True)
    return settle(problem, run, state, step, rule)


def reweight(problem: Problem, state: FISTAState) -> FISTAState:
    """Lower the penalty on the entries that are large now."""
    return state._replace(memory=problem.prior.memory(problem, state.z, state.level, state.memory))


def _gradient(problem: Problem, z: Array) -> tuple[Array, Array, Array, Array]:
    """The gradient, (batch, n); and per signal 1 / L, the noise level and the residual."""
    model, readings = problem.model, problem.readings
    misfit, residual, noise, length = problem.kernels.fuse(
        _misfit,
        *(model.forward(z), problem.offset, readings.amplitudes, readings.energy),
        *(problem.noise_share, 1 / model.curvature),
    )
    gradient = model.adjoint(misfit)
    return gradient, length, problem.prior.level(problem, z, gradient, length, noise), residual


def _misfit(
    kernels: Kernels,
    field: Array,
    offset: Array | None,
    amplitudes: Array,
    energy: Array,
    noise_share: float,
    length: float,
) -> tuple[Array, Array, Array, Array]:
    field = field if offset is None else field + offset
    misfit, loss = kernels.truncated_residual(field, amplitudes, 0.0)
    residual = relative(kernels, loss, energy)
    noise = gradient_noise(kernels, residual, energy, noise_share)
    return misfit, residual, noise, length * kernels.xp.ones_like(loss)


def _track_noise(kernels: Kernels, level: Array, noise: Array) -> Array:
    return level * ((noise + 1e-30) / level) ** tuning.FISTA.tracking


def _extrapolate(
    kernels: Kernels,
    z: Array,
    old: Array,
    v: Array,
    age: Array,
    old_distance: Array,
    length: Array,
    level: Array,
    noise: Array,
    residual: Array,
    tol: float,
    n: int,
) -> tuple[Array, Array, Array]:
    """The next v, t and distance."""
    xp = kernels.xp
    v, moved, overlap = kernels.extrapolate(z, old, v, age / (age + 3))
    distance = xp.sqrt(moved / n) / (length * level)
    # The level must have stopped moving too.
    distance = xp.maximum(distance, tuning.FISTA.tracking * xp.abs(xp.log((noise + 1e-30) / level)))
    distance = xp.where(residual <= tol, 0.0, xp.minimum(distance, 1e3))
    # Momentum also amplifies the error of an inexact prox, which shows as a growing distance.
    age = xp.where(distance > old_distance, age / 2, age + 1)
    return v, xp.where(overlap < 0, 0.0, age), distance
