"""Each signal's best estimate, what other estimates say of it, and whether to go on looking."""

from collections.abc import Iterator

from ..arrays.backend import Array
from ..arrays.rows import put, take
from ..problem.problem import Problem
from ..stages import starts
from ..stages.driver import Ending, Run
from ..stages.iterate import Iterate, iterate_at
from ..stages.refinement import Outcome, refine
from ..stages.turns import lit
from .challenges import Challenges
from .comparison import Relation, relations
from .criteria import LOOSE_EVIDENCE, first_that_applies, telling
from .findings import LEAST_EVIDENCE, Findings
from .judge import Report, assess
from .status import SUCCESSES, Status, Verdict

# A fit that is meaningful but loose may be noisy, or may be a local minimum. It stands once this
# many attempts in a row have found nothing else,
PATIENCE = 8
SURE = 3.0  # or at once if it saves this multiple of its cost
IMPROVABLE = {*SUCCESSES, Status.POOR_FIT, Status.UNDERFIT, Status.UNDERDETERMINED}
CUT_SHORT = (Ending.OUT_OF_ITERATIONS, Ending.STOPPED)


class Standings:
    """Without `revises`, the first estimate stays, and better ones only count against it."""

    def __init__(self, problem: Problem, attempts: int, revises: bool = True) -> None:
        count = len(problem.members)
        self.z: Array = None
        self.reports: list[Report] = []
        self.open = list(range(count))  # the rows that another attempt may improve
        self._problem, self._revises = problem, revises
        self._patience = PATIENCE if problem.model.can.columns else max(1, attempts // PATIENCE)
        self._left = [self._patience] * count
        self._unchallenged = set(self.open)
        self._confirmed: set[int] = set()  # the rows whose answer two starts have found
        self._fooled: set[int] = set()  # those in which a beaten answer passed every test
        self._cut_short: dict[int, Ending] = {}

    @property
    def verdicts(self) -> list[Verdict]:
        """A failure says so if the search was cut short."""
        verdicts = [report.verdict() for report in self.reports]
        for row, ending in self._cut_short.items():
            if verdicts[row].status not in SUCCESSES:
                verdicts[row] = self.reports[row].noting(ending=ending).verdict()
        return verdicts

    @property
    def noisy(self) -> list[int]:
        """The rows whose fit means something, but is not exact."""
        return [
            row
            for row, (fit, found, _) in enumerate(self.reports)
            if not fit.exact and _meaningful(found)
        ]

    def restate(self, rows: list[int], z: Array, reports: list[Report]) -> None:
        """The same answers, refined further and challenged anew."""
        self.z = put(self.z, rows, z)
        for row, report in zip(rows, reports, strict=True):
            self.reports[row] = report.noting(alone=self.reports[row].found.alone)

    def attempt(self, start: starts.Start, run: Run) -> None:
        self.enter(_refined(run, *start(self._problem.only(self.open), run)))
        self.settle(run)

    def enter(self, outcome: Outcome) -> None:
        """Take in an attempt on the open rows."""
        for row in self.open:
            self._left[row] -= 1
        if self.z is None:
            self.z, self.reports = assess(outcome)
            self._note_endings(self.open, outcome)
        else:
            self._weigh(self.open, outcome, independent=True)

    def settle(self, run: Run) -> None:
        """Challenge the estimates that are new, and close the rows that need no more attempts."""
        for _ in range(PATIENCE):
            rows = [
                row for row in sorted(self._unchallenged) if _meaningful(self.reports[row].found)
            ]
            self._unchallenged.clear()
            if rows:
                self._challenge(rows, run)
        for row in self._unchallenged:  # each challenge still finds a better one
            self.reports[row] = self.reports[row].noting(contested=True)
        for row in self._fooled - self._confirmed:
            if not _overwhelming(self.reports[row].found):
                self.reports[row] = self.reports[row].noting(alone=True)
        self.open = [row for row in self.open if not self._over(row)]

    def confirm(self, plan: Iterator[starts.Start], run: Run) -> None:
        """A few starts more, whatever the budget, for the fits that lack only a second finding."""
        for _ in range(PATIENCE):
            self.open = [
                row
                for row, (_, found, _) in enumerate(self.reports)
                if found.alone
                and row not in self._cut_short
                and _succeeds(found._replace(alone=False))
            ]
            if not self.open:
                return
            self.attempt(next(plan), run)

    def _challenge(self, rows: list[int], run: Run) -> None:
        part, z = self._problem.only(rows), take(self.z, rows)
        challenges = Challenges(part, z, [self.reports[row] for row in rows])
        for i in (challenges.unsure | challenges.conjugable).nonzero()[0].tolist():
            alone = bool(challenges.unsure[i]) and rows[i] not in self._confirmed
            rivalled = bool(challenges.conjugable[i]) or self.reports[rows[i]].found.rivalled
            self.reports[rows[i]] = self.reports[rows[i]].noting(
                unsure=bool(challenges.unsure[i]), alone=alone, rivalled=rivalled
            )
        for chosen, guess in challenges:
            some = _as_judged(part.only(chosen), take(z, chosen))
            outcome = refine(some, run, iterate_at(some, guess))
            self._weigh([rows[i] for i in chosen], outcome, independent=False)
        doubtful = [
            row
            for row, local in zip(rows, challenges.local, strict=True)
            if row not in self._unchallenged and _may_lack_entries(self.reports[row].found, local)
        ]
        if doubtful and (wider := self._problem.prior.unbounded()):
            self._widen(doubtful, self._problem.only(doubtful)._replace(prior=wider), run)

    def _widen(self, rows: list[int], problem: Problem, run: Run) -> None:
        """Missing entries may not show in one gradient, but refinement with k free finds them."""
        held = take(self.z, rows)
        problem = _as_judged(problem, held)
        z, reports = assess(refine(problem, run, iterate_at(problem, lit(problem, held))))
        pairs = [(self.reports[row], report) for row, report in zip(rows, reports, strict=True)]
        found, won = relations(problem, held, z, pairs), []
        for i, (row, (old, new), relation) in enumerate(zip(rows, pairs, found, strict=True)):
            if relation is Relation.SAME:
                continue
            if new.fit.nonzeros <= self._problem.prior.most(problem.model):
                won += [i] * self._wins(row, new, relation, independent=False)
            elif new.found.evidence > old.found.evidence + LOOSE_EVIDENCE:
                self.reports[row] = old.noting(outgrown=True)
        self.z = put(self.z, [rows[i] for i in won], take(z, won)) if won else self.z

    def _weigh(self, rows: list[int], outcome: Outcome, independent: bool) -> None:
        z, reports = assess(outcome)
        self._note_endings(rows, outcome)
        pairs = [(self.reports[row], report) for row, report in zip(rows, reports, strict=True)]
        related = [Relation.DECIDED] * len(rows)
        if both := [
            i
            for i, pair in enumerate(pairs)
            if min(one.found.evidence for one in pair) > LEAST_EVIDENCE
        ]:
            held = take(self.z, [rows[i] for i in both])
            found = relations(
                outcome.problem.only(both), held, take(z, both), [pairs[i] for i in both]
            )
            for i, relation in zip(both, found, strict=True):
                related[i] = relation
        won = [
            i for i, row in enumerate(rows) if self._wins(row, reports[i], related[i], independent)
        ]
        self.z = put(self.z, [rows[i] for i in won], take(z, won)) if won else self.z

    def _wins(self, row: int, new: Report, relation: Relation, independent: bool) -> bool:
        """Whether the new estimate takes the place of the old. Either way the standing is noted."""
        old, same = self.reports[row], relation is Relation.SAME
        found_again = same or relation is Relation.SIMPLER
        gain = new.found.evidence - old.found.evidence
        undecided = relation in (Relation.TWINS, Relation.UNDECIDED)
        better = gain > LEAST_EVIDENCE * undecided
        wins, progress = better and self._revises, gain > new.found.cost or not same
        best = old
        if wins and not progress:
            best = _with_standing(new, old.found)
        elif wins:
            best = new
            self._unchallenged.add(row)
            self._left[row] = self._patience
            if not found_again:
                self._confirmed.discard(row)
        if not found_again and _passes((old if better else new).found):
            self._fooled.add(row)
        if found_again and independent and (self._revises or same or not better):
            self._confirmed.add(row)
            best = best.noting(alone=False)
        elif relation is Relation.TWINS:
            best = best.noting(rivalled=True)
        elif undecided or (better and not (wins or same)):
            best = best.noting(contested=True)
        self.reports[row] = best
        return wins

    def _note_endings(self, rows: list[int], outcome: Outcome) -> None:
        for row, ending in zip(rows, outcome.endings, strict=True):
            if ending in CUT_SHORT:
                self._cut_short[row] = ending

    def _over(self, row: int) -> bool:
        found, problem = self.reports[row].found, self._problem
        status = first_that_applies(found).status
        if (
            row in self._cut_short
            or status is Status.UNOBSERVED
            or (found.recentred and found.close)
        ):
            return True
        # Under a convex prior every start that leads to a sound fit leads to the same one.
        convex = problem.prior.soft and problem.entries.convex
        if status in SUCCESSES and (convex or (_sure(found) and not found.underfit)):
            return True
        plausible = (telling(found) or found.rivalled) and not (found.alone or found.contested)
        return plausible and self._left[row] <= 0


def _refined(run: Run, problem: Problem, state: Iterate) -> Outcome:
    return refine(problem, run, state)


def _as_judged(problem: Problem, z: Array) -> Problem:
    """With the readings that z was judged on."""
    problem = problem.reviewed(problem.field(z))
    return problem._replace(detector=problem.detector.as_read())


def _overwhelming(found: Findings) -> bool:
    return found.exact or found.reached or found.saving > SURE * (found.cost + LOOSE_EVIDENCE)


def _sure(found: Findings) -> bool:
    return found.close or found.freedom == 0 or _overwhelming(found)


def _may_lack_entries(found: Findings, local: bool) -> bool:
    """Under a local operator an entry can be missing where the field is dark and has no phase."""
    return _passes(found) and not found.close and (local or not _sure(found))


def _passes(found: Findings) -> bool:
    """Whether it would be a success if no other estimate had been seen."""
    return _succeeds(found._replace(rivalled=False, contested=False, alone=False))


def _succeeds(found: Findings) -> bool:
    return first_that_applies(found).status in SUCCESSES


def _meaningful(found: Findings) -> bool:
    if found.evidence <= LEAST_EVIDENCE or found.freedom == 0 or found.witness is not None:
        return False
    return found.rivalled or first_that_applies(found).status in IMPROVABLE


def _with_standing(report: Report, old: Findings) -> Report:
    standing = "rivalled", "contested", "unsure", "alone", "outgrown"
    return report.noting(**{name: getattr(old, name) for name in standing})


class _Unwatched:
    callback, stopped = None, False

    def stepped(self, *_: object) -> None: ...

    call = solved = stepped


def judged(outcome: Outcome) -> tuple[Array, list[Verdict]]:
    """The verdicts on estimates that must stay as they are. Rivals are sought out of sight."""
    problem = outcome.problem
    best, run = (
        Standings(problem, 1, revises=False),
        Run(int(problem.members.max()) + 1, None, _Unwatched()),
    )
    best.enter(outcome)
    best.settle(run)
    best.confirm(starts.blind(problem, PATIENCE), run)
    return best.z, best.verdicts
