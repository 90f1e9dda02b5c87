"""The ways in which an attempt can begin. Each gives the readings to use and a first state."""

from collections.abc import Callable

from ..problem.problem import Problem
from . import seeds
from .driver import Run
from .iterate import Iterate, iterate_at, refitted
from .message_passing import pass_messages
from .seeds import Seeds

Begun = tuple[Problem, Iterate]
Start = Callable[[Problem, Run], Begun]

FIRST_SUPPORT = 0.01  # entries a reading to try first when k is unknown


def given(problem: Problem, run: Run) -> Begun:
    """The caller's guess."""
    problem, z = problem.screened(), problem.largest(problem.x0, problem.prior.most(problem.model))
    return problem, iterate_at(problem, z)


def zero(problem: Problem, run: Run) -> Begun:
    """Nothing, which will do where a reference wave breaks the symmetry."""
    problem = problem.screened()
    return problem, iterate_at(problem, problem.zeros())


def scored(problem: Problem, run: Run) -> Begun:
    """A fit on the columns that score highest."""
    problem, prior, model = problem.screened(), problem.prior, problem.model
    size = prior.expected(min(max(1, int(FIRST_SUPPORT * model.m)), prior.most(model)))
    return problem, refitted(problem, seeds.likeliest_support(problem, int(size)))


def direct(problem: Problem) -> list[Start]:
    """The start that needs no search, if there is one."""
    if problem.x0 is not None:
        return [given]
    if problem.offset is not None:
        return [zero]
    return [scored] if seeds.scores_see(problem) else []


def passed(source: Seeds, turn: int, screen: bool = True) -> Start:
    """Message passing from a seed. Without `screen` the brightest readings count as signal."""

    def start(problem: Problem, run: Run) -> Begun:
        problem = problem.screened() if screen else problem
        belief = pass_messages(problem, run, source.draw(problem, turn))
        return problem, iterate_at(problem, problem.prior.hardened(problem, belief.z, belief.law))

    return start


def contrary(source: Seeds, turn: int) -> Start:
    """The opposite bets to those of `passed`.

    They are that the brightest readings are signal and, where seeds are ranked, that the matrix is
    too structured for message passing.
    """

    def start(problem: Problem, run: Run) -> Begun:
        if not problem.model.can.scores:
            return passed(source, turn, screen=False)(problem, run)
        return problem, iterate_at(problem, source.draw(problem, turn))

    return start
