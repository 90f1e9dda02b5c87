"""Choosing the distance, the model of the object and the prior's weight, all by prediction."""

import math
from typing import NamedTuple

from ... import tuning
from ...problem.priors.chosen import SmoothPhase
from ...problem.problem import Prior
from ...solvers.phase import broadest_feature
from ...verdict.criteria import Status
from ...verdict.prediction import Score, best_weight, preferred
from .evidence import Evidence
from .focus import Finding, check_focus, find_focus
from .objections import NO_OBJECT, TRY_DEPTHS, objection_to
from .optics import ANYWHERE, UNITS, Optics, Placement
from .trials import Explanation, Kind

NO_FOCUS = Finding(
    Status.OUT_OF_FOCUS,
    "Not recovered: nothing comes clearly into focus. Give the distance, or a list with one for "
    "each frame of the same object." + TRY_DEPTHS,
)
NO_HOLOGRAM = Finding(
    Status.OUT_OF_FOCUS,
    f"Not recovered: a frame of this size cannot hold a hologram with these lengths.{UNITS}",
)


class Choice(NamedTuple):
    explanation: Explanation
    prior: Prior | None = None  # None leaves the caller's
    held_out: float = math.nan  # the error on hidden readings, over that of an empty field
    finding: Finding = Finding()


def kinds_for(placement: Placement, signal: str | None, chooses: bool) -> list[Kind]:
    """The models to choose from. There are none if the caller has given a prior or a constraint."""
    has_phase = placement.depths is None and bool(placement.search or placement.farthest)
    if signal == "phase" and not (chooses and has_phase):
        raise ValueError(
            'signal="phase" is for one clear plane at a distance above zero, and has a prior of '
            "its own; leave out depths, k, basis, method, and any prior or weight"
        )
    if signal == "phase":
        return [Kind.CLEAR]
    if not chooses or signal not in (None, "complex"):
        return []
    if not has_phase:
        return [Kind.SPARSE]
    if placement.distance and 0 in placement.frame_distances:  # only the phase is left to find
        return [Kind.CLEAR, Kind.SPARSE, Kind.ABSORBING]
    return list(Kind)


def choose(
    evidence: Evidence, given: Placement, kinds: list[Kind], before: Choice | None
) -> Choice:
    """`kinds` are the models to choose from, the preferred first; none leaves the caller's prior.

    In a sequence, the choice for the frame before is kept for as long as it predicts as well.
    """
    if before is not None and before.finding.status is None:
        left = evidence.trials(before.explanation.placement).share_left(before.explanation)
        if left * tuning.Prediction.clearly < before.held_out:
            return before
    options = kinds or [Kind.SPARSE]
    place, finding = _locate(evidence, given, options[0])
    kind = _best_model(evidence, place, options)
    if kind is Kind.CLEAR and options[0] is not kind:  # its rings are the other way up
        place, finding = _locate(evidence, given, kind)
    if given.search != ANYWHERE:  # the object may be elsewhere, even outside a range
        check = check_focus(evidence, place, kind)
        finding = check if check.status or not given.search else finding

    trials = evidence.trials(place)
    chosen = Explanation(place, kind, _best_strength(evidence, place, kind) if kinds else 1.0)
    if finding.status is None and (objection := objection_to(evidence, chosen)):
        finding = NO_FOCUS if given.search and objection is NO_OBJECT else objection
    prior = trials.prior(chosen) if kinds else None
    return Choice(chosen, prior, trials.share_left(chosen), finding)


def _best_model(evidence: Evidence, place: Placement, kinds: list[Kind]) -> Kind:
    """A clear object also wins a tie: it has half the unknowns, and l1 would erase a broad one."""

    def winner(scores: list[Score]) -> Kind:
        least = min(score.total for score in scores) / tuning.Prediction.worthwhile
        tie = Kind.CLEAR in kinds and scores[kinds.index(Kind.CLEAR)].total <= least
        return Kind.CLEAR if tie else kinds[preferred(scores)]

    options = [Explanation(place, kind) for kind in kinds]
    kind = winner(evidence.trials(place).scores(options))
    if kind is not Kind.CLEAR or len(kinds) == 1:
        return kind
    return winner(evidence.trials(place, fine=True).scores(options))  # sparse ones need more steps


def _best_strength(evidence: Evidence, place: Placement, kind: Kind) -> float:
    """The usual trials favour a strong prior, so only fine ones may raise it. They favour a weak
    one, so only the usual ones may lower it."""

    def best(fine: bool) -> float:
        trials = evidence.trials(place, fine)
        return best_weight(lambda some: trials.scores(Explanation(place, kind, s) for s in some))

    return strength if (strength := best(fine=False)) <= 1 else max(best(fine=True), 1.0)


def _locate(evidence: Evidence, given: Placement, kind: Kind) -> tuple[Placement, Finding]:
    if given.search is None:
        return given, Finding()
    place, found = find_focus(evidence, kind, *sorted(map(abs, given.search)))
    return place, Finding() if found else NO_FOCUS


def describe(choice: Choice, optics: Optics, shape: tuple[int, ...]) -> str:
    """What was chosen, and what the readings leave open, for the message."""
    place, kind, *_ = choice.explanation
    if choice.prior is None:
        return ""
    text = (
        f" The {kind.name.lower()} model of the object was used, and it predicts "
        f"{max(1 - choice.held_out, 0):.0%} of the contrast in readings that were hidden."
    )
    if isinstance(choice.prior, SmoothPhase):
        pixel = float(optics.pixels.max())
        area = optics.in_medium * place.farthest / pixel**2
        if (width := broadest_feature(choice.prior.weight, area)) < max(shape):
            size = optics.format_length(width * pixel, 2)
            text += (
                f" The phase of features broader than about {size} "
                "rests on the prior more than on the readings; a longer distance would show it."
            )
    return text
