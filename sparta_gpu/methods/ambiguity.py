"""Looking for another signal that fits the data as well as the estimate does."""

import numpy as np

from ..backend import Array, to_host
from ..operators.protocol import random_array
from ..problem import Problem
from ..rows import take
from .residuals import EXACT, Fit

DENSE = 0.25  # share of nonzeros beyond which sparsity no longer singles out one answer
FEW = 10  # among this many nonzeros, two may hold nearly all the energy
DISTINCT = 0.05  # relative distance at which a twin is another answer
SHAKE = 0.3  # relative size of the disturbance that a unique answer must come back from
SETTLING_STEPS = 160


def _dense(problem: Problem, fit: Fit) -> bool:
    return problem.model.has_columns and fit.nonzeros > DENSE * problem.model.n


def _flat(problem: Problem) -> bool:
    """Under entries of one magnitude a lone nonzero can move, and two can trade places."""
    return problem.offset is None and problem.model.n > 2 and problem.model.contrast < 0.01


def may_be_bettered(problem: Problem, fit: Fit) -> bool:
    """Whether a close fit could still have a sparser rival, or one with two entries swapped."""
    if problem.k is None and _dense(problem, fit):
        return True
    return not fit.exact and fit.nonzeros <= FEW and _flat(problem)


def ambiguous(problem: Problem, z: Array, fits: list[Fit]) -> set[int]:
    """The rows that have a rival."""
    model, found = problem.model, set()
    for twin in model.twins(z):
        for i, (loss, distance) in enumerate(_compared(problem, z, twin, problem.field(twin))):
            alike = abs(loss - fits[i].loss) <= 1e-4 * loss + EXACT**2 * fits[i].energy
            if alike and distance > DISTINCT**2:
                found.add(i)

    if rows := [i for i, fit in enumerate(fits) if _dense(problem, fit)]:
        for i, (loss, distance) in zip(
            rows, _shaken(take(problem, rows), take(z, rows)), strict=True
        ):
            fit = fits[i]
            as_good = loss <= 1.001 * fit.loss + EXACT**2 * fit.energy
            if as_good and distance > 1e-6 + 0.25 * fit.loss / fit.energy:
                found.add(i)

    found.update(
        i for i, fit in enumerate(fits) if fit.exact and fit.nonzeros <= 2 and _flat(problem)
    )
    if model.conjugate_blind and problem.offset is None:  # x may be complex though z is not
        found.update(i for i, fit in enumerate(fits) if not fit.exact)
    return found


def _shaken(problem: Problem, z: Array) -> list[list[float]]:
    """Disturb z on its support and refit: along a flat valley it settles somewhere else."""
    model = problem.model
    shake = random_array(np.random.default_rng(0), (1, model.n), model.signal_dtype)
    other, goal = z * (1 + SHAKE * model.backend.array(shake)), problem.tol**2 * problem.energy
    for _ in range(SETTLING_STEPS // problem.kernels.column_steps):
        other, field = model.fit(other, problem.amplitudes, problem.offset, goal, model.n)
    return _compared(problem, z, other, field)


def _compared(problem: Problem, z: Array, other: Array, field: Array) -> list[list[float]]:
    """The loss of `other`, and its squared relative distance from z up to the global phase."""
    xp, dot = problem.xp, problem.kernels.dot
    _, loss = problem.kernels.truncated_residual(field, problem.amplitudes, 0.0)
    overlap = xp.sum(xp.conj(other) * z, axis=1, keepdims=True)
    gap = other * (overlap / xp.maximum(xp.abs(overlap), 1e-30)) - z
    return list(to_host(xp.stack([loss, dot(gap, gap) / xp.maximum(dot(z, z), 1e-30)])).T.tolist())
