"""Finding and checking the distance. Rings and sharpness propose, and prediction decides.

The residual cannot decide, since a wrong distance may fit better. Prediction tells the right region
from wrong ones, but its minimum is broad; the rings are precise, but have false peaks. So the
support for a distance is the sum of both, in the rings' unit of standard deviations.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...verdict.criteria import Status
from ...verdict.prediction import Score
from .evidence import Evidence
from .optics import OTHER_UNIT, UNITS, Optics, Placement
from .trials import Explanation, Kind, Trials

SIGNIFICANT = 4.0  # nominal standard deviations; chosen, not calibrated against chance


class Finding(NamedTuple):
    """What the trials say of a reconstruction."""

    status: Status | None = None  # if it is no success
    text: str = ""  # with a status it replaces the solver's message; otherwise it is added


def find_focus(
    evidence: Evidence, kind: Kind, low: float = 0, high: float = math.inf
) -> tuple[Placement, bool]:
    """The likeliest single plane in this range of positive distances, and whether it clearly is."""
    limits, sharpness = tuning.Focus, evidence.sharpness
    rings = evidence.rings().curve(kind is Kind.CLEAR)

    def scores(trials: Trials, distances: Sequence[float]) -> list[Score]:
        return trials.scores(Explanation(evidence.plane_at(d), kind) for d in distances)

    def predicted(trials: Trials, distances: Sequence[float]) -> np.ndarray:
        errors = [score.total for score in scores(trials, distances)]
        return -limits.prediction * np.log(np.clip(errors, 1e-300, 1e300))

    tried = rings.peaks(limits.proposals[0], low, high)
    tried += sharpness.peaks(limits.proposals[1], low, high)
    tried = tried or [float(np.median(np.unique(np.clip(rings.distances, low, high))))]
    support = rings.at(tried) + predicted(evidence.trials(), tried)
    if winner := int(support.argmax()):
        # The usual trials hide wide blocks, which the fringes of a near object barely cross. So
        # where they overrule the rings, fine trials give the rings a second chance.
        pair = [tried[0], tried[winner]]
        first, second = rings.at(pair) + predicted(evidence.trials(fine=True), pair)
        support[0] = max(support[0], support[winner] + first - second)
    best = tried[support.argmax()]

    # Nearby, the error is smooth enough to be interpolated.
    trials = evidence.trials(evidence.plane_at(best))
    around = best * np.exp(limits.step * np.arange(-2, 3))
    samples = predicted(trials, around.tolist())
    places = np.clip(np.geomspace(around[0], around[-1], 101), low, high)
    nearby = rings.at(places) + np.interp(places, around, samples)
    ends = (rings.at(around) + samples)[[0, -1]]
    distant = (tried < around[0]) | (tried > around[-1])
    lead = min(nearby.max() - ends.max(), support.max() - support[distant].max(initial=-np.inf))
    # If the rings point to one distance and prediction to another, there may be objects at both.
    own, *others = scores(evidence.trials(), [best, *np.array(tried)[distant].tolist()])
    found = lead > limits.margin and not any(other.beats(own) for other in others)

    # Sharpness is the more precise for small objects, but a thick one is sharpest where it focuses
    # the light. So its peak must predict better to be taken.
    last = [float(places[nearby.argmax()]), *sharpness.peaks(1, places[0], places[-1])]
    gains = rings.at(last) + predicted(trials, last) if last[1:] else np.zeros(1)
    gains[0] += limits.handicap
    distance = last[gains.argmax()]
    refined = _valley_floor(partial(scores, trials), distance, around.tolist())
    return evidence.plane_at(min(max(refined, low), high)), bool(found)


def _valley_floor(
    scores: Callable[[Sequence[float]], list[Score]], distance: float, around: list[float]
) -> float:
    """The nearby distance that predicts best, if it clearly beats those `around` that lie apart.

    An object that both absorbs and delays the light shifts the rings' peak by several percent. Its
    error then has a narrow valley at the true distance. A flat error says nothing.
    """
    step, most = tuning.Focus.fine_steps

    def at(*places: float) -> list[Score]:
        return scores([distance * math.exp(step * place) for place in places])

    place = 0
    while True:
        nearer, own, further = (score.total for score in at(place - 1, place, place + 1))
        if own <= min(nearer, further):
            break
        place += -1 if nearer < further else 1
        if abs(place) > most:
            return distance
    lowest = distance * math.exp(step * place)
    apart = [d for d in around if abs(math.log(d / lowest)) > tuning.Focus.step / 2]
    if not place or not all(at(place)[0].beats(other) for other in scores(apart)):
        return distance
    vertex = (nearer - further) / (2 * (nearer - 2 * own + further))  # of their parabola
    return lowest * math.exp(step * vertex) if math.isfinite(vertex) else lowest


def check_focus(evidence: Evidence, given: Placement, kind: Kind) -> Finding:
    """Whether some other placement predicts clearly better than the one that was given."""
    if better := _better_than(evidence, given, kind):
        return Finding(Status.OUT_OF_FOCUS, _out_of_focus(evidence.optics, given, better))
    if isinstance(given.distance, float) and given.distance:
        for peak in evidence.rings().curve(kind is Kind.CLEAR).peaks(1):
            if tuning.Focus.near < abs(math.log(peak / abs(given.distance))) < tuning.Focus.far:
                sharpest = evidence.optics.format_length(math.copysign(peak, given.distance))
                return Finding(text=f" The frame is sharpest at {sharpest}.")
    return Finding()


def is_testable(optics: Optics, place: Placement) -> bool:
    """Whether the fringes reach far enough to show what lies under a block of hidden readings."""
    return math.sqrt(optics.in_medium * place.farthest) > tuning.Focus.min_fringe * min(
        optics.pixels
    )


def _better_than(evidence: Evidence, given: Placement, kind: Kind) -> Placement | None:
    """The best of the rivals that predict clearly better, unless the rings contradict that."""
    models, rings = sorted({Kind.SPARSE, kind}), evidence.rings().curve(kind is Kind.CLEAR)

    def height(place: Placement) -> float:
        return float(rings.at(_from_farthest_frame(evidence, place)).max())

    def wins(rival: Explanation, score: Score, own: Score) -> bool:
        if not score.beats(own) or height(rival.placement) > SIGNIFICANT:
            return score.beats(own)
        if rival.kind is Kind.CLEAR:  # a smooth one, scaled, casts that pattern from any distance
            return False
        # A placement that cannot be tested predicts badly even if it is right.
        return is_testable(evidence.optics, given) or bool(
            evidence.sharpness.at(rival.placement.farthest) > tuning.Focus.sharp
        )

    rivals = _rivals(evidence, given, kind is Kind.CLEAR)
    rivals = [rival for rival in rivals if 2 * height(rival) > height(given)]
    if height(given) < SIGNIFICANT:  # the rings do not vouch for it, so nothing is ruled out
        found = find_focus(evidence, kind)[0]
        if found not in rivals and _is_elsewhere(evidence, given, found.farthest):
            rivals.append(found)
    # Within a factor of two, the trials that suit the given placement suit a rival too.
    near = [rival for rival in rivals if given.farthest < 2 * rival.farthest < 4 * given.farthest]
    best, best_lead = None, tuning.Focus.margin
    for places, suited in ((near, given), ([one for one in rivals if one not in near], None)):
        if not places:
            continue
        tried = [Explanation(place, model) for place in (given, *places) for model in models]
        scores = evidence.trials(suited).scores(tried)
        own = min(scores[: len(models)], key=lambda score: score.total)
        for rival, score in zip(tried, scores, strict=True):
            if wins(rival, score, own):
                lead = tuning.Focus.prediction * math.log(own.total / max(score.total, 1e-300))
                lead += height(rival.placement) - height(given)
                best, best_lead = (rival.placement, lead) if lead > best_lead else (best, best_lead)
    return best


def _from_farthest_frame(evidence: Evidence, place: Placement) -> np.ndarray:
    """The distance of each plane."""
    return np.asarray(np.abs(np.add(place.depths or 0, place.frame_distances[evidence.farthest])))


def _is_elsewhere(evidence: Evidence, place: Placement, distance: float) -> bool:
    """Whether a distance from the farthest frame is clearly not where the object is said to be."""
    claimed, slack = _from_farthest_frame(evidence, place), math.exp(tuning.Focus.far)
    return not claimed.min() / slack <= distance <= claimed.max() * slack


def _rivals(evidence: Evidence, place: Placement, clear: bool) -> list[Placement]:
    """Single planes at the rings' peaks, except where the object is said to be."""
    peaks = evidence.rings().curve(clear).peaks(tuning.Focus.rivals)
    rivals = [evidence.plane_at(peak) for peak in peaks if _is_elsewhere(evidence, place, peak)]
    given = np.array(place.frame_distances)
    if place.depths is None and given.size > 1:  # each distance may be wrong, or all by a factor
        own = given.copy()
        for frame in np.flatnonzero(given).tolist():
            for peak in evidence.rings(frame).curve(clear).peaks(1):
                if abs(math.log(peak / abs(given[frame]))) > tuning.Focus.far:
                    own[frame] = math.copysign(peak, given[frame])
        rows = [own, *np.where(np.eye(given.size, dtype=bool), own, given)]
        rows += [given * rival.farthest / (place.farthest or 1) for rival in rivals]
        rivals += [Placement(tuple(row.tolist())) for row in rows]
    return [rival for rival in dict.fromkeys(rivals) if rival != place]


def _out_of_focus(optics: Optics, given: Placement, better: Placement) -> str:
    def listed(place: Placement) -> str:
        return ", ".join(map(optics.format_length, place.frame_distances))

    where = "distances" if given.frame_distances[1:] else "a distance"
    where, advice = f"{where} of {listed(given)}", listed(better)
    if given.depths is not None:
        first, last = (end(given.depths, key=abs) for end in (min, max))
        where = f"depths of {first:.4g} to {optics.format_length(last)}"
        advice = optics.format_length(better.frame_distances[0] - given.frame_distances[0])
    other_unit = not better.farthest / OTHER_UNIT < given.farthest < better.farthest * OTHER_UNIT
    return (
        f"Not recovered: the frame is out of focus at {where}. It is sharpest at "
        f"{advice}; try that, or check `index`." + UNITS * (other_unit and given.farthest > 0)
    )
