"""Descent under a hard prior: a gradient step, the prior's shrinkage, and its refit."""

from ..problem.problem import Problem
from .driver import Ending, Run, Stopping
from .iterate import Iterate, refitted

STOPPING = Stopping(goal=0, gain=0.01, patience=2, poor_patience=2, steps=200)


def step(problem: Problem, state: Iterate) -> Iterate:
    model, readings = problem.model, problem.readings
    length = model.field_dims * model.m / readings.count  # the inverse curvature along one entry
    level = problem.gradient_noise(state.residual)
    z, _ = problem.prior.shrink(problem, state.z, model.adjoint(state.misfit), length, level, None)
    return refitted(problem, z)


def descend(problem: Problem, run: Run, state: Iterate) -> tuple[Iterate, list[Ending]]:
    return run.iterate(problem, state, step, STOPPING._replace(goal=problem.tol))
