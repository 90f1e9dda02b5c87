"""A last refinement for noisy data under rows of uneven gain.

Equilibration finds the answer, but it also amplifies a detector's noise in the weak rows. Where
the residual is more even in the caller's own weighting, that weighting gives the better estimate.
"""

from ..backend import Array, to_host
from ..problem import IGNORED, Problem
from ..rows import put, take
from . import pursuit
from .base import iterate_at
from .driver import Run
from .outliers import reviewed
from .residuals import EXACT
from .verdict import LEAST_EVIDENCE, SUCCESSES, Status, Verdict, judge

IMPROVABLE = {*SUCCESSES, Status.POOR_FIT, Status.UNDERFIT}


def reweighted(
    problem: Problem, run: Run, z: Array, verdicts: list[Verdict]
) -> tuple[Array, list[Verdict]]:
    xp, model, plain = problem.xp, problem.model, problem.model.unweighted
    if plain is None:
        return z, verdicts
    gains = model.row_divisors
    miss = problem.in_use(xp.abs(xp.abs(problem.field(z)) - problem.amplitudes))
    logs = problem.in_use(xp.broadcast_to(xp.log(gains), miss.shape))
    typical = xp.exp(xp.sum(logs, axis=1) / problem.count)
    evener = to_host(xp.sum(miss / gains, axis=1) * typical < xp.sum(miss, axis=1))
    rows = [
        i
        for i, verdict in enumerate(verdicts)
        if evener[i] and verdict.status in IMPROVABLE
        if verdict.residual > EXACT and verdict.evidence > LEAST_EVIDENCE
    ]
    if not rows:
        return z, verdicts

    part = take(problem, rows)
    part = part._replace(model=plain, offset=None if part.offset is None else part.offset / gains)
    part = part.with_amplitudes(xp.where(part.amplitudes < 0, IGNORED, part.amplitudes / gains))
    ratio = model.columns / xp.where(plain.columns > 0, plain.columns, 1.0)
    start = take(z, rows) * ratio
    used = reviewed(part, part.field(start))
    used, state, endings = pursuit.refine(part, used, run, iterate_at(used, start))
    better, judged = judge(part, used, state.z, state.field, endings)
    new = dict(zip(rows, judged, strict=True))
    z = put(z, rows, better / xp.where(ratio > 0, ratio, 1.0))
    return z, [new.get(i, verdict) for i, verdict in enumerate(verdicts)]
