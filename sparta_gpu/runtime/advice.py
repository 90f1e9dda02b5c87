"""Advice that has been tested: each likely mistake is corrected, and the solve repeated briefly."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from ..arrays.backend import Array, backend_of, to_host
from ..initializers.starts import given_start
from ..methods import Auto, Method
from ..operators.protocol import at_precision, frame_axis
from ..problem.detector.response import FIT
from ..problem.detector.settings import Detector
from ..problem.problem import Problem
from ..result import relative_error
from ..solvers.loop import Run
from ..solvers.refinement import refine
from ..verdict.criteria import IMPROVABLE, SUCCESSES, Status, Verdict, assess
from .frames import Frames
from .request import Request

AUTO_ONLY = ' That needs method="auto".'
_REFUTED = "Not recovered: the fit leaves a residual of {residual:.2g}, which is not noise."
_COMPLEX = (
    'x was taken to be real because A is, but a complex x fits far better: try signal="complex". '
    "A real A determines that only up to its conjugate."
)

Solver = Callable[[Request, Frames], tuple[Array, list[Verdict]]]


class Correction(NamedTuple):
    request: Request
    advice: str
    handicap: float = 1.0  # the factor by which it must fit better than another correction


class _Refinement(Method):
    """Refinement of a given start, with no restarts and no rivals."""

    name = Auto.name
    takes_any_prior = True

    def recover(self, problem: Problem, run: Run) -> tuple[Array, list[Verdict]]:
        problem, state = given_start(problem, run)
        z, reports = assess(refine(problem, run, state))
        return z, [report.verdict() for report in reports]


def needs_advice(request: Request, verdict: Verdict) -> bool:
    """A fit that reached the caller's `tol` needs none, however loose that is."""
    statuses = {*IMPROVABLE, Status.AMBIGUOUS} - {Status.CONVERGED}
    if not (request.advises and verdict.status in statuses):
        return False
    loose = verdict.misfit_ratio > tuning.Verdict.close_fit
    return verdict.doubtful or verdict.skewed or (loose and frame_axis(request.operator) > (1,))


def corrections(request: Request, frames: Frames, verdict: Verdict) -> Iterator[Correction]:
    """The corrections that the readings of this one signal do not rule out."""
    A, told, limits = request.operator, request.detector or Detector(), tuning.Advice
    y = to_host(frames.y)[0].astype(float)
    y = y if frames.valid is None else y[to_host(frames.valid)[0]]
    power = 2 if request.measured == "intensity" else 1
    psi = (np.maximum(y, 0) / (abs(y).max() or 1)) ** (1 / power)
    evenness = psi.mean() ** 2 / (np.mean(psi**2) or 1)  # 2/π for real speckle, π/4 for complex

    def camera(advice: str, **change: Any) -> Correction:
        return Correction(replace(request, detector=replace(told, **change)), advice)

    if told.exposure is None and (frame_axis(A) > (1,) or frames.offset is not None):
        yield camera('The exposure seems off: try Detector(exposure="fit").', exposure=FIT)
    real = request.signal == "real" and request.field_dtype.kind != "c"
    recovered, top = verdict.status in SUCCESSES, float(y.max())
    looks_complex = evenness > (2 / np.pi + np.pi / 4) / 2
    if real and ((verdict.skewed and recovered) or (verdict.doubtful and looks_complex)):
        dtype = at_precision("c", request.dtype)
        yield Correction(
            replace(request, signal="complex", dtype=dtype, field_dtype=dtype), _COMPLEX
        )
    if not verdict.doubtful:
        return
    at_top = np.count_nonzero(y == top) if top > 0 else 0
    if told.saturation is None and at_top > max(2, limits.clipped * y.size):
        yield camera(
            f"The readings look clipped: try Detector(saturation={top!r}).", saturation=top
        )
    floor = limits.floor**power * y.mean()
    # A blur fills in the nulls of a pattern, as a dark level does.
    if not 0 <= (least := np.quantile(y, tuning.Camera.darkest)) < floor:
        if told.dark is None:
            advice = 'The readings seem to have a dark level: try Detector(dark="fit").'
            yield camera(advice, dark=FIT)
        if told.blur is None and least > 0 and len(A.out_shape) > 1:
            # Its residual is that of the sharpened frames, where the estimate fills in fine detail.
            correction = camera('The frames look blurred: try Detector(blur="fit").', blur=FIT)
            yield correction._replace(handicap=limits.improvement)
    speckled = frames.offset is None and limits.speckle[0] < evenness < limits.speckle[1]
    if not told.photons and (recovered or not speckled):
        other = "intensity" if request.measured == "amplitude" else "amplitude"
        looks = "squared" if other == "intensity" else "like amplitudes already"
        advice = f'The data look {looks}: try measured="{other}".'
        yield Correction(replace(request, measured=other), advice)
    if (centered := A._parameter_values().get("centered")) is not None and not recovered:
        advice = f"Zero frequency seems to be elsewhere: try centered={not centered}"
        advice += ", or for a raw pattern another `center`." if verdict.plain_fourier else "."
        recentred = A._with_parameters(centered=not centered)
        yield Correction(replace(request, operator=recentred), advice)


def advise(request: Request, frames: Frames, x: Array, verdict: Verdict, solve: Solver) -> Verdict:
    """The verdict on one signal, with the correction that helps most, if any helps.

    A success is withdrawn if that correction moves the estimate x, shape (1, *in_shape), far.
    """
    recovered, factor = verdict.status in SUCCESSES, tuning.Advice.improvement
    if recovered and frames.offset is None:
        frames = frames._replace(x0=backend_of(x).xp.reshape(x, (1, -1)))
    target, best = min(verdict.misfit_ratio, 1) / factor, verdict  # a flat field fits to 1
    for corrected, advice, handicap in list(corrections(request, frames, verdict)):
        made_complex = corrected.dtype != request.dtype  # a real start would then stay real
        started = frames._replace(x0=None) if made_complex else frames
        refines = recovered and not made_complex
        restarts = 0 if refines or started.x0 is not None else _restarts(request)
        corrected = replace(corrected, method=Auto(restarts=restarts))
        try:
            # Noise alone is sometimes skewed, so a sound fit first gets a cheap trial too.
            if refines or (recovered and not verdict.doubtful):
                trial = _off_the_real_axis(frames, x) if made_complex else frames
                if not _is_promising(corrected, trial, verdict, solve):
                    continue
            other, (tried,) = solve(corrected, started)
        except MemoryError:  # a correction can need more than the solve did
            continue
        # A far closer fit refutes a success even if it is not the only one.
        ambiguous = tried.status is Status.AMBIGUOUS and (recovered or made_complex)
        bar = target if best is verdict else target / handicap
        if not (tried.status in SUCCESSES or ambiguous) or tried.misfit_ratio >= bar:
            continue
        needs_auto = corrected.detector is not None and not request.method.takes_any_prior
        advice = f" {advice}" + AUTO_ONLY * needs_auto
        target, best = tried.misfit_ratio, verdict._replace(advice=advice)
        if recovered and relative_error(x, other) > tuning.Advice.refuted:
            best = best._replace(status=Status.POOR_FIT, message=_REFUTED)
    return best


def _off_the_real_axis(frames: Frames, x: Array) -> Frames:
    """The frames with x as the start, given random phases of up to ±1/2 rad."""
    start = to_host(x).reshape(1, -1)
    phases = np.random.default_rng(0).uniform(-0.5, 0.5, start.shape)
    return frames._replace(x0=start * np.exp(1j * phases))


def _is_promising(corrected: Request, frames: Frames, verdict: Verdict, solve: Solver) -> bool:
    """Whether a success, once refined under the correction, is worth a whole solve.

    A Fourier search can gain much where a refinement gained nothing.
    """
    _, (refined,) = solve(replace(corrected, method=_Refinement()), frames)
    factor = tuning.Advice.improvement if verdict.plain_fourier else tuning.Advice.promising
    return refined.misfit_ratio < factor * verdict.misfit_ratio


def _restarts(request: Request) -> int:
    """For each correction: more for a small problem, and no more than the solve itself had."""
    A, allowed = request.operator, getattr(request.method, "restarts", None)
    small = np.prod(A.in_shape) * np.prod(A.out_shape) <= tuning.Budget.block_entries
    count = tuning.Restarts.patience if small else tuning.Advice.restarts
    return count if allowed is None else min(count, allowed)
