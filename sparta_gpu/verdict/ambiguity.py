"""Looking for another signal that fits the data as well as the estimate does."""

import itertools

import numpy as np

from ..arrays.backend import Array, to_host
from ..arrays.rows import take
from ..operators.protocol import at_precision, random_array
from ..problem.problem import EXACT, Problem
from .residuals import Fit

DENSE = 0.25  # share of nonzeros beyond which sparsity no longer singles out one answer
FEW = 10  # among this many nonzeros, two may hold nearly all the energy
FEW_BRIGHT = 100  # entries that share the energy; more never all agree with the masks by chance
PEAK = 7.0  # times the mean power; noise has under 1% of its spectrum above that
PEAKED = 0.04
TOLD_APART = 8  # noise variances by which a rival's loss must be worse to rule it out
DISTINCT = 0.05  # relative distance at which a twin is another answer
SHAKE = 0.3  # relative size of the disturbance that a unique answer must come back from
SETTLING_STEPS = 160


def _dense(problem: Problem, fit: Fit) -> bool:
    model = problem.model
    return model.can.columns and not problem.prior.soft and fit.nonzeros > DENSE * model.n


def _flat(problem: Problem) -> bool:
    """Under entries of one magnitude a lone nonzero can move, and two can trade places."""
    return problem.offset is None and problem.model.n > 2 and problem.model.contrast < 0.01


def may_be_bettered(problem: Problem, fit: Fit) -> bool:
    """Whether a close fit could still have a sparser rival, or one with two entries swapped."""
    if problem.prior.seeks_sparsest() and _dense(problem, fit):
        return True
    return not fit.exact and fit.nonzeros <= FEW and _flat(problem)


def ambiguous(problem: Problem, z: Array, fits: list[Fit]) -> set[int]:
    """The rows that have a rival."""
    model, found = problem.model, set()
    twins = model.twins(z)
    if model.n > 1 and _few_bright(problem, z) is not None:
        by_chance = model.operator._chance_twins(model.to_signal(z), problem.entries.positive)
        twins = itertools.chain(twins, map(model.from_signal, by_chance))
    for twin in twins:
        favoured = _no_costlier(problem, twin, fits)
        for i, (loss, distance) in enumerate(_compared(problem, z, twin, problem.field(twin))):
            fit = fits[i]
            alike = loss <= fit.loss * (1 + 1e-4 + TOLD_APART / fit.used) + EXACT**2 * fit.energy
            if alike and favoured[i] and distance > DISTINCT**2:
                found.add(i)

    if rows := [i for i, fit in enumerate(fits) if _dense(problem, fit)]:
        for i, (loss, distance) in zip(
            rows, _shaken(problem.only(rows), take(z, rows)), strict=True
        ):
            fit = fits[i]
            as_good = loss <= 1.001 * fit.loss + EXACT**2 * fit.energy
            if as_good and distance > 1e-6 + 0.25 * fit.loss / fit.energy:
                found.add(i)

    found.update(
        i for i, fit in enumerate(fits) if fit.exact and fit.nonzeros <= 2 and _flat(problem)
    )
    if model.conjugate_blind and problem.offset is None:  # x may be complex though z is not
        found.update(i for i, fit in enumerate(fits) if not fit.exact)
    return found


def _no_costlier(problem: Problem, twin: Array, fits: list[Fit]) -> list[bool]:
    """A twin is as sparse as z, but a soft prior may still tell them apart."""
    if not problem.prior.soft:
        return [True] * len(fits)
    loss = problem.model.backend.array([fit.loss for fit in fits], problem.model.real_dtype)
    terms = to_host(problem.prior.terms(problem, twin, loss)[0]).tolist()
    return [count < 2 * fit.nonzeros for count, fit in zip(terms, fits, strict=True)]


def _few_bright(problem: Problem, z: Array) -> Array | None:
    """Which rows a Fourier operator could shift unnoticed; None if there are none."""
    xp, model = problem.xp, problem.model
    if model.can.columns or model.basis is not None or problem.offset is not None:
        return None
    power = problem.kernels.power(z)
    bright = xp.sum(power, axis=1) ** 2 < FEW_BRIGHT * problem.kernels.dot(power, power)
    return bright if xp.any(bright) else None


def misplaced(problem: Problem, z: Array, field: Array) -> list[bool]:
    """Whether the residual betrays a shifted copy of the answer.

    Under a Fourier operator a few bright entries fit in many places, wherever the masks happen to
    agree on them. What is then left over is their interference with the fainter ones, which shows
    as peaks in the spectrum of the intensity residual. Noise has a flat spectrum.
    """
    xp, model, kernels = problem.xp, problem.model, problem.kernels
    if (bright := _few_bright(problem, z)) is None:
        return [False] * z.shape[0]
    miss = problem.readings.in_use(problem.readings.amplitudes**2 - kernels.power(field))
    miss = problem.readings.in_use(miss - (xp.sum(miss, axis=1) / problem.readings.count)[:, None])
    A = model.operator
    frames = model.backend.array(
        xp.reshape(miss, (-1, *A.out_shape)), at_precision("c", model.real_dtype)
    )
    spectrum = model.backend.transforms.fft(frames, min(len(A.in_shape), len(A.out_shape)))
    spectrum = kernels.power(xp.reshape(spectrum, miss.shape))
    total = xp.maximum(xp.sum(spectrum, axis=1), 1e-30)
    peaks = xp.where(spectrum > (total * PEAK / model.m)[:, None], spectrum, 0.0)
    bar = PEAKED + PEAK * 4 / model.m  # two chance peaks, each with its mirror image
    return list(to_host(bright & (xp.sum(peaks, axis=1) > bar * total)).tolist())


def _shaken(problem: Problem, z: Array) -> list[list[float]]:
    """Disturb z on its support and refit: along a flat valley it settles somewhere else."""
    model = problem.model
    shake = random_array(np.random.default_rng(0), (1, model.n), model.signal_dtype)
    other, goal = (
        z * (1 + SHAKE * model.backend.array(shake)),
        problem.tol**2 * problem.readings.energy,
    )
    for _ in range(SETTLING_STEPS // problem.kernels.column_steps):
        other, field = model.fit(other, problem.readings.amplitudes, problem.offset, goal, model.n)
    return _compared(problem, z, other, field)


def _compared(problem: Problem, z: Array, other: Array, field: Array) -> list[list[float]]:
    """The loss of `other`, and its squared relative distance from z up to the global phase."""
    xp, dot = problem.xp, problem.kernels.dot
    _, loss = problem.readings.misfit(field)
    overlap = xp.sum(xp.conj(other) * z, axis=1, keepdims=True)
    gap = other * (overlap / xp.maximum(xp.abs(overlap), 1e-30)) - z
    return list(to_host(xp.stack([loss, dot(gap, gap) / xp.maximum(dot(z, z), 1e-30)])).T.tolist())
