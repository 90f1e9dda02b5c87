"""Each signal's best estimate over several attempts, and whether to go on looking."""

import math

from ..arrays.backend import Array
from ..arrays.rows import put, take
from ..problem.problem import EXACT, Problem
from .findings import LEAST_EVIDENCE
from .status import SUCCESSES, Status, Verdict

# A fit that is meaningful but loose may be noisy, or may be a local minimum. It stands once this
# share of the attempts in a row has failed to add PROGRESS to its evidence.
CHALLENGES = 0.12
LEAST_MATRIX_CHALLENGES = 8  # neighbouring seeds often lead to the same local minimum
PROGRESS = 0.02
IMPROVABLE = {*SUCCESSES, Status.POOR_FIT, Status.UNDERFIT}


class Standings:
    def __init__(self, problem: Problem, attempts: int) -> None:
        count, least = len(problem.members), LEAST_MATRIX_CHALLENGES * problem.model.can.columns
        self.z: Array = None
        self.verdicts = [Verdict(Status.POOR_FIT, "", math.inf, evidence=-math.inf)] * count
        self.open = list(range(count))  # the rows that another attempt may improve
        self._challenges = max(1, least, int(CHALLENGES * attempts))
        # Under a convex prior every start that leads to a sound fit leads to the same one.
        self._contested = not (problem.prior.soft and problem.entries.convex)
        self._left = [self._challenges] * count

    @property
    def noisy(self) -> list[int]:
        """The rows whose fit means something, but is not exact."""
        return [
            row
            for row, verdict in enumerate(self.verdicts)
            if verdict.status in IMPROVABLE
            if verdict.residual > EXACT and verdict.evidence > LEAST_EVIDENCE
        ]

    def replace(self, rows: list[int], z: Array, verdicts: list[Verdict]) -> None:
        self.z = z if self.z is None else put(self.z, rows, z)
        for row, verdict in zip(rows, verdicts, strict=True):
            self.verdicts[row] = verdict

    def enter(self, z: Array, verdicts: list[Verdict]) -> None:
        """Take in an attempt on the open rows."""
        better = []
        for i, (row, verdict) in enumerate(zip(self.open, verdicts, strict=True)):
            gain = verdict.evidence - self.verdicts[row].evidence
            progress = gain > PROGRESS * abs(verdict.evidence)
            self._left[row] = self._challenges if progress else self._left[row] - 1
            if verdict.certain or gain > 0:
                better.append(i)
        self.replace([self.open[i] for i in better], take(z, better), [verdicts[i] for i in better])
        self.open = [r for r, new in zip(self.open, verdicts, strict=True) if not self._end(r, new)]

    def _end(self, row: int, new: Verdict) -> bool:
        """Whether the search is over. If it was cut short, a failure says so."""
        best, cut_short = self.verdicts[row], new.status in (Status.MAX_ITER, Status.STOPPED)
        if cut_short and best.status not in SUCCESSES:
            self.verdicts[row] = best._replace(status=new.status, message=new.message)
        stands = (best.plausible and self._left[row] <= 0) or (
            best.status in SUCCESSES and not self._contested
        )
        return new.certain or cut_short or stands or new.status == Status.UNOBSERVED
