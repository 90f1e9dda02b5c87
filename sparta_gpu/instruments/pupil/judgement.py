"""What a fit says about the lens, and whether to believe it."""

import math
from typing import Any

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from ...verdict.criteria import Status
from .. import zernike
from .fitting import Fit
from .model import BLUR, DARK, FOCUS, PHASE, TILTS
from .plan import Solution
from .window import Window

NO_POINT = "Not recovered: no point stands out of the noise."
CHECK = "Check `na`, `index`, `defocus` and `pixel`, and the order of the planes."
TWIN = (
    "Images at about one defocus cannot tell the pupil from its twin, which is turned by half a "
    "turn and has the opposite phase: the even terms, such as astigmatism and spherical "
    "aberration, may all have the other sign. Add an image further out of focus."
)


def measures(solution: Solution, window: Window) -> dict[str, Any]:
    """`Result.fitted`."""
    fit, lens = solution.fit, solution.fit.model.setup.lens
    model, values = fit.model, fit.estimate.parameters
    shapes = model.terms
    waves, errors = values[: PHASE.stop].copy(), fit.errors()[: PHASE.stop]
    if fit.is_free:
        waves += zernike.fit_wrapped(to_host(fit.estimate.detail), shapes)
    pupil = model.pupil(fit.estimate, model.grid)
    radii = np.hypot(*lens.pupil_grid(model.grid, pupil.shape))
    pupil *= np.exp(2j * np.pi * waves[FOCUS] * model.depth * model.setup.lag(radii))
    peak = np.abs(np.fft.fft2(pupil.astype(np.complex64), [4 * n for n in pupil.shape])).max()
    place = np.mod(
        -2 * waves[TILTS] / lens.cutoff + model.grid // np.array(2) - window.point, model.grid
    )
    place += window.point - model.grid // np.array(2) + [side.start for side in window.box]
    focus, disc = waves[FOCUS] * model.depth, np.hypot(*model.places) <= 1
    paraxial = zernike.basis(*model.places, terms=FOCUS + 1)[FOCUS][disc]
    share = np.cov(shapes[FOCUS][disc], paraxial)[0, 1] / np.var(paraxial, ddof=1)
    waves[FOCUS], errors[FOCUS] = share * waves[FOCUS], share * errors[FOCUS]
    waves[:FOCUS] = errors[:FOCUS] = 0
    return {
        "zernike": waves,
        "zernike_error": errors,
        "strehl": float(peak / np.abs(pupil).sum()) ** 2,
        "position": place,
        "focus": focus,
        "blur": math.sqrt(max(values[BLUR], 0)),
        "dark": window.dark + window.unit * values[DARK],
        "exposure": model.exposures(values),
        "held_out": solution.hidden.share,
    }


def judge(solution: Solution, fitted: dict[str, Any], window: Window) -> tuple[Status, str]:
    (fit, hidden, is_close), limits = solution, tuning.Pupils
    planes = np.unique(fit.model.setup.defocus[window.valid.any(axis=(1, 2))])
    # The twin's focus lies as far on the other side of the planes, so a known defocus excludes it.
    is_defocused = abs(fitted["focus"]) < abs(planes.mean()) / 2
    has_twin = (is_close or len(planes) == 1) and not is_defocused
    # A fit that predicts nothing has followed the noise, and its standard errors are too small.
    most = limits.max_error / (2 if hidden.share > 1 else 1)
    if (error := float(np.median(fitted["zernike_error"][PHASE]))) > most:
        return Status.UNDERDETERMINED, (
            f"Not recovered: the images fix a term of the phase only to {error:.2g} waves. They "
            "need more light, or planes that are further out of focus." + f" {TWIN}" * has_twin
        )
    if hidden.share > limits.max_unexplained and (
        hidden.is_significant or fit.pattern.is_significant
    ):
        missed = f"only {1 - hidden.share:.0%}" if hidden.share < 1 else "none"
        return Status.POOR_FIT, (
            f"Not recovered: the estimate predicts {missed} of the pattern in readings that were "
            f"hidden from it. {CHECK}" + f" {TWIN}" * has_twin
        )
    if fit.is_free and fitted["blur"] * fit.model.setup.lens.cutoff.max() > limits.max_blur:
        return Status.POOR_FIT, (
            "Not recovered: only a pupil that is free at every point fits, and only behind a blur "
            f"that is wider than the lens's resolution, which would let it fit any blob. {CHECK}"
        )
    if has_twin:
        return Status.AMBIGUOUS, f"Not recovered: two pupils fit equally well. {TWIN}"
    waves = np.where(np.arange(PHASE.stop) > FOCUS, fitted["zernike"], 0)
    largest = zernike.describe_largest(waves)
    return Status.NOISE_FLOOR, (
        f"Recovered: the Strehl ratio is {fitted['strehl']:.2f}, and the aberration "
        f"{np.linalg.norm(waves):.3f} waves RMS" + f", most of all {largest}" * bool(largest) + "."
    )


def notes_on_fit(solution: Solution, window: Window) -> list[str]:
    notes = []
    if solution.fit.is_free:
        notes.append(
            "The pupil has detail beyond the Zernike terms, so it was fitted point by point."
        )
    if _looks_obstructed(solution.fit):
        notes.append(
            "The pupil is dim in the middle, as behind a telescope's obstruction. If there is one, "
            "give the aperture as `support`; without it the spherical terms are biased."
        )
    if window.others:
        notes.append(
            f"The brightest of {window.others + 1} points was used; to fit each, cut them out and "
            "give them as a batch."
        )
    return notes


def _looks_obstructed(fit: Fit) -> bool:
    """Whether a smooth amplitude had to stand in for a hole that the model does not have."""
    model, (inner, dim) = fit.model, tuning.Pupils.obstructed
    if model.setup.support is not None or fit.is_free:
        return False
    size = np.abs(model.pupil(fit.estimate, model.grid))
    radii = np.hypot(*model.setup.lens.pupil_grid(model.grid, size.shape))
    return bool(size[radii < inner].mean() < dim * size[(radii >= inner) & (radii < 1)].mean())
