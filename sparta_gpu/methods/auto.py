"""The default method: a ladder of starts, one refinement, and a verdict after each rung."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .. import checks
from ..backend import Array
from ..problem import Problem
from ..rows import put, take
from ..starts import seeds
from . import pursuit
from .base import Iterate, Method, iterate_at, pass_messages
from .driver import Run
from .outliers import screened
from .verdict import Status, Verdict, judge

MOST_RESTARTS = 100
LEAST_RESTARTS = 3
RESTART_WORK = 2e8  # the default number of restarts is this over the cost of one product with A
FFT_WORK = 200  # multiply-adds of a matrix product that one reading of an FFT is worth
FIRST_SUPPORT = 0.01  # entries a reading to try first when k is unknown
SAME_ANSWER = 1e-3  # two starts whose residuals agree this closely have met
# More starts cannot change these.
FINAL = (Status.AMBIGUOUS, Status.UNOBSERVED, Status.MAX_ITER, Status.STOPPED)


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Cheap starts first; message passing and restarts only for signals that still fit poorly.

    It does not depend on the units or the gains of A, finds k if that is not given, and sets
    outliers aside.

    Parameters
    ----------
    restarts : the most starts to try after the first. By default 100 for small problems, falling
        to 3 for the largest; none if `x0` is given.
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
        work = model.m * (model.n if model.has_columns else FFT_WORK)
        return int(np.clip(RESTART_WORK // work, LEAST_RESTARTS, MOST_RESTARTS))

    def recover(self, problem: Problem, run: Run) -> tuple[Array, Verdict]:
        attempts, calm = 1 + self._budget(problem), screened(problem)
        direct = problem.x0 is not None or problem.offset is not None or seeds.scores_see(problem)
        rows, ranking = np.arange(len(problem.members)), None
        for attempt in range(attempts):
            # A bright reading may be a hot pixel or the signal itself, so later starts take turns.
            used = problem if attempt % 3 == 2 else calm
            if attempt == 0 and direct:
                state = _direct_start(used)
            else:
                if attempt == direct:
                    ranking = seeds.rank(calm, attempts)
                state = _passed_start(used, run, seeds.seed(used, ranking, attempt - direct))
            used, state, endings = pursuit.refine(problem, used, run, state)
            z, verdict = judge(problem, used, state.z, state.field, endings)

            done = verdict.certain | np.isin(verdict.status, FINAL)
            if attempt == 0:
                best_z, best = z, verdict
            else:
                earlier = take(best, rows)
                met = abs(verdict.residual - earlier.residual) <= SAME_ANSWER * earlier.residual
                done |= met & verdict.meaningful
                better = np.flatnonzero(verdict.certain | (verdict.evidence > earlier.evidence))
                best_z = put(best_z, rows[better], take(z, better))
                best = put(best, rows[better], take(verdict, better))
            going = np.flatnonzero(~done)
            run.monitor.solved(len(run.iterations) - going.size)
            if going.size == 0:
                break
            rows, ranking = rows[going], take(ranking, going)
            calm, problem = take(calm, going), take(problem, going)
        return best_z, best


def _direct_start(problem: Problem) -> Iterate:
    """The caller's guess; else zero if there is a reference wave; else the likeliest support."""
    if problem.x0 is not None:
        return iterate_at(problem, problem.largest(problem.x0, pursuit.most_nonzeros(problem)))
    if problem.offset is not None:
        return iterate_at(problem, problem.zeros())
    size = problem.k or max(1, int(FIRST_SUPPORT * problem.model.m))
    return pursuit.fitted(problem, seeds.likeliest_support(problem, size))


def _passed_start(problem: Problem, run: Run, seed: Array) -> Iterate:
    belief, xp, zero = pass_messages(problem, run, seed), problem.xp, problem.each(0)
    most = problem.each(pursuit.most_nonzeros(problem), np.int64)
    k = most if problem.k else xp.minimum(xp.astype(xp.ceil(belief.nonzeros), xp.int64), most)
    z = problem.kernels.threshold_step(belief.z, belief.z, zero, k, zero, problem.nonnegative)
    return iterate_at(problem, z)
