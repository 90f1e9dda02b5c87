"""Refinement: thresholded truncated gradient steps, each followed by a fit on the support."""

import numpy as np

from ..arrays.backend import Array, to_host
from ..arrays.rows import put, take
from ..methods.base import Iterate, iterate_at
from ..problem.outliers import reviewed
from ..problem.problem import Problem
from .driver import Ending, Run, Stopping

RATIO = 0.5  # the paper's truncation, γ = 1
STOPPING = Stopping(goal=0, gain=0.01, patience=2, poor_patience=2, steps=200)
SETTLED = (Ending.REACHED, Ending.STALLED)
MOST_REVIEWS = 6  # outliers of very different sizes come to light one size at a time
WORTH_REFITTING = 0.05  # relative change in the residual after a review
# With k unknown, at most this many real unknowns for each independent reading.
MOST_UNKNOWNS = 0.5
STRICTNESS = {1: 1.0, 2: 2.5}  # by signal_dims; lets in about one false entry in ten


def most_nonzeros(problem: Problem) -> int:
    model = problem.model
    independent = model.m * min(1, 2 * model.bandwidth)
    return problem.k or max(1, min(model.n, int(MOST_UNKNOWNS * independent / model.signal_dims)))


def significance(problem: Problem, nonzeros: Array, noise_var: Array) -> Array:
    """The power above which an entry is likelier to be signal than noise.

    The bar falls as nonzeros get more common, which holds false entries to a small share of them.
    """
    xp, model = problem.xp, problem.model
    k = xp.maximum(nonzeros, 1.0)
    rarity = xp.log(model.n / k) + STRICTNESS[model.signal_dims] + 5 / xp.sqrt(k)
    fitted_away = xp.minimum(k * model.signal_dims / problem.count, 0.75)  # noise that z absorbed
    return noise_var * rarity * (2 / model.signal_dims) / (1 - fitted_away)


def _step(problem: Problem, state: Iterate) -> Iterate:
    xp, model = problem.xp, problem.model
    step = model.field_dims * model.m / problem.count  # the inverse curvature along one entry
    floor = problem.each(0)
    if problem.k is None:
        nonzeros = xp.astype(xp.count_nonzero(state.z != 0, axis=1), step.dtype)
        gradient_var = state.residual**2 * problem.energy / model.m * model.bandwidth
        noise_var = step**2 * gradient_var * (model.signal_dims / model.field_dims)
        floor = significance(problem, nonzeros, noise_var)
    k, gradient = problem.each(most_nonzeros(problem), np.int64), model.adjoint(state.misfit)
    z = problem.kernels.threshold_step(state.z, gradient, step, k, floor, problem.nonnegative)
    return fitted(problem, z)


def fitted(problem: Problem, z: Array) -> Iterate:
    goal = (problem.tol / 2) ** 2 * problem.energy
    z, field = problem.model.fit(
        z, problem.amplitudes, problem.offset, goal, most_nonzeros(problem)
    )
    return iterate_at(problem, z, RATIO if problem.k else 0, field)


def refine(
    problem: Problem, used: Problem, run: Run, state: Iterate
) -> tuple[Problem, Iterate, list[Ending]]:
    """Descend on the readings in `used`; at each stall, review which of `problem`'s to use.

    Returns the readings used in the end, the final state and how each signal ended.
    """
    rule = STOPPING._replace(goal=problem.tol)
    state, endings = run.iterate(used, state, _step, rule)
    rows = [i for i, ending in enumerate(endings) if ending is Ending.STALLED]
    if used is not problem:
        dropped = np.flatnonzero(to_host(used.count < problem.count)).tolist()
        rows = sorted({*rows, *(i for i in dropped if endings[i] in SETTLED)})
    for _ in range(MOST_REVIEWS):
        if not rows:
            break
        before = take(state, rows)
        kept = reviewed(take(problem, rows), before.field)
        after = iterate_at(kept, before.z, 0, before.field)
        used, state = put(used, rows, kept), put(state, rows, after)
        old, new = to_host(problem.xp.stack([before.residual, after.residual]))
        changed = (abs(new - old) > WORTH_REFITTING * old) & (np.maximum(new, old) > problem.tol)
        if not (moved := np.flatnonzero(changed).tolist()):
            break
        rows = [rows[i] for i in moved]
        again, ended = run.iterate(take(kept, moved), take(after, moved), _step, rule)
        state = put(state, rows, again)
        for i, ending in zip(rows, ended, strict=True):
            endings[i] = ending
        rows = [i for i in rows if endings[i] in SETTLED]
    return used, state, endings
