"""The default method: a ladder of starts, one refinement, and a verdict after each rung."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..arrays import checks
from ..arrays.backend import Array
from ..arrays.rows import put, take
from ..problem.outliers import screened
from ..problem.problem import Problem
from ..stages import pursuit, seeds
from ..stages.driver import Run
from ..stages.reweighting import reweighted
from ..verdict.judge import SUCCESSES, Status, Verdict, judge
from .base import Iterate, Method, iterate_at, pass_messages

MOST_RESTARTS = 150
# For a matrix, and for an operator. A ranked seed is often wrong when k is large.
LEAST_RESTARTS = {True: 20, False: 3}
RESTART_WORK = 2e8  # the default number of restarts is this over the cost of one step
FFT_WORK = 200  # multiply-adds of a matrix product that one reading of an FFT is worth
FIT_WORK = 40  # and columns of the matrix that one nonzero is worth
FIRST_SUPPORT = 0.01  # entries a reading to try first when k is unknown
# A fit that is meaningful but loose may be noisy, or may be a local minimum. It stands once this
# share of the restarts in a row has failed to add PROGRESS to its evidence.
CHALLENGES = 0.12
LEAST_MATRIX_CHALLENGES = 8  # neighbouring seeds often lead to the same local minimum
PROGRESS = 0.02


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Cheap starts first; message passing and restarts only for signals that still fit poorly.

    It does not depend on the units or the gains of A, finds k if that is not given, and sets
    outliers aside.

    Parameters
    ----------
    restarts : the most starts to try after the first. By default 150 for small problems, falling
        to 20 for large matrices and 3 for large images; none if `x0` is given.
    """

    restarts: int | None = None

    name: ClassVar[str] = "auto"
    equilibrates: ClassVar[bool] = True
    max_iter: ClassVar[int | None] = None

    def __post_init__(self) -> None:
        if self.restarts is not None:
            object.__setattr__(self, "restarts", checks.whole("restarts", self.restarts, 0))

    def _budget(self, problem: Problem) -> int:
        if self.restarts is not None or problem.x0 is not None:
            return self.restarts or 0
        model = problem.model
        work = model.m * (model.n + FIT_WORK * (problem.k or 0) if model.has_columns else FFT_WORK)
        return min(max(int(RESTART_WORK // work), LEAST_RESTARTS[model.has_columns]), MOST_RESTARTS)

    def recover(self, problem: Problem, run: Run) -> tuple[Array, list[Verdict]]:
        return reweighted(problem, run, *self._search(problem, run))

    def _search(self, problem: Problem, run: Run) -> tuple[Array, list[Verdict]]:
        attempts, calm = 1 + self._budget(problem), screened(problem)
        direct = problem.x0 is not None or problem.offset is not None or seeds.scores_see(problem)
        rows, ranking, best_z = list(range(len(problem.members))), None, None
        least = LEAST_MATRIX_CHALLENGES if problem.model.has_columns else 1
        records = [_Record(max(least, int(CHALLENGES * attempts))) for _ in rows]
        for attempt in range(attempts):
            if attempt == 0 and direct:
                used, state = calm, _direct_start(calm)
            else:
                if attempt == direct:
                    ranking = seeds.rank(calm, attempts)
                used, state = _restart(problem, calm, run, ranking, attempt - direct)
            used, state, endings = pursuit.refine(problem, used, run, state)
            z, verdicts = judge(problem, used, state.z, state.field, endings)

            better = [i for i, row in enumerate(rows) if records[row].consider(verdicts[i])]
            best_z = z if attempt == 0 else put(best_z, [rows[i] for i in better], take(z, better))
            going = [i for i, row in enumerate(rows) if not records[row].done]
            run.monitor.solved(len(run.histories) - len(going))
            if not going:
                break
            rows, ranking = [rows[i] for i in going], take(ranking, going)
            calm, problem = take(calm, going), take(problem, going)
        return best_z, [record.best for record in records]


class _Record:
    """One signal's best verdict so far, and whether to go on looking."""

    def __init__(self, challenges: int) -> None:
        self.best = Verdict(Status.POOR_FIT, math.inf, evidence=-math.inf)
        self.done = False
        self._challenges = self._left = challenges

    def consider(self, verdict: Verdict) -> bool:
        """Take in one attempt's verdict. Returns whether it is the new best."""
        gain = verdict.evidence - self.best.evidence
        self._left = self._challenges if gain > PROGRESS * abs(verdict.evidence) else self._left - 1
        if better := verdict.certain or gain > 0:
            self.best = verdict
        cut_short = verdict.status in (Status.MAX_ITER, Status.STOPPED)
        if cut_short and self.best.status not in SUCCESSES:
            self.best = self.best._replace(status=verdict.status)
        stands = self.best.plausible and self._left <= 0
        self.done = verdict.certain or cut_short or stands or verdict.status == Status.UNOBSERVED
        return better


def _direct_start(problem: Problem) -> Iterate:
    """The caller's guess; else zero if there is a reference wave; else the likeliest support."""
    if problem.x0 is not None:
        return iterate_at(problem, problem.largest(problem.x0, pursuit.most_nonzeros(problem)))
    if problem.offset is not None:
        return iterate_at(problem, problem.zeros())
    size = problem.k or min(
        max(1, int(FIRST_SUPPORT * problem.model.m)), pursuit.most_nonzeros(problem)
    )
    return pursuit.fitted(problem, seeds.likeliest_support(problem, size))


def _restart(
    problem: Problem, calm: Problem, run: Run, ranking: seeds.Ranking | None, turn: int
) -> tuple[Problem, Iterate]:
    """Message passing from the next seed, on the screened readings.

    Every third turn makes the opposite bets: that the bright readings are signal, and, where
    seeds are ranked, that the matrix is too structured for message passing.
    """
    rounds, place = divmod(turn, 3)
    if place < 2:
        return calm, _passed_start(calm, run, seeds.seed(calm, ranking, 2 * rounds + place))
    seed = seeds.seed(problem, ranking, rounds)
    if ranking is None:
        return problem, _passed_start(problem, run, seed)
    return problem, iterate_at(problem, seed)


def _passed_start(problem: Problem, run: Run, seed: Array) -> Iterate:
    belief, xp, zero = pass_messages(problem, run, seed), problem.xp, problem.each(0)
    most = problem.each(pursuit.most_nonzeros(problem), np.int64)
    k = most if problem.k else xp.minimum(xp.astype(xp.ceil(belief.nonzeros), xp.int64), most)
    z = problem.kernels.threshold_step(belief.z, belief.z, zero, k, zero, problem.nonnegative)
    return iterate_at(problem, z)
