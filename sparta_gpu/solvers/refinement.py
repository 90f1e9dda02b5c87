"""Refining a start to a fixed point, with the detector reviewing the readings at each stall."""

from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from ..arrays.backend import Array, to_host
from ..arrays.rows import PerSignal, put, take
from ..problem.model.base import Model
from ..problem.priors.chosen import SmoothPhase
from ..problem.problem import Problem
from . import fista, htp, phase, splitting
from .loop import FINISHED, Iterate, Run, StopReason, iterate_at


class Outcome(NamedTuple):
    """Where one start ended, for each signal."""

    problem: PerSignal[Problem]  # with the readings that were used in the end
    z: PerSignal[Array]  # (batch, n)
    field: PerSignal[Array]  # (batch, m)
    stop_reasons: PerSignal[list[StopReason]]
    level: PerSignal[Array] = None  # (batch,): the noise level that a penalty's weights multiplied


def refine(problem: Problem, run: Run, start: Iterate) -> Outcome:
    """Iterate to a fixed point, with the solver that suits the prior and the operator."""
    if problem.prior.soft:
        return minimise(problem, run, start.z)
    problem, state, reasons = _descend_and_review(htp, problem, run, start)
    return Outcome(problem, state.z, state.field, reasons)


def minimise(problem: Problem, run: Run, z: Array | None) -> Outcome:
    """`refine` under a penalty, from z or else from zero."""
    solver, state = _approach(problem, run, z)
    problem, state, reasons = _descend_and_review(solver, problem, run, state)
    z, level, state = state.z, state.level, None  # the rest of the state is large
    return Outcome(problem, z, problem.field(z), reasons, level)


def _approach(problem: Problem, run: Run, z: Array | None) -> tuple[Any, Any]:
    """All descents but the last. Returns the solver for that, and its state."""
    z = problem.zeros() if z is None else z
    if isinstance(problem.prior, SmoothPhase):
        return phase, phase.begin(problem, z)
    if system := splitting.system_for(problem):
        split = splitting.begin(problem, z, system)
        if problem.prior.by_prediction:
            return splitting, split
        rough = problem._replace(tol=max(problem.tol, tuning.Splitting.clean))
        split, reasons = splitting.descend(rough, run, split)
        if StopReason.REACHED not in reasons:
            return splitting, split
        z = split.z  # the readings may be exact, and splitting would approach them slowly
    state = fista.begin(problem, z)
    if problem.prior.rounds:  # the start already shows which entries are large
        state = fista.reweight(problem, state)
    for _ in range(problem.prior.rounds):
        state = fista.reweight(problem, fista.descend(problem, run, state)[0])
    return fista, state


def _descend_and_review(
    solver: Any, problem: Problem, run: Run, state: Any
) -> tuple[Problem, Any, list[StopReason]]:
    """A review sets outliers aside and refits the detector. Descent goes on if that matters."""
    offered, used, effects, *_ = problem.detector
    state, reasons = solver.descend(problem, run, state)
    if not effects:
        return problem, state, reasons
    rows = [i for i, reason in enumerate(reasons) if reason is StopReason.STALLED]
    if not used.complete:  # readings that were set aside beforehand may fit after all
        dropped = np.flatnonzero(to_host(used.count < offered.count)).tolist()
        rows = sorted({*rows, *(i for i in dropped if reasons[i] in FINISHED)})
    for _ in range((tuning.Camera if problem.detector.calibrates else tuning.Outliers).max_reviews):
        if not rows:
            break
        before, old = problem.select(rows), take(state, rows)
        field = old.field if solver is htp else before.field(old.z)
        after = before.review(field)
        new = iterate_at(after, old.z, 0, field)
        new = new if solver is htp else old._replace(residual=new.residual)
        problem = problem._replace(detector=put(problem.detector, rows, after.detector))
        state = put(state, rows, new)
        if not (changed := _changed_by_review(before, after, old.residual, new.residual)):
            break
        rows = take(rows, changed)
        new, ended = solver.descend(after.select(changed), run, take(new, changed))
        state = put(state, rows, new)
        for i, reason in zip(rows, ended, strict=True):
            reasons[i] = reason
        rows = [i for i in rows if reasons[i] in FINISHED]
    return problem, state, reasons


def _changed_by_review(before: Problem, after: Problem, old: Array, new: Array) -> list[int]:
    """The rows whose residual, or whose amplitudes, a review moved by enough to matter."""
    old, new = to_host(after.xp.stack([old, new]))
    changed = abs(new - old) > tuning.Camera.min_change * old
    if after.detector.calibrates:
        then, now = before.readings, after.readings
        step = then.masked(now.masked(now.amplitudes - then.amplitudes))
        moved = to_host(after.relative(after.kernels.dot(step, step)))
        changed |= moved > tuning.Camera.min_change * new
    return list(np.flatnonzero(changed & (np.maximum(new, old) > after.tol)).tolist())


def change_scales(z: Array, old: Model, new: Model) -> Array:
    """The coefficients of the same signals under another model's column scales."""
    columns = new.scales.columns
    return z * (old.scales.columns / new.backend.xp.where(columns > 0, columns, 1.0))


def refine_unweighted(
    problem: Problem, unweighted: Model, run: Run, z: Array
) -> tuple[Outcome, list[int]]:
    """Refine z without the row scales. Returns the rows that are better for it, and their outcome.

    Equilibration helps to find the answer, but it also amplifies the noise in weak rows.
    """
    xp, plain = problem.xp, problem.with_model(unweighted)
    start = change_scales(z, problem.model, unweighted)
    reviewed = plain.review(plain.field(start))
    outcome = refine(reviewed, run, iterate_at(reviewed, start))

    # Each weighting is a model of the noise. Their errors can be compared once they are scaled by
    # the geometric mean of the gains, which is the Jacobian of the change of variables.
    used, gains = outcome.problem.readings, problem.model.row_divisors
    logs = used.masked(xp.broadcast_to(xp.log(gains), used.amplitudes.shape))
    jacobian = xp.exp(xp.sum(logs, axis=1) / used.count)
    before = xp.abs(problem.field(z)) - problem.readings.amplitudes
    after = (xp.abs(outcome.field) - plain.readings.amplitudes) * jacobian[:, None]
    smaller = xp.sum(used.masked(xp.abs(after) - xp.abs(before)), axis=1) < 0
    better = np.flatnonzero(to_host(smaller)).tolist()
    return take(outcome, better), better
