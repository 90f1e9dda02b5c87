"""The ways in which an attempt can begin. Each gives the readings to use and a first state."""

from collections.abc import Callable

import numpy as np

from ..arrays.backend import Array
from ..problem.entries import Entries
from ..problem.model import Scaling
from ..problem.problem import Guide, Problem
from ..problem.scaling import scaled_model
from . import reflections, seeds
from .driver import Run
from .iterate import Iterate, iterate_at, refitted
from .message_passing import GUESSED_DENSITY, pass_messages
from .seeds import Seeds
from .spectral import flat_image

Begun = tuple[Problem, Iterate]
Start = Callable[[Problem, Run], Begun]

FIRST_SUPPORT = 0.01  # entries a reading to try first when k is unknown
REFLECTIONS = 200  # steps; about the cost of a run of message passing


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
    return [scored] if not problem.prior.soft and seeds.scores_see(problem) else []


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


def spread(turn: int | None) -> Start:
    """A signal with the readings' energy spread over all entries: evenly, or else at random."""

    def start(problem: Problem, run: Run) -> Begun:
        problem, xp = problem.screened(), problem.xp
        z = flat_image(problem) if turn is None else seeds.noise(problem, turn)
        size = xp.sqrt(problem.signal_energy() / problem.kernels.dot(z, z))
        return problem, iterate_at(problem, z * size[:, None])

    return start


def guided(search: Callable[[Problem, Run], Array], guide: Guide) -> Start:
    """The answer under a hard prior, found by a whole search of its own."""

    def start(problem: Problem, run: Run) -> Begun:
        own = problem.model
        model = scaled_model(own.spaces._replace(basis=guide.basis), Scaling.BOTH, own.support)
        plain = problem.entries.convex and guide.basis is own.basis
        entries = problem.entries if plain else Entries()
        z = search(problem.under(model)._replace(prior=guide.prior, entries=entries), run)
        state = iterate_at(
            problem, problem.entries.upright(problem.xp, own.from_signal(model.to_signal(z)))
        )
        return problem.reviewed(state.field), state

    return start


def reflected(turn: int) -> Start:
    """Relaxed reflections from random phases, for a model that can project."""

    def start(problem: Problem, run: Run) -> Begun:
        prior, model, rng = (
            problem.prior,
            problem.model,
            np.random.default_rng([problem.seed, turn]),
        )
        size = int(min(prior.expected(max(1, GUESSED_DENSITY * model.m)), prior.most(model)))
        z = problem.zeros() + reflections.noise(problem, rng, 1)
        state = reflections.begin(problem, z)
        project = reflections.largest(problem.each(size), problem.each(reflections.NO_CEILING), 0.0)
        state, _ = reflections.reflect(problem, run, state, project, REFLECTIONS)
        return problem, refitted(problem, problem.largest(state.z, size))

    return start
