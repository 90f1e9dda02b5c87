"""Reasons against an explanation whose distance is right, each of which is found by a trial."""

import math
from collections.abc import Iterable

import numpy as np

from ... import tuning
from ...verdict.criteria import Status
from .evidence import Evidence
from .focus import SIGNIFICANT, Finding, is_testable
from .optics import Placement
from .trials import Explanation, Kind

TRY_DEPTHS = " If the objects lie at many distances, give `depths` to solve for a volume."
NO_OBJECT = Finding(
    Status.POOR_FIT,
    "Not recovered: the estimate predicts readings that were hidden from it hardly better than an "
    "empty field does. Check the distance, the wavelength and the pixel." + TRY_DEPTHS,
)
FRAMES_DISAGREE = Finding(
    Status.POOR_FIT,
    "Not recovered: the first frame is predicted far better without the others than with them. "
    "Check their distances and their order, and that they are registered.",
)
MANY_DEPTHS = Finding(
    Status.UNDERFIT,
    "Not recovered: the objects lie at many distances, so one plane shows most of them out of "
    "focus. Give `depths` to solve for a volume.",
)


def objection_to(evidence: Evidence, chosen: Explanation) -> Finding | None:
    place, trials = chosen.placement, evidence.trials(chosen.placement)
    if not is_testable(evidence.optics, place):
        return None
    in_contact = place.depths is None and 0 in place.frame_distances
    if len(place.frame_distances) > 1 and not in_contact:
        # Frames that contradict each other will also have misled the choice of weight.
        first = chosen._replace(strength=1.0, first_only=True)
        alone, joint = map(trials.in_first_frame, (first, chosen))
        if alone.beats(joint, tuning.Focus.disagreement):
            return FRAMES_DISAGREE
    if not trials.score(chosen).beats(trials.blank):
        return NO_OBJECT
    one_plane = place.depths is None and not in_contact and chosen.kind is not Kind.CLEAR
    return MANY_DEPTHS if one_plane and _needs_depths(evidence, chosen) else None


def _needs_depths(evidence: Evidence, chosen: Explanation) -> bool:
    """Whether several planes predict far better: those around this one, or those at other peaks."""
    place, rings, limits = chosen.placement, evidence.rings().curve(), tuning.Focus
    own, trials = place.frame_distances[evidence.farthest], evidence.trials(place)
    cameras = tuple(d - own for d in place.distance) if isinstance(place.distance, tuple) else None

    def better_with(logs: Iterable[float], ratio: float) -> bool:
        volume = Placement(cameras, tuple(own * math.exp(log) for log in logs))
        score = trials.score(Explanation(volume, strength=chosen.strength))
        return score.beats(trials.score(chosen), ratio)

    if all(better_with(step * np.arange(-n, n + 1), ratio) for n, step, ratio in limits.depths):
        return True
    peaks = rings.peaks(limits.rivals)
    if rings.at(own) > SIGNIFICANT:  # then other objects would have clear rings too
        peaks = [peak for peak in peaks if rings.at(peak) > SIGNIFICANT]
    else:
        peaks += evidence.sharpness.peaks(limits.rivals)
    logs = [0.0]
    for log in (math.log(peak / abs(own)) for peak in peaks):
        if min(abs(log - other) for other in logs) > limits.apart:
            logs.append(log)
    return len(logs) > 1 and better_with(logs, limits.other_depths)
