"""From where an attempt ended to a verdict on each signal."""

import math

from ..arrays.backend import Array, to_host
from ..stages.driver import Ending
from ..stages.refinement import Outcome
from .criteria import first_that_applies, telling
from .findings import Findings, examine
from .residuals import Fit, measure
from .status import SUCCESSES, Verdict


def judge(outcome: Outcome) -> tuple[Array, list[Verdict]]:
    """The estimates cleared of rounding, and their verdicts."""
    z, field = _tidied(outcome)
    problem = outcome.problem._replace(detector=outcome.problem.detector.as_read())
    fits = measure(problem, z, field)
    verdicts = list(
        map(_verdict, fits, examine(problem, z, field, fits, outcome.endings, outcome.witness))
    )
    fitted = problem.prior.fitted(problem, outcome.level)
    for effect in problem.detector.effects:
        fitted |= effect.fitted(problem.detector)
    if fitted:
        values = {name: to_host(rows) for name, rows in fitted.items()}
        for i, verdict in enumerate(verdicts):
            verdicts[i] = verdict._replace(fitted={name: rows[i] for name, rows in values.items()})
    return z, verdicts


def _verdict(fit: Fit, found: Findings) -> Verdict:
    test = first_that_applies(found)
    success = test.status in SUCCESSES
    settled = not (found.underfit or found.improvable)
    return Verdict(
        status=test.status,
        message=test.message,
        residual=math.sqrt(fit.plain_loss / max(fit.plain_energy, 1e-300)),
        nonzeros=round(fit.nonzeros),
        outliers=round(fit.offered - fit.used),
        short=success and found.underfit and not found.soft and found.witness is None,
        looseness=found.looseness,
        evidence=found.evidence,
        certain=success and settled and (found.close or found.freedom == 0),
        plausible=(telling(found) or found.rivalled) and not found.shifted,
    )


def _tidied(outcome: Outcome) -> tuple[Array, Array]:
    """Without what the prior prunes, values that are not allowed, and rows that diverged."""
    problem, z, field, endings, *_ = outcome
    xp = problem.xp
    tidy = problem.entries.projected(xp, problem.prior.pruned(problem, z, field))
    if Ending.DIVERGED in endings:
        sound = problem.model.backend.array([[end is not Ending.DIVERGED] for end in endings])
        tidy = xp.where(sound, tidy, xp.zeros_like(z))
    return (z, field) if tidy is z or xp.all(tidy == z) else (tidy, problem.field(tidy))
