"""Deciding, without the truth, whether an estimate is the answer.

The core is a description length. An estimate earns `saving` nats by predicting the readings better
than their own spread does, and pays `cost` nats to name its support and values. A fit found by
chance cannot earn much more than it pays.
"""

import math
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from ..arrays.backend import Array
from ..arrays.rows import take
from ..problem.problem import Problem
from ..stages.driver import Ending
from . import residuals
from .ambiguity import ambiguous, may_be_bettered, misplaced
from .residuals import Fit, Response

LEAST_EVIDENCE = 5.0  # nats; a chance fit gets this far less than once in a hundred
MOST_FREEDOM = 0.75  # real unknowns a reading, beyond which a fit proves nothing
# A residual within this share of the readings' spread means an error below 0.1, even if none of
# it is noise.
CLOSE = 0.12
LOOSE_EVIDENCE = 28.0  # a looser fit needs this many nats,
LOOSE_MARGIN = 1.6  # must save this multiple of its cost,
WIDEST = 0.7  # and must explain at least half of the readings' variance
# Beyond this share of the spread, and with few readings, the residual could be a tail of small
# entries. Noise would have pushed some readings to zero, so that must be seen if it is expected.
WIDE = 0.18
SOME_DARK = 3.0
LEFTOVER = 0.12  # share of the residual that further entries must explain to count as missing
MOST_MISSING = 0.06  # relative size of missing entries that a success may leave
MOST_UNSEEN = 0.005  # share of unmeasured entries that keeps the expected error below 0.1
# By field_dims: midway between the evenness of Gaussian speckle's amplitudes and its intensities.
SKEWED = {1: 0.49, 2: 0.64}


class Status(StrEnum):
    CONVERGED = auto()
    NOISE_FLOOR = auto()
    POOR_FIT = auto()
    UNDERFIT = auto()
    UNDERDETERMINED = auto()
    AMBIGUOUS = auto()
    UNOBSERVED = auto()
    MAX_ITER = auto()
    DIVERGED = auto()
    STOPPED = auto()
    INVALID = auto()


class Hint(StrEnum):
    NONE = auto()
    MORE_NONZEROS = auto()
    SQUARED = auto()
    ROOTED = auto()


SUCCESSES = {Status.CONVERGED, Status.NOISE_FLOOR}
CUT_SHORT = {
    Ending.OUT_OF_ITERATIONS: Status.MAX_ITER,
    Ending.STOPPED: Status.STOPPED,
    Ending.DIVERGED: Status.DIVERGED,
}


class Verdict(NamedTuple):
    """On one signal."""

    status: Status
    residual: float  # in the caller's weighting of the readings
    nonzeros: int = 0
    outliers: int = 0
    hint: Hint = Hint.NONE
    evidence: float = 0.0  # saving less cost
    certain: bool = False  # a success that another start would not improve
    plausible: bool = False  # an answer that may stand once other starts have failed to beat it


class _Symptoms(NamedTuple):
    """What the residual of an inexact fit shows."""

    response: Response | None = None
    shifted: bool = False
    leftover: float = 0.0
    missing: float = 0.0


def judge(
    problem: Problem, used: Problem, z: Array, field: Array, endings: list[Ending]
) -> tuple[Array, list[Verdict]]:
    """The estimates cleared of rounding, and their verdicts. `used` is `problem` less outliers."""
    z, field = _tidy(used, z, field, endings)
    fits = residuals.measure(problem, used, z, field)
    rivalled = ambiguous(used, z, fits)
    symptoms = {}
    if rows := [i for i, fit in enumerate(fits) if not fit.exact or fit.used < fit.offered]:
        whole, part, estimates, fields = (take(x, rows) for x in (problem, used, z, field))
        for i, response, shifted, (leftover, missing) in zip(
            rows,
            residuals.response(part, fields),
            misplaced(part, estimates, fields),
            residuals.leftover(whole, part, estimates, fields),
            strict=True,
        ):
            symptoms[i] = _Symptoms(response, shifted and not fits[i].exact, leftover, missing)
    return z, [
        _decide(problem, fit, endings[i], i in rivalled, symptoms.get(i, _Symptoms()))
        for i, fit in enumerate(fits)
    ]


def _decide(
    problem: Problem, fit: Fit, ending: Ending, rivalled: bool, symptoms: _Symptoms
) -> Verdict:
    response, shifted, leftover, missing = symptoms
    model = problem.model
    freedom, rounding = fit.nonzeros * model.signal_dims, float(np.finfo(model.real_dtype).eps)
    noise = math.sqrt(max(fit.loss, rounding**2 * fit.energy) / max(fit.used - freedom, 1))
    saving = fit.used * (math.log(max(fit.spread, 1e-30)) - math.log(noise))
    cost = _log_choose(model.n, fit.nonzeros) + _log_choose(fit.offered, fit.used)
    cost += freedom / 2 * math.log1p(fit.size / (max(freedom, 1) * noise**2))
    evidence = saving - cost if math.isfinite(saving - cost) else -1e300
    close, underfit = noise <= CLOSE * fit.spread, leftover > LEFTOVER
    hint, weak = Hint.NONE, evidence < LOOSE_EVIDENCE or saving < LOOSE_MARGIN * cost
    weak = weak or noise > WIDEST * fit.spread
    if response is not None and not fit.exact:
        hint = _nonlinearity(response) if evidence > LEAST_EVIDENCE else Hint.NONE
        not_noise = response.dark == 0 and response.dark_if_noise > SOME_DARK
        tail = noise > WIDE * fit.spread and residuals.tail_can_hide(problem)
        hiding = not_noise and (tail or may_be_bettered(problem, fit))
        weak = weak or hiding or hint != Hint.NONE
        if hint == Hint.NONE and response.evenness < SKEWED[model.field_dims]:
            hint = Hint.SQUARED

    if fit.exact and fit.nonzeros == 0:  # the reference wave alone explains the readings
        status, close = Status.CONVERGED, True
    elif ending in CUT_SHORT:
        status = CUT_SHORT[ending]
    elif freedom > MOST_FREEDOM * fit.used:
        status = Status.UNDERDETERMINED
    elif rivalled:
        status = Status.AMBIGUOUS
    elif evidence <= LEAST_EVIDENCE:
        status = Status.UNDERDETERMINED if fit.exact else Status.POOR_FIT
    elif underfit and (fit.exact or missing > MOST_MISSING):
        status = Status.UNDERFIT
    elif shifted or (weak and not close):
        status = Status.POOR_FIT
    elif model.unseen > MOST_UNSEEN and model.basis is None:
        status = Status.UNOBSERVED
    elif ending is Ending.REACHED or fit.loss <= (100 * rounding) ** 2 * fit.energy:
        status = Status.CONVERGED
    else:
        status = Status.NOISE_FLOOR

    if success := status in SUCCESSES:
        hint = Hint.MORE_NONZEROS if underfit else Hint.NONE
    residual = math.sqrt(fit.plain_loss / max(fit.plain_energy, 1e-300))
    counts = round(fit.nonzeros), round(fit.offered - fit.used)
    certain = success and close and not underfit and not may_be_bettered(problem, fit)
    telling = evidence > LOOSE_EVIDENCE and noise <= WIDEST * fit.spread
    plausible = (telling or rivalled) and not shifted
    return Verdict(status, residual, *counts, hint, evidence, certain, plausible)


def _nonlinearity(response: Response) -> Hint:
    if response.squared < 0.9 * response.linear:
        return Hint.SQUARED
    return Hint.ROOTED if response.rooted < 0.7 * response.linear else Hint.NONE


def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(max(n - k, 0) + 1)


def _tidy(problem: Problem, z: Array, field: Array, endings: list[Ending]) -> tuple[Array, Array]:
    """Clear entries of the wrong sign, diverged rows and, if k is being found, rounding."""
    if problem.k is not None and not problem.nonnegative and Ending.DIVERGED not in endings:
        return z, field
    keep = problem.model.backend.array([[ending is not Ending.DIVERGED] for ending in endings])
    if problem.nonnegative:
        keep = keep & (z > 0)
    if problem.k is None:
        _, loss = problem.kernels.truncated_residual(field, problem.amplitudes, 0.0)
        keep = keep & residuals.substantial(problem, z, loss)
    if problem.xp.all(keep | (z == 0)):
        return z, field
    z = problem.xp.where(keep, z, problem.xp.zeros_like(z))
    return z, problem.field(z)
