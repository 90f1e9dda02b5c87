"""Sparse alternating minimisation, of Netrapalli, Jain and Sanghavi (2015)."""

from dataclasses import dataclass
from typing import ClassVar

from ..arrays.backend import Array
from ..problem.problem import Problem
from ..stages.driver import Run, Stopping
from .base import Flow, Iterate


@dataclass(frozen=True, kw_only=True)
class SparseAltMin(Flow):
    """Picks k columns once, by Σ_i ψ_i |a_ij|, then alternates phases and least squares on them.

    Every step uses all readings; the resampling in the authors' analysis is left out. With
    `k=None` it takes k = ⌈√n⌉.

    Parameters
    ----------
    start, power_iterations : as for `Sparta`
    """

    start: str = "spectral"

    name: ClassVar[str] = "sparse_altmin"
    stopping: ClassVar[Stopping] = Stopping(goal=0, gain=1e-4, patience=5, poor_patience=20)

    def support(self, problem: Problem) -> tuple[Array | None, Array]:
        model, weights = problem.model, problem.in_use(problem.amplitudes)
        scores = None
        if model.has_scores:
            scores = sum(
                weights[:, rows] @ problem.xp.abs(block) for rows, block in model.row_blocks()
            )
        return scores, problem.each(problem.k or 0, "int64")

    def first_stage(self, problem: Problem, run: Run) -> Array:
        z = super().first_stage(problem, run)
        if problem.offset is not None:  # a start of zero names no support, so take one step
            misfit, _ = problem.kernels.truncated_residual(
                problem.field(z), problem.amplitudes, 0.0
            )
            z = z - problem.model.adjoint(misfit)
        return problem.largest(z, problem.k or 0, problem.nonnegative)

    def update(self, problem: Problem, state: Iterate) -> Array:
        # With zero amplitudes the fit minimises ‖A z + offset‖², which is linear least squares.
        target = state.field - state.misfit
        offset = -target if problem.offset is None else problem.offset - target
        zeros = problem.xp.minimum(problem.amplitudes, 0.0)
        return problem.model.fit(state.z, zeros, offset, problem.each(0), problem.k or 0)[0]
