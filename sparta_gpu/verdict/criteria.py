"""The verdict: an ordered list of criteria, of which the first that applies gives the status."""

import math
from collections.abc import Callable, Mapping
from enum import StrEnum, auto
from types import MappingProxyType
from typing import Any, NamedTuple

from .. import tuning
from ..arrays.backend import Array, to_host
from ..problem.model.base import Model
from ..problem.model.columns import conjugation_phases
from ..problem.model.matrix import MatrixModel
from ..solvers.loop import StopReason
from ..solvers.refinement import Outcome
from .diagnostics import Diagnostics, clean_estimates, diagnose
from .residuals import Fit, measure_fit


class Status(StrEnum):
    CONVERGED = auto()
    NOISE_FLOOR = auto()
    POOR_FIT = auto()
    UNDERFIT = auto()
    UNDERDETERMINED = auto()
    AMBIGUOUS = auto()
    UNOBSERVED = auto()
    OUT_OF_FOCUS = auto()
    MAX_ITER = auto()
    DIVERGED = auto()
    STOPPED = auto()
    INVALID = auto()


SUCCESSES = {Status.CONVERGED, Status.NOISE_FLOOR}
IMPROVABLE = {*SUCCESSES, Status.POOR_FIT, Status.UNDERFIT, Status.UNDERDETERMINED}


class Criterion(NamedTuple):
    name: str
    applies: Callable[[Diagnostics], bool]
    status: Status
    message: str


def is_informative(d: Diagnostics, max_ratio: float | None = None) -> bool:
    """Whether a fit that is not close still explains enough of the readings to be considered."""
    explains = d.misfit_ratio <= (max_ratio or tuning.Verdict.loose_fit) or d.noise_explained
    return explains and d.evidence > tuning.Verdict.strong_evidence


def is_weak(d: Diagnostics) -> bool:
    """Whether a partly wrong answer could fit as well."""
    if d.close or (d.soft and d.referenced and is_informative(d, tuning.Verdict.loose_hologram)):
        return False
    return not is_informative(d) or d.saving < tuning.Verdict.margin * d.cost


_EXACT = "Recovered: the estimate fits the data to {residual:.1e}."
_POOR = "Not recovered: the best fit leaves a residual of {residual:.2g}, "
_TRY = " Try more measurements, another {knob}, or {effort}."
_FEWER = " Try a smaller k, or more measurements."
_FREE = " The pattern cannot show a shift, an inversion or the overall phase."
_CONJUGATE = (
    " Here A is real, so the magnitudes determine a complex x only up to its conjugate. That is "
    "enough to predict the readings of real inputs; to tell the two apart, add complex ones."
)

_COMMON = (
    Criterion("reference wave alone", lambda d: d.exact and d.load == 0, Status.CONVERGED, _EXACT),
    Criterion(
        "out of iterations",
        lambda d: d.stop_reason is StopReason.OUT_OF_ITERATIONS,
        Status.MAX_ITER,
        "Not converged within max_iter; the residual is {residual:.2g}. Raise it.",
    ),
    Criterion(
        "stopped",
        lambda d: d.stop_reason is StopReason.STOPPED,
        Status.STOPPED,
        "Stopped by the callback, at a residual of {residual:.2g}.",
    ),
    Criterion(
        "diverged",
        lambda d: d.stop_reason is StopReason.DIVERGED,
        Status.DIVERGED,
        'The iteration diverged. Try a smaller step, or method="auto".',
    ),
)
_CONVERGED = Criterion("reached the tolerance", lambda d: d.converged, Status.CONVERGED, _EXACT)
_TOO_MANY_UNKNOWNS = Criterion(
    "too many unknowns",
    lambda d: d.load > tuning.Verdict.max_load,
    Status.UNDERDETERMINED,
    "Not recovered: {k} nonzeros could fit almost any data of this size." + _FEWER,
)
_RULED_OUT = Criterion(
    "signal held back",
    lambda d: d.underfit and d.missing > tuning.Verdict.max_shrunk,
    Status.UNDERFIT,
    "Not recovered: the residual of {residual:.2g} holds signal that the prior rules out. Check "
    "the {knob}, the support and the kind of signal.",
)
_MISCENTRED = Criterion(
    "simpler if recentred",
    lambda d: d.miscentred,
    Status.AMBIGUOUS,
    "Not recovered: the estimate alternates in sign from entry to entry, as it does "
    "if zero frequency lies elsewhere. Try the other value of `centered`, or for a raw pattern "
    "another `center`.",
)

CRITERIA = (
    *_COMMON,
    _TOO_MANY_UNKNOWNS,
    Criterion(
        "exact by chance",
        lambda d: d.exact and not d.beats_chance,
        Status.UNDERDETERMINED,
        "Not recovered: {k} nonzeros fit, but could fit almost any data of this size." + _FEWER,
    ),
    Criterion(
        "no better than chance",
        lambda d: not d.beats_chance,
        Status.POOR_FIT,
        _POOR + "which a wrong answer could reach." + _TRY,
    ),
    Criterion(
        "signal left over",
        lambda d: not d.soft and d.underfit and (d.exact or d.missing > tuning.Verdict.max_missing),
        Status.UNDERFIT,
        "Not recovered: the residual of {residual:.2g} holds more signal than {k} nonzeros can "
        "fit. Try a larger k, or more measurements.",
    ),
    _RULED_OUT,
    Criterion(
        "more nonzeros fit better",
        lambda d: d.k_too_small,
        Status.UNDERFIT,
        "Not recovered: {k} nonzeros leave a residual of {residual:.2g}, and more of them fit far "
        "better. Try a larger k, or none.",
    ),
    Criterion(
        "a rival fits as well",
        lambda d: d.has_twin,
        Status.AMBIGUOUS,
        "Not recovered: the measurements are ambiguous, since another signal (mirrored, shifted, "
        "conjugated or the like) gives the same magnitudes, as with plain Fourier data. Add a "
        "random mask, another pattern or a reference wave.",
    ),
    Criterion(
        "a different fit is as good",
        lambda d: d.has_rival,
        Status.POOR_FIT,
        _POOR + "and a quite different signal does about as well." + _TRY,
    ),
    Criterion(
        "loose and weak",
        lambda d: is_weak(d) and not (d.dense and d.misfit_ratio <= tuning.Verdict.loose_fit),
        Status.POOR_FIT,
        _POOR + "which a partly wrong answer could reach." + _TRY,
    ),
    Criterion(
        "loose and not noise",
        lambda d: not d.close and d.not_noise,
        Status.POOR_FIT,
        _POOR + "which does not look like a detector's noise." + _TRY,
    ),
    Criterion(
        "loose and nonlinear",
        lambda d: not d.close and d.nonlinear and not (d.noise_explained or d.soft),
        Status.POOR_FIT,
        _POOR + "and the readings are not proportional to those that it predicts." + _TRY,
    ),
    Criterion(
        "entries unseen",
        lambda d: 2 * d.unobserved > tuning.Verdict.distinct**2,
        Status.UNOBSERVED,
        "Not recovered: {unobserved:.1%} of the signal's entries, by count or by energy, affect no "
        "measurement that is valid and unclipped, so they are not known. Add measurements or masks "
        "that cover them.",
    ),
    _MISCENTRED,
    Criterion(
        "may be a local minimum",
        lambda d: d.unconfirmed,
        Status.POOR_FIT,
        _POOR + "which could be a local minimum: no other start has found it." + _TRY,
    ),
    _CONVERGED,
)

# Any blob predicts the envelope of a plain Fourier pattern, so evidence says little there. What
# counts is whether independent starts agree.
FOURIER_CRITERIA = (
    *_COMMON,
    _MISCENTRED,
    Criterion(
        "starts find several answers",
        lambda d: d.has_twin,
        Status.AMBIGUOUS,
        "Not recovered: the measurements are ambiguous, since signals that are no shift or "
        "inversion of each other fit them alike. Give k, a support, or the signal's kind.",
    ),
    Criterion(
        "no start confirms it",
        lambda d: d.unconfirmed,
        Status.POOR_FIT,
        _POOR + "and no independent start confirms it. Try {effort}, or give k or a support.",
    ),
    _TOO_MANY_UNKNOWNS,
    _RULED_OUT,
    Criterion(
        "confirmed but loose",
        lambda d: d.misfit_ratio > tuning.Verdict.loose_fit and not (d.exact or d.noise_explained),
        Status.POOR_FIT,
        _POOR + "which explains too little of the pattern." + _TRY,
    ),
    Criterion(
        "solved behind a flat mask",
        lambda d: not d.shifts_free,
        Status.AMBIGUOUS,
        "Not recovered: the pattern is solved, but ambiguous, since behind a flat mask shifted and "
        "inverted signals give the same magnitudes. Use Fourier if those count as one answer.",
    ),
    Criterion("solved exactly", lambda d: d.converged, Status.CONVERGED, _EXACT + _FREE),
    Criterion(
        "solved",
        lambda d: True,
        Status.NOISE_FLOOR,
        "Recovered, with a residual of {residual:.2g}. The search has confirmed this answer."
        + _FREE,
    ),
)

# Where hidden readings judge the estimate, only the end of the iteration is left to report.
PREDICTED_CRITERIA = (*_COMMON, _CONVERGED)

NOISE_FLOOR = Criterion(
    "only noise left",
    lambda d: True,
    Status.NOISE_FLOOR,
    "Recovered down to the noise: the residual has settled at {residual:.2g}.",
)


def first_that_applies(d: Diagnostics) -> Criterion:
    criteria = (
        PREDICTED_CRITERIA if d.predicted else FOURIER_CRITERIA if d.plain_fourier else CRITERIA
    )
    for criterion in criteria:
        if criterion.applies(d):
            return criterion
    return NOISE_FLOOR


class Verdict(NamedTuple):
    """What the caller is told about one signal."""

    status: Status
    message: str  # with fields that `explain` fills in
    residual: float  # in the caller's weighting of the readings
    nonzeros: int = 0
    outliers: int = 0
    total_residual: float = math.nan  # with the outliers
    unobserved: float = 0.0
    wants_larger_k: bool = False  # a success that a larger k would improve
    misfit_ratio: float = math.inf
    doubtful: bool = False  # whether the fit could have absorbed a wrong camera model
    skewed: bool = False
    plain_fourier: bool = False
    advice: str = ""
    fitted: Mapping[str, Any] = MappingProxyType({})

    def explain(self, model: Model, method: str, soft: bool) -> str:
        """The whole message, with what to try next."""
        text = self.message.format(
            residual=self.residual,
            k=self.nonzeros,
            effort="more restarts" if method == "auto" else 'method="auto"',
            knob="weight" if soft else "k",
            unobserved=self.unobserved,
        )
        if self.outliers:
            text += (
                f" Readings set aside as outliers: {self.outliers}; with them the residual is "
                f"{self.total_residual:.2g}."
            )
        text += " A larger k would fit more closely." * self.wants_larger_k + self.advice
        if self.status is Status.AMBIGUOUS and conjugation_phases(model) is not None:
            text += _CONJUGATE
        published = self.status not in SUCCESSES and method != "auto"
        if published and isinstance(model, MatrixModel) and abs(math.log2(model.entry_size)) > 0.5:
            text += (
                " This method assumes that the entries of A have size 1, not "
                f'{model.entry_size:.2g}; method="auto" does not.'
            )
        return text


class Report:
    """All that is known of one estimate."""

    __slots__ = "criterion", "diagnostics", "fit", "fitted", "succeeds"

    def __init__(self, fit: Fit, diagnostics: Diagnostics, fitted: Mapping[str, Any]) -> None:
        self.fit, self.diagnostics, self.fitted = fit, diagnostics, fitted
        self.criterion = first_that_applies(diagnostics)
        self.succeeds = self.criterion.status in SUCCESSES

    def updated(self, **diagnostics: Any) -> "Report":
        return Report(self.fit, self.diagnostics._replace(**diagnostics), self.fitted)

    def verdict(self) -> Verdict:
        fit, d = self.fit, self.diagnostics
        # In a sparse fit under a generic operator, a wrong camera model makes the residual depend
        # on |field|. Other fits can absorb the mistake.
        rigid = self.succeeds and not (d.soft or d.referenced or d.plain_fourier)
        bent = d.curvature_saving > tuning.Verdict.strong_evidence / 2
        flexible = d.has_local_minima or (d.referenced and d.load > tuning.Verdict.dense)
        has_outliers = fit.offered - fit.used > tuning.Outliers.by_chance * fit.offered
        doubtful = flexible or has_outliers or (not d.close and (bent or not rigid))
        return Verdict(
            status=self.criterion.status,
            message=self.criterion.message,
            residual=math.sqrt(fit.plain_loss / max(fit.plain_energy, 1e-300)),
            nonzeros=round(fit.nonzeros),
            outliers=round(fit.offered - fit.used),
            total_residual=math.sqrt(fit.total_loss / max(fit.total_energy, 1e-300)),
            unobserved=d.unobserved,
            wants_larger_k=self.succeeds and d.underfit and not (d.soft or d.plain_fourier),
            misfit_ratio=d.misfit_ratio,
            doubtful=doubtful and not d.exact,
            skewed=d.skewed,
            plain_fourier=d.plain_fourier,
            fitted=self.fitted,
        )


def assess(outcome: Outcome) -> tuple[Array, list[Report]]:
    """The estimates as they are to be returned, shape (batch, n), and a report on each."""
    problem, z, field, *_ = outcome = clean_estimates(outcome)
    fits, fitted = measure_fit(problem, z, field), problem.prior.fitted(problem, outcome.level)
    for effect in problem.detector.effects:
        fitted |= effect.fitted(problem.detector)
    fitted = {name: to_host(rows) for name, rows in fitted.items()}
    return z, [
        Report(fit, found, {name: rows[i] for name, rows in fitted.items()})
        for i, (fit, found) in enumerate(zip(fits, diagnose(outcome, fits), strict=True))
    ]
