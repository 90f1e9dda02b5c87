"""A last refinement for noisy data under rows of uneven gain.

Equilibration finds the answer, but it also amplifies a detector's noise in the weak rows. Where
the residual is more even in the caller's own weighting, that weighting gives the better estimate.
"""

import numpy as np

from ..backend import Array, to_host
from ..problem import IGNORED, Problem
from ..rows import put, take
from . import pursuit
from .base import iterate_at
from .driver import Run
from .outliers import reviewed
from .verdict import EXACT, LEAST_EVIDENCE, Status, Verdict, judge


def reweighted(problem: Problem, run: Run, z: Array, verdict: Verdict) -> tuple[Array, Verdict]:
    xp, model, plain = problem.xp, problem.model, problem.model.unweighted
    if plain is None:
        return z, verdict
    noisy = (verdict.residual > EXACT) & (verdict.status <= Status.UNDERFIT)
    rows = np.flatnonzero(noisy & (verdict.evidence > LEAST_EVIDENCE))
    if rows.size == 0:
        return z, verdict

    part, gains = take(problem, rows), xp.where(model.rows > 0, model.rows, 1.0)
    miss = part.in_use(xp.abs(xp.abs(part.field(take(z, rows))) - part.amplitudes))
    typical = xp.exp(xp.sum(part.in_use(xp.log(gains)), axis=1) / part.count)
    rows = rows[to_host(xp.sum(miss / gains, axis=1) * typical < xp.sum(miss, axis=1))]
    if rows.size == 0:
        return z, verdict

    part = take(problem, rows)
    part = part._replace(model=plain, offset=None if part.offset is None else part.offset / gains)
    part = part.with_amplitudes(xp.where(part.amplitudes < 0, IGNORED, part.amplitudes / gains))
    ratio = model.columns / xp.where(plain.columns > 0, plain.columns, 1.0)
    start = take(z, rows) * ratio
    used = reviewed(part, part.field(start))
    used, state, endings = pursuit.refine(part, used, run, iterate_at(used, start))
    better, judged = judge(part, used, state.z, state.field, endings)
    return put(z, rows, better / xp.where(ratio > 0, ratio, 1.0)), put(verdict, rows, judged)
