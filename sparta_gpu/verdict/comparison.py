"""Two estimates of one signal, side by side."""

import math
from enum import Enum, auto

from ..arrays.backend import Array, to_host
from ..problem.problem import EXACT, Problem
from .findings import DISTINCT, LEAST_EVIDENCE
from .judge import Report


class Relation(Enum):
    SAME = auto()  # one answer, as far as the noise allows
    TWINS = auto()  # two answers with the same magnitudes
    UNDECIDED = auto()  # two answers with different magnitudes, and neither is borne out
    DECIDED = auto()  # the readings side with the better one


def relations(
    problem: Problem, z: Array, other: Array, pairs: list[tuple[Report, Report]]
) -> list[Relation]:
    xp, dot = problem.xp, problem.kernels.dot
    change = problem.readings.in_use(xp.abs(problem.field(z)) - xp.abs(problem.field(other)))
    if problem.offset is None:
        overlap = xp.sum(xp.conj(other) * z, axis=1, keepdims=True)
        other = other * (overlap / xp.maximum(xp.abs(overlap), 1e-30))
    gaps = xp.sqrt(dot(z - other, z - other) / xp.maximum(dot(z, z), 1e-30))
    floor = EXACT**2 * problem.readings.energy
    surplus = (
        problem.prior.terms(problem, z, floor)[0] - problem.prior.terms(problem, other, floor)[0]
    )
    sums = to_host(xp.stack([gaps, dot(change, change), dot(z, z), surplus])).T.tolist()
    return [_relation(problem, pair, *row) for pair, row in zip(pairs, sums, strict=True)]


def _relation(
    problem: Problem,
    pair: tuple[Report, Report],
    gap: float,
    change: float,
    size: float,
    surplus: float,
) -> Relation:
    """If the better fit were the truth, the other would lose all of `change` to it. If both are
    wrong, it loses little of that."""
    (other, worse, _), (fit, found, _) = sorted(pair, key=lambda report: report.found.evidence)
    absorbed = found.freedom / max(1 - found.freedom, 1e-3) * fit.loss * problem.model.field_dims
    by_noise = 3 * math.sqrt(absorbed / max(size * problem.model.can.bandwidth, 1e-30))
    if gap <= max(by_noise, DISTINCT**2 if fit.exact else DISTINCT):
        return Relation.SAME
    if fit.exact and other.exact and fit.used == other.used and abs(surplus) < 1:
        return Relation.TWINS  # whatever traces of rounding make one of them cost more
    margin, due = (
        found.evidence - worse.evidence,
        fit.used / 2 * math.log1p(change / fit.telling_loss),
    )
    borne_out = (
        max(margin, found.saving - worse.saving) > due / 2 or other.used < fit.used == fit.offered
    )
    if margin > LEAST_EVIDENCE and (borne_out or (fit.exact and fit.used == fit.offered)):
        return Relation.DECIDED
    return Relation.TWINS if change < fit.telling_loss else Relation.UNDECIDED
