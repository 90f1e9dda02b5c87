"""Descent under a soft prior: a gradient step, the prior's shrinkage, and momentum.

This is FISTA (Beck and Teboulle, 2009), with the momentum restarted whenever it points uphill
(O'Donoghue and Candès, 2015), and with the prior's weights following the gradient's noise.
"""

from typing import Any, NamedTuple

from ..arrays.backend import Array, to_host
from ..problem.problem import Problem
from .driver import Ending, Run, Stopping

# The estimate has settled once the penalty's pull and the data's differ by this share of the
# gradient's noise. What is left to gain is then far below the statistical error.
STOPPING = Stopping(
    goal=0.01, gain=0.02, patience=40, poor_patience=150, steps=3000, or_residual=True
)
# The share of the way to its present value that the level goes in a step. What the data hardly see,
# such as the phase of a broad object, moves only while the weights are high.
TRACKING = 0.05
LAG = 0.05  # so that the level, too, must have settled, to within a fifth
UNSETTLED = 1.0


class Descent(NamedTuple):
    z: Array
    ahead: Array  # where momentum carries z, and the next gradient is taken
    age: Array  # steps since the momentum was restarted
    level: Array  # what the prior's weights multiply
    memory: Any  # the prior's
    residual: Array
    distance: Array


def _gradient(problem: Problem, z: Array) -> tuple[Array, Array, Array, Array]:
    """The gradient, a safe step along it, the level that the prior sees, and the residual."""
    misfit, loss = problem.readings.misfit(problem.field(z))
    gradient, residual = problem.model.adjoint(misfit), problem.relative(loss)
    length, noise = problem.each(1 / problem.model.curvature), problem.gradient_noise(residual)
    level = problem.prior.level(problem, z, gradient, length, noise)
    return gradient, length, level + 1e-30, residual


def begin(problem: Problem, z: Array) -> Descent:
    z = problem.constrained(z)
    _, _, level, residual = _gradient(problem, z)
    memory = problem.prior.memory(problem, z, level)
    return Descent(z, z, problem.each(0), level, memory, residual, residual)


def step(problem: Problem, state: Descent) -> Descent:
    xp, model = problem.xp, problem.model
    gradient, length, size, residual = _gradient(problem, state.ahead)
    level = state.level * (size / state.level) ** TRACKING
    z, memory = problem.prior.shrink(problem, state.ahead, gradient, length, level, state.memory)
    z = problem.constrained(z)
    share = state.age / (state.age + 3)
    ahead, sums = problem.kernels.extrapolate(z, state.z, state.ahead, share)
    imbalance = xp.sqrt(sums[:, 0] / model.free) / (length * level)
    imbalance = xp.maximum(imbalance, LAG * xp.abs(xp.log(size / level)))
    distance = xp.where(residual <= problem.tol, 0.0, xp.minimum(imbalance, 1e3))
    # Momentum also amplifies the error of an inexact shrinkage, which shows as growing imbalance.
    age = xp.where(distance > state.distance, state.age / 2, state.age + 1)
    age = xp.where(sums[:, 1] < 0, 0.0, age)
    return Descent(z, ahead, age, level, memory, residual, distance)


def descend(problem: Problem, run: Run, state: Descent) -> tuple[Descent, list[Ending]]:
    """Until each signal has settled. Only one that fits to the tolerance has REACHED."""
    distance = problem.xp.where(state.residual <= problem.tol, 0.0, problem.each(UNSETTLED))
    state = state._replace(ahead=state.z, age=problem.each(0), distance=distance)
    state, endings = run.iterate(problem, state, step, STOPPING)
    loose = to_host(state.residual > problem.tol).tolist()
    return state, [
        Ending.STALLED if ending is Ending.REACHED and short else ending
        for ending, short in zip(endings, loose, strict=True)
    ]


def reweighted(problem: Problem, state: Descent) -> Descent:
    return state._replace(memory=problem.prior.memory(problem, state.z, state.level, state.memory))
