"""Choosing by prediction: hide some readings, solve, and see how well they are predicted.

A closer fit says nothing, since a wrong explanation with more freedom fits more closely. Readings
predict their neighbours under any explanation, so they are hidden in groups. The scatter between
the groups then tells a clear difference from chance. This is validation on held-out data, with the
rule that the simplest explanation stands until another is significantly better.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from .. import tuning
from ..arrays.backend import Array, Backend, to_host

MIN_GROUPS = 4  # fewer cannot show how much they scatter


class Score(NamedTuple):
    """How badly one explanation predicts the hidden readings."""

    errors: np.ndarray  # (groups,): the sum of the squared amplitude errors in each

    @property
    def total(self) -> float:
        """Infinite if the solver diverged."""
        total = float(self.errors.sum())
        return total if math.isfinite(total) else math.inf

    def beats(self, other: "Score", ratio: float = tuning.Prediction.clearly) -> bool:
        """Whether this error is below `ratio` times the other, and by more than chance."""
        if self.errors.size < MIN_GROUPS or not self.total < ratio * other.total:
            return False
        if self.total < tuning.Prediction.beyond_chance * other.total:
            return True
        gains = np.sqrt(other.errors) - np.sqrt(self.errors)  # or a few groups would decide alone
        return bool(gains.sum() > tuning.Prediction.sigmas * gains.std() * math.sqrt(gains.size))


def preferred(scores: Sequence[Score]) -> int:
    """The first explanation that the best one does not clearly beat. Put the simplest first."""
    best = min(scores, key=lambda score: score.total)
    return next(i for i, score in enumerate(scores) if not best.beats(score))


def best_weight(scores: Callable[[list[float]], list[Score]]) -> float:
    """A prior's weight, relative to the usual one, which `scores` can try several values of.

    It is raised or lowered for as long as that predicts better. Near the optimum a wrong step costs
    little, so no more than a small gain is asked for.
    """
    (factor, most), step = tuning.Prediction.ladder, 0
    for _ in range(most):
        steps = [step, step + 1, step - 1]
        own, *others = (score.total for score in scores([factor**i for i in steps]))
        if not min(others) < tuning.Prediction.worthwhile * own:
            break
        step = steps[1 + int(np.argmin(others))]
    return float(factor**step)


class HeldOut(NamedTuple):
    """The readings that are hidden from a solver."""

    backend: Backend
    groups: Array  # (groups, readings in each): indices into a row of readings
    hidden: Array  # (1, m), True at those indices

    @classmethod
    def of(cls, backend: Backend, groups: np.ndarray, m: int) -> Self:
        hidden = np.zeros((1, m), bool)
        hidden[0, groups] = True
        return cls(backend, backend.array(groups), backend.array(hidden))

    @classmethod
    def blocks(cls, backend: Backend, shape: tuple[int, ...], side: int, frames: list[int]) -> Self:
        """Square blocks of these frames, spread evenly. `shape` is (frames, rows, columns).

        In small frames the blocks are smaller than `side`, so that there are enough to compare.
        """
        every, area = tuning.Prediction.every, len(frames) * math.prod(shape[1:])
        side = min(
            side, *shape[1:], max(2, round(math.sqrt(area / every / tuning.Prediction.groups)))
        )
        rows, columns = (size // side for size in shape[1:])
        places = np.arange(math.prod(shape)).reshape(shape)[frames, : rows * side, : columns * side]
        places = places.reshape(-1, rows, side, columns, side).transpose(0, 1, 3, 2, 4)
        _, row, column = np.indices(places.shape[:3])  # alike in all frames, which may be copies
        chosen = (column + tuning.Prediction.stagger * row) % every == 0
        return cls.of(backend, places[chosen].reshape(-1, side**2), math.prod(shape))

    def scores(self, errors: Array) -> list[Score]:
        """One for each row of amplitude errors, shape (explanations, m)."""
        xp = self.backend.xp
        picked = xp.take(errors, xp.reshape(self.groups, (-1,)), axis=1)
        sums = xp.sum(xp.reshape(picked**2, (errors.shape[0], *self.groups.shape)), axis=2)
        return [Score(row) for row in to_host(sums).astype(float)]
