"""A last refinement for noisy data under rows of uneven gain.

Equilibration finds the answer, but it also amplifies a detector's noise in the weak rows. Where
the residual is more even in the caller's own weighting, that weighting gives the better estimate.
"""

from ..arrays.backend import Array, to_host
from ..arrays.rows import put, take
from ..methods.base import iterate_at
from ..problem.outliers import reviewed
from ..problem.problem import IGNORED, Problem
from ..verdict.judge import LEAST_EVIDENCE, SUCCESSES, Status, Verdict, judge
from ..verdict.residuals import EXACT
from . import pursuit
from .driver import Run

IMPROVABLE = {*SUCCESSES, Status.POOR_FIT, Status.UNDERFIT}


def reweighted(
    problem: Problem, run: Run, z: Array, verdicts: list[Verdict]
) -> tuple[Array, list[Verdict]]:
    xp, model, plain = problem.xp, problem.model, problem.model.unweighted
    rows = [
        i
        for i, verdict in enumerate(verdicts)
        if verdict.status in IMPROVABLE
        if verdict.residual > EXACT and verdict.evidence > LEAST_EVIDENCE
    ]
    if plain is None or not rows:
        return z, verdicts

    weighted, gains = take(problem, rows), model.row_divisors
    offset = None if weighted.offset is None else weighted.offset / gains
    part = weighted._replace(model=plain, offset=offset)
    part = part.with_amplitudes(xp.where(part.amplitudes < 0, IGNORED, part.amplitudes / gains))
    ratio = model.columns / xp.where(plain.columns > 0, plain.columns, 1.0)
    start = take(z, rows) * ratio
    used = reviewed(part, part.field(start))
    used, state, endings = pursuit.refine(part, used, run, iterate_at(used, start))
    refined, judged = judge(part, used, state.z, state.field, endings)

    # Each weighting is a model of the noise. With the gains' Jacobian their misses compare.
    logs = used.in_use(xp.broadcast_to(xp.log(gains), used.amplitudes.shape))
    typical = xp.exp(xp.sum(logs, axis=1) / used.count)
    before = xp.abs(weighted.field(take(z, rows))) - weighted.amplitudes
    after = (xp.abs(state.field) - part.amplitudes) * typical[:, None]
    evener = to_host(xp.sum(used.in_use(xp.abs(after) - xp.abs(before)), axis=1) < 0)
    won = [i for i in range(len(rows)) if evener[i]]
    new = {rows[i]: judged[i] for i in won}
    z = put(z, list(new), take(refined, won) / xp.where(ratio > 0, ratio, 1.0))
    return z, [new.get(i, verdict) for i, verdict in enumerate(verdicts)]
