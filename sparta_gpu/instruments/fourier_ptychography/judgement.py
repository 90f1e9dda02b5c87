"""The status of a reconstruction from a lamp array, and what its message says of the experiment."""

from typing import NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from ...arrays.units import unit_suffix
from ...verdict.criteria import Status
from ..series.axes import HALF_TURN, describe, nearest_orthogonal, usual_step
from ..series.instrument import CUT_SHORT, listed
from ..series.stages import Solution
from .directions import Placement
from .fit import LampFit

CHECK = (
    "Check the order of the lamps, their pitch and height, `na`, and that `pixel` is the size on "
    "the sample."
)


class Shares(NamedTuple):
    """For the frames that hide a quadrant and show a pattern there, from the axis outwards."""

    angles: np.ndarray  # in pupil radii
    missed: np.ndarray  # the share of that pattern which is not predicted, from 0 to 1

    @classmethod
    def of(cls, solution: Solution) -> "Shares":
        fit, (own, plain, counts, members, _) = solution.fit, solution.hidden
        inner, outer = tuning.Lamps.edge
        angles, light = fit.angles[members], fit.data.totals[members] / fit.data.frames.pixels
        # The variance of an intensity is about four times the light times that of its root.
        correlation = plain.fine / (8 * light * plain.loss + 1e-30)
        shown = correlation > np.maximum(tuning.Lamps.pattern, 4 / np.sqrt(2 * counts + 1))
        kept = np.flatnonzero(shown & ((angles < inner) | (angles > outer)))
        kept = kept[np.argsort(angles[kept])]
        missed = np.nan_to_num(own.fine[kept] / plain.fine[kept], nan=1)
        return cls(angles[kept], np.clip(missed, 0, 1))

    @property
    def unexplained(self) -> float:
        """In the bright field, or in the dark field next to it if that is worse."""
        bright = self.angles < 1
        groups = self.missed[bright], self.missed[~bright & (self.angles < tuning.Lamps.judged)]
        return max((float(group.mean()) for group in groups if group.size), default=np.inf)

    @property
    def reach(self) -> float:
        """The angle up to which most frames have over half of their pattern predicted."""
        lead = np.cumsum(0.5 - self.missed)
        return float(self.angles[np.argmax(lead)]) if lead.max(initial=0) > 0 else 0.0


def judge(solution: Solution, shares: Shares, is_disordered: bool) -> tuple[Status, str]:
    fit, share = solution.fit, shares.unexplained
    if solution.stop_reason in CUT_SHORT:
        return CUT_SHORT[solution.stop_reason]
    if (step := usual_step(fit.sines) / fit.na) > tuning.Lamps.max_step:
        return Status.UNDERDETERMINED, (
            f"Not recovered: neighbouring lamps are {step:.1f} pupil radii apart, so their frames "
            f"hardly overlap in the spectrum. {CHECK}"
        )
    if not np.isfinite(share):
        return Status.UNDERDETERMINED, (
            "Not recovered: the frames show no pattern beyond their noise, or none of them is from "
            f"a lamp near the axis. {CHECK}"
        )
    if not share < tuning.Lamps.max_unexplained[is_disordered]:
        cause = " The bright-field frames are not those of the lamps near the axis, or show other "
        cause += "directions, so the order is probably wrong."
        return Status.POOR_FIT, (
            f"Not recovered: the estimate predicts only {1 - share:.0%} of the contrast in "
            f"readings that were hidden from it.{cause * is_disordered} {CHECK}"
        )
    exact = float(fit.state.residual[0]) <= fit.problem.tol
    aperture, lens = synthetic_aperture(fit, shares), fit.data.lens
    resolution = f"{lens.wavelength / (2 * aperture):.3g}{unit_suffix(lens.unit)}"
    return Status.CONVERGED if exact else Status.NOISE_FLOOR, (
        f"Recovered at a synthetic numerical aperture of {aperture:.2f}, or a half period of "
        f"{resolution}: the estimate predicts {1 - share:.0%} of the contrast in readings that "
        "were hidden from it. The frames say little about broad features of the phase."
    )


def synthetic_aperture(fit: LampFit, shares: Shares) -> float:
    return fit.na * (1 + shares.reach)


def notes_on_array(fit: LampFit, shares: Shares, placement: Placement) -> list[str]:
    """What was found to differ from the description of the experiment."""
    notes, noticeable, lens = [], tuning.Lamps.noticeable, fit.data.lens
    if change := describe(turned := nearest_orthogonal(placement.matrix)):
        notes.append(f"The array's axes are not the camera's, so the directions were {change}.")
        if np.trace(turned) < 1:
            notes[-1] += HALF_TURN
    if abs((height := abs(np.linalg.det(placement.matrix)) ** -0.5) - 1) > noticeable:
        notes.append(f"The array is {height:.3f} times as far away as its directions say.")
    if np.linalg.norm(placement.shift) > 2 * noticeable * lens.na:
        row, column = placement.shift
        steps = np.hypot(row, column) / usual_step(fit.sines)
        notes.append(
            f"The array is off the axis by {steps:.2g} of the spacing of its lamps, so the sines "
            f"were shifted by ({row:+.4f}, {column:+.4f})."
        )
    if abs(fit.na / lens.na - 1) > 2 * noticeable:
        notes.append(f"The frames show a numerical aperture of {fit.na:.3g}.")
    if (beyond := np.mean(shares.angles > shares.reach)) > 0.1:
        notes.append(
            f"The outer {beyond:.0%} of the frames, beyond a sine of {shares.reach * fit.na:.2f}, "
            "are poorly predicted, so the finest detail is doubtful."
        )
    inner, outer = tuning.Lamps.edge
    bad = (to_host(fit.state.weights) < 0.5) & ((fit.angles < inner) | (fit.angles > outer))
    if bad.any():
        notes.append(
            f"Nothing explains {listed(fit.data.frames.numbers[bad])}, so they got little weight."
        )
    return notes
