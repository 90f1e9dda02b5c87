"""The status of a reconstructed scan, and what its message says about the experiment."""

import math

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from ...verdict.criteria import Status
from ..series.axes import HALF_TURN, describe, nearest_orthogonal
from ..series.instrument import CUT_SHORT, listed
from ..series.stages import Solution
from .gauge import overlap
from .reconstruction import Reconstruction

BROAD_PHASE = " The frames say little about features of the phase that are far wider than a fringe."
CHECK = (
    "Check that the positions are in the order of the frames, and in the right unit: "
    "object pixels, or the unit of the wavelength, the pixel and the distance."
)


def judge(solution: Solution) -> tuple[Status, str]:
    one, prediction, fit, reason = solution
    if reason in CUT_SHORT:
        return CUT_SHORT[reason]
    share, optics = prediction.unexplained, one.data.optics
    advice = CHECK + " For a cone beam, give `focus`." * bool(optics and optics.focus is None)
    if not prediction.has_contrast:
        return Status.UNDERDETERMINED, (
            "Not recovered: the frames differ from each other by no more than noise, so they show "
            "no object. Check that the beam meets the sample, and that the scan moves it."
        )
    if (frames := overlap(one)) < tuning.Scans.min_overlap:
        return Status.UNDERDETERMINED, (
            "Not recovered: under the beam that fits best, the exposures hardly overlap: a point "
            f"is lit from {frames:.1f} places. Either the steps are too long, or the beam was not "
            f"found, as may happen in dim light. {advice}"
        )
    most, beyond_noise = tuning.Scans.max_unexplained
    if not (share < most and prediction.beyond_noise(fit) < beyond_noise):
        missed = f"only {1 - share:.0%}" if share < 1 else "none"
        flawed = " The picture may be recognisable, but noise does not explain its errors."
        return Status.POOR_FIT, (
            f"Not recovered: the estimate predicts {missed} of the contrast in readings that were "
            f"hidden from it.{flawed * (share < most)} {advice} A known `probe` may also help."
        )
    (most, convincing), stretches = tuning.Scans.doubtful_stretch, _stretches(one)
    if np.abs(stretches - 1).max() > most and share > convincing:
        return Status.POOR_FIT, (
            f"Not recovered: the scan had to be stretched by {stretches[0]:.2f} and "
            f"{stretches[1]:.2f}, and probably needs more. {advice}"
        )
    modes, problem = one.scan.probes.shape[0], one.problem
    exact = float(one.state.residual[0]) <= problem.tol
    return Status.CONVERGED if exact else Status.NOISE_FLOOR, (
        f"Recovered in the {'near' if one.geometry.is_near else 'far'} field, with {modes} probe "
        f"mode{'s' * (modes > 1)}: the estimate predicts {1 - share:.0%} of the contrast in "
        f"readings that were hidden from it.{BROAD_PHASE * one.geometry.is_near}"
    )


def _stretches(one: Reconstruction) -> np.ndarray:
    """Of the fitted scan over the given one, along its principal axes. A line has none across."""
    sizes = np.linalg.svd(one.correction, compute_uv=False)
    return np.where(sizes > 1e-3, sizes, 1)


def notes_on_scan(one: Reconstruction, knew_probe: bool) -> list[str]:
    """What was found to differ from the description of the experiment."""
    notes, geometry, optics = [], one.geometry, one.data.optics
    correction = one.correction
    if np.linalg.matrix_rank(correction, 1e-3) < 2:  # a single line of positions
        return []
    if change := describe(turned := nearest_orthogonal(correction)):
        notes.append(f"The scan's axes are not the detector's, so the positions were {change}.")
        if np.trace(turned) < 1 and not (knew_probe or (optics and optics.focus)):
            notes[-1] += HALF_TURN
    if np.abs((stretches := _stretches(one)) - 1).max() > tuning.Scans.stretch:
        sizes = " and ".join(f"{size:.3f}" for size in stretches)
        notes.append(f"The scan was stretched by {sizes} along its principal axes.")
    if optics and optics.focus is None and geometry.magnification not in (None, 1):
        focus = optics.focus_for(geometry.magnification or math.nan)
        notes.append(
            f"The shadows put the beam's focus {optics.format_length(abs(focus))} "
            f"{'before' if focus > 0 else 'behind'} the sample."
        )
    if (bad := np.flatnonzero(to_host(one.state.weights) < 0.5)).size:
        notes.append(
            f"Nothing explains {listed(one.data.frames.numbers[bad])}, so they got little weight."
        )
    return notes
