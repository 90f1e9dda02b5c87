"""Priors whose weights an instrument has chosen by prediction. They follow no noise level."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ...arrays.backend import Array
from ..problem import Prior, Problem
from .penalties import TotalVariation


@dataclass(frozen=True)
class FixedVariation(TotalVariation):
    """`weight` and `l1` multiply `size`, a level in the units of the amplitudes."""

    size: float = 1.0

    by_prediction: ClassVar[bool] = True

    @property
    def follows_background(self) -> bool:
        return False

    def level(
        self, problem: Problem, z: Array, gradient: Array, step: Array, noise: Array
    ) -> Array:
        return self.size / problem.scale


@dataclass(frozen=True)
class SmoothPhase(Prior):
    """A clear object under a plane wave. `solvers/phase.py` has the penalty, and is its solver."""

    weight: float

    fitted_names: ClassVar[tuple[str, ...]] = TotalVariation.fitted_names
    by_prediction: ClassVar[bool] = True

    def shrink(
        self, problem: Problem, z: Array, gradient: Array, step: Array, level: Array, memory: Any
    ) -> tuple[Array, Any]:
        raise TypeError("the penalty on a phase has no proximal map in closed form")

    def terms(self, problem: Problem, z: Array, loss: Array) -> tuple[Array, Array]:
        return TotalVariation().terms(problem, z, loss)

    def fitted(self, problem: Problem, level: Array) -> dict[str, Array]:
        return {"weight": problem.per_signal(self.weight), "l1": problem.per_signal(0)}
