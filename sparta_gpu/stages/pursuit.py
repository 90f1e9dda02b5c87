"""Refinement: a gradient step, the prior's shrinkage and its refit, with the readings reviewed."""

from typing import NamedTuple

import numpy as np

from ..arrays.backend import Array, to_host
from ..arrays.rows import put, take
from ..problem.problem import Problem
from .driver import Ending, Run, Stopping
from .iterate import Iterate, iterate_at, refitted

STOPPING = Stopping(goal=0, gain=0.01, patience=2, poor_patience=2, steps=200)
SETTLED = (Ending.REACHED, Ending.STALLED)
MOST_REVIEWS = 6  # outliers of very different sizes come to light one size at a time
WORTH_REFITTING = 0.05  # relative change in the residual after a review


class Outcome(NamedTuple):
    """Where an attempt ended."""

    problem: Problem  # with the readings that were used in the end
    z: Array
    field: Array
    endings: list[Ending]


def step(problem: Problem, state: Iterate) -> Iterate:
    model = problem.model
    length = model.field_dims * model.m / problem.readings.count  # the inverse curvature
    gradient = model.adjoint(state.misfit)
    return refitted(
        problem, problem.prior.shrink(problem, state.z, gradient, length, state.residual)
    )


def refine(problem: Problem, run: Run, state: Iterate) -> Outcome:
    """Descend; at each stall, let the detector review the readings, and go on if that matters."""
    rule, (offered, used, _) = STOPPING._replace(goal=problem.tol), problem.detector
    state, endings = run.iterate(problem, state, step, rule)
    rows = [i for i, ending in enumerate(endings) if ending is Ending.STALLED]
    if not used.complete:
        dropped = np.flatnonzero(to_host(used.count < offered.count)).tolist()
        rows = sorted({*rows, *(i for i in dropped if endings[i] in SETTLED)})
    for _ in range(MOST_REVIEWS):
        if not rows:
            break
        before = take(state, rows)
        kept = take(problem, rows).reviewed(before.field)
        after = iterate_at(kept, before.z, 0, before.field)
        problem = problem._replace(detector=put(problem.detector, rows, kept.detector))
        state = put(state, rows, after)
        old, new = to_host(problem.xp.stack([before.residual, after.residual]))
        changed = (abs(new - old) > WORTH_REFITTING * old) & (np.maximum(new, old) > problem.tol)
        if not (moved := np.flatnonzero(changed).tolist()):
            break
        rows = [rows[i] for i in moved]
        again, ended = run.iterate(take(kept, moved), take(after, moved), step, rule)
        state = put(state, rows, again)
        for i, ending in zip(rows, ended, strict=True):
            endings[i] = ending
        rows = [i for i in rows if endings[i] in SETTLED]
    return Outcome(problem, state.z, state.field, endings)
