"""Approximate message passing under the prior's denoiser.

Each step pulls a Gaussian belief about the field towards the readings, carries that back to the
signal, denoises it, and carries it forward again less its own echo. How the echo is removed
depends on the operator: GAMP (Rangan, 2011) suits one with independent entries, and VAMP
(Schniter, Rangan and Fletcher, 2016) an isometry. The noise is learnt on the way, by
expectation-maximisation.

Variances are per entry, real and imaginary parts together.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..arrays.backend import Array
from ..problem.problem import Mixture, Problem
from .driver import Run, Stopping

DAMPING = 0.7  # share of each GAMP update that is taken
ISOMETRY_DAMPING = 0.85  # the same for VAMP, which is steadier
NOISE_RATE = 0.5  # share of the step towards the new noise estimate
GUESSED_DENSITY = 0.05  # nonzeros a reading, until the data say otherwise
SMALLEST = 1e-10  # keeps variances positive
# It hands over once it knows the field to 1%; refinement is cheaper from there.
HANDOVER = Stopping(goal=1e-2, gain=0.02, patience=4, poor_patience=30, steps=300)


class Belief(NamedTuple):
    z: Array  # posterior mean of the signal
    field: Array  # belief about the field, without the offset
    field_var: Array
    noise_var: Array
    law: Mixture
    residual: Array
    distance: Array  # what is still unknown of the field, over the signal's size
    memory: Array = None  # the rest is GAMP's alone: damped z, score and its variance,
    score: Array = None
    score_var: Array = None
    spike: Array = None  # and the field's component along the operator's spike


def pass_messages(problem: Problem, run: Run, seed: Array) -> Belief:
    couple = _through_isometry if problem.model.can.projection else _through_matrix
    return run.iterate(problem, _begin(problem, seed), partial(step, couple), HANDOVER)[0]


def _begin(problem: Problem, seed: Array) -> Belief:
    xp, model, energy = problem.xp, problem.model, problem.signal_energy()
    guess = max(1.0, min(GUESSED_DENSITY * model.m, model.free / 4))
    nonzeros = problem.each(min(problem.prior.expected(guess), 0.99 * model.free))
    unknown = xp.maximum(energy - problem.kernels.dot(seed, seed), 0.05 * energy)
    one = problem.each(1)
    return Belief(
        seed,
        model.forward(seed),
        unknown / model.m,
        problem.each(0),
        Mixture(nonzeros, energy / nonzeros),
        one,
        one,
    )


def step(couple: Callable[..., Belief], problem: Problem, belief: Belief) -> Belief:
    xp, model = problem.xp, problem.model
    variance = belief.field_var + belief.noise_var
    field = belief.field if problem.offset is None else belief.field + problem.offset
    pull, sums = problem.readings.pull(field, variance)
    moved, doubt, loss = sums[:, 0], sums[:, 1], sums[:, 2]
    surprise = (moved + doubt) / problem.readings.count - variance
    noise_var = xp.maximum(belief.noise_var + NOISE_RATE * surprise, 0.0)
    new = couple(problem, belief, pull, variance, moved, doubt)
    distance = xp.sqrt(new.field_var * model.m / (new.law.nonzeros * new.law.entry_var))
    return new._replace(noise_var=noise_var, residual=problem.relative(loss), distance=distance)


def _denoise(problem: Problem, belief: Belief, noisy: Array, noise_var: Array) -> Belief:
    """The posterior given `noisy`; its summed variance over m is left in `field_var`."""
    xp, model = problem.xp, problem.model
    noise_var = noise_var * (model.signal_dims / model.field_dims)
    z, spread, law = problem.prior.denoise(problem, noisy, noise_var, belief.law)
    return belief._replace(z=z, field_var=xp.maximum(spread / model.m, SMALLEST), law=law)


def _through_isometry(
    problem: Problem, belief: Belief, pull: Array, variance: Array, moved: Array, doubt: Array
) -> Belief:
    xp, model, combine, one = problem.xp, problem.model, problem.kernels.combine, problem.each(1)
    learnt = xp.maximum(problem.readings.count - doubt / variance, 0.5 * moved / variance) / model.m
    learnt = problem.kernels.clip(learnt, 1e-3, 0.999)
    data = combine(one, belief.field, 1 / learnt, pull)
    data_var = variance / learnt - belief.field_var
    new = _denoise(problem, belief, model.adjoint(data), data_var)
    echo = xp.minimum(new.field_var / data_var, 0.9)
    field = combine(1 / (1 - echo), model.forward(new.z), -echo / (1 - echo), data)
    taken = problem.each(ISOMETRY_DAMPING)
    deviation = taken * xp.sqrt(data_var * echo / (1 - echo)) + (1 - taken) * xp.sqrt(
        belief.field_var
    )
    field, field_var = combine(taken, field, 1 - taken, belief.field), deviation**2
    if problem.offset is None:
        # The belief's overall size would oscillate, so it is held to the readings' energy.
        seen = problem.readings.in_use(field)
        power = problem.kernels.dot(seen, seen)
        factor = problem.readings.energy / (
            power + problem.readings.count * (field_var + belief.noise_var)
        )
        field, field_var = field * xp.sqrt(factor)[:, None], field_var * factor
    return new._replace(field=field, field_var=field_var)


def _through_matrix(
    problem: Problem, belief: Belief, pull: Array, variance: Array, moved: Array, doubt: Array
) -> Belief:
    xp, model, combine, one = problem.xp, problem.model, problem.kernels.combine, problem.each(1)
    score_var = xp.maximum(moved / model.m, SMALLEST * variance) / variance**2
    if belief.score is None:
        score, memory = pull / variance[:, None], belief.z
    else:
        taken, kept = problem.each(DAMPING), problem.each(1 - DAMPING)
        score = combine(taken / variance, pull, kept, belief.score)
        memory = combine(taken, belief.z, kept, belief.memory)
        score_var = DAMPING * score_var + (1 - DAMPING) * belief.score_var

    # A spike would make the loop oscillate, so its component is taken out and fitted by itself.
    spike, back = None, score
    if model.spike is not None:
        along = _component(problem, model.spike, score)
        before = (
            _component(problem, model.spike, belief.field) if belief.spike is None else belief.spike
        )
        spike, back = before + along * (DAMPING / score_var[:, None]), score - along * model.spike
    noisy = combine(one, memory, 1 / score_var, model.adjoint(back))
    new = _denoise(problem, belief, noisy, 1 / score_var)
    field_var = new.field_var
    if belief.score is not None:
        field_var = DAMPING * field_var + (1 - DAMPING) * belief.field_var
    field = combine(one, model.forward(new.z), -field_var, score)
    if spike is not None:
        field = field + (spike - _component(problem, model.spike, field)) * model.spike
    return new._replace(
        field=field,
        field_var=field_var,
        memory=memory,
        score=score,
        score_var=score_var,
        spike=spike,
    )


def _component(problem: Problem, direction: Array, field: Array) -> Array:
    return field @ problem.xp.conj(direction).T
