"""Deciding, without the truth, whether an estimate is the answer.

The core is a description length. An estimate earns `saving` nats by predicting the readings better
than their own spread does, and pays `cost` nats to name its support and values. A fit found by
chance cannot earn much more than it pays.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..backend import Array, to_host
from ..operators.protocol import random_array
from ..problem import Problem
from ..rows import take
from .driver import Ending

EXACT = 1e-5  # a relative residual below this is not examined for noise
NEGLIGIBLE = 30  # an entry within this many residuals of zero is rounding, not signal
LEAST_EVIDENCE = 5.0  # nats; a chance fit gets this far less than once in a hundred
MOST_FREEDOM = 0.75  # real unknowns a reading, beyond which a fit proves nothing
# A residual within this share of the readings' spread means an error below 0.1, even if none of
# it is noise.
CLOSE = 0.12
LOOSE_EVIDENCE = 28.0  # a looser fit needs this many nats,
LOOSE_MARGIN = 1.6  # and must save this multiple of its cost
LEFTOVER = 0.12  # share of the residual that further entries must explain to count as missing
LEFTOVER_DEVIATIONS = 5  # generous, since correlated columns widen the spread under noise
MOST_MISSING = 0.06  # relative size of missing entries that a success may leave
MOST_UNSEEN = 0.005  # share of unmeasured entries that keeps the expected error below 0.1
DENSE = 0.25  # share of nonzeros beyond which sparsity no longer singles out one answer
DISTINCT = 0.05  # relative distance at which a twin is another answer
SPREAD_PER_DEVIATION = math.sqrt(math.pi / 2)  # of a Gaussian


class Status(IntEnum):
    CONVERGED = 0
    NOISE_FLOOR = 1
    POOR_FIT = 2
    UNDERFIT = 3
    UNDERDETERMINED = 4
    AMBIGUOUS = 5
    UNOBSERVED = 6
    MAX_ITER = 7
    DIVERGED = 8
    STOPPED = 9
    INVALID = 10


class Hint(IntEnum):
    NONE = 0
    MORE_NONZEROS = 1
    SQUARED = 2
    ROOTED = 3


class Verdict(NamedTuple):
    """One entry a signal, on the host."""

    status: np.ndarray
    residual: np.ndarray  # in the caller's weighting of the readings
    nonzeros: np.ndarray
    outliers: np.ndarray
    hint: np.ndarray
    evidence: np.ndarray  # saving less cost
    certain: np.ndarray  # a success that another start would not improve

    @property
    def success(self) -> np.ndarray:
        return self.status <= Status.NOISE_FLOOR

    @property
    def meaningful(self) -> np.ndarray:
        return self.evidence > LEAST_EVIDENCE

    @staticmethod
    def unsolved(invalid: np.ndarray) -> "Verdict":
        """For frames that are not solved: dark ones, whose answer is zero, and invalid ones."""
        status = np.where(invalid, Status.INVALID, Status.CONVERGED)
        none = np.zeros(len(invalid), np.int64)
        return Verdict(status, np.where(invalid, np.nan, 0), none, none, none, none * 0.0, ~invalid)


def judge(
    problem: Problem, used: Problem, z: Array, field: Array, endings: np.ndarray
) -> tuple[Array, Verdict]:
    """The estimate cleared of rounding, and the verdict. `used` is `problem` less its outliers."""
    model = problem.model
    z, field = _tidy(used, z, field, endings)
    loss, k, m, offered, spread, energy, residual, size = _measure(problem, used, z, field)

    freedom = k * model.signal_dims
    rounding = float(np.finfo(model.real_dtype).eps)
    noise = np.sqrt(np.maximum(loss, rounding**2 * energy) / np.maximum(m - freedom, 1))
    saving = m * np.log(np.maximum(spread, 1e-30) / noise)
    cost = _log_choose(model.n, k) + _log_choose(offered, offered - m)
    cost += freedom / 2 * np.log1p(size / (np.maximum(freedom, 1) * noise**2))
    evidence = np.nan_to_num(saving - cost, nan=-1e300)

    exact = loss <= EXACT**2 * energy
    leftover, missing, hint = np.zeros(len(k)), np.zeros(len(k)), np.zeros(len(k), np.int64)
    if (rows := np.flatnonzero(~exact | (m < offered))).size:
        leftover[rows], missing[rows] = _leftover(
            *(take(x, rows) for x in (problem, used, z, field))
        )
    if (rows := np.flatnonzero(~exact)).size:
        hint[rows] = _response(take(used, rows), take(field, rows), evidence[rows] > LEAST_EVIDENCE)
    close, underfit = noise <= CLOSE * spread, leftover > LEFTOVER

    status = np.where(endings == Ending.REACHED, Status.CONVERGED, Status.NOISE_FLOOR)
    status[underfit & (exact | (missing > MOST_MISSING))] = Status.UNDERFIT
    weak = (evidence < LOOSE_EVIDENCE) | (saving < LOOSE_MARGIN * cost) | (hint != Hint.NONE)
    status[(evidence <= LEAST_EVIDENCE) | (~close & weak)] = Status.POOR_FIT
    crowded = (freedom > MOST_FREEDOM * m) | (exact & (evidence <= LEAST_EVIDENCE))
    status[crowded] = Status.UNDERDETERMINED
    if model.unseen > MOST_UNSEEN and model.basis is None:
        status[status <= Status.NOISE_FLOOR] = Status.UNOBSERVED
    status[_has_twin(used, z, loss) & ~crowded] = Status.AMBIGUOUS
    if model.has_columns and problem.offset is None and (few := exact & (k <= 2)).any():
        # Under entries of one magnitude a lone nonzero can move, and two can trade places.
        status[few & (model.contrast < 0.01)] = Status.AMBIGUOUS
    dense = (k > DENSE * model.n) & model.has_columns
    if (rows := np.flatnonzero(dense & (status <= Status.NOISE_FLOOR))).size:
        status[rows[_can_slide(take(used, rows), take(z, rows), loss[rows])]] = Status.AMBIGUOUS
    status[endings == Ending.OUT_OF_ITERATIONS] = Status.MAX_ITER
    status[endings == Ending.STOPPED] = Status.STOPPED
    status[endings == Ending.DIVERGED] = Status.DIVERGED
    # With nothing to explain but a reference wave, zero is the answer.
    status[(k == 0) & exact] = Status.CONVERGED

    success = status <= Status.NOISE_FLOOR
    hint[success] = np.where(underfit, Hint.MORE_NONZEROS, Hint.NONE)[success]
    counts = k.astype(np.int64), (offered - m).astype(np.int64)
    certain = success & close & ~underfit & ~(dense & (problem.k is None))
    if LOG is not None:
        LOG.append((noise / spread, saving, cost, leftover, k, status, z))
    return z, Verdict(status, residual, *counts, hint, evidence, certain)


LOG = None


def _log_choose(n: np.ndarray | int, k: np.ndarray) -> np.ndarray:
    """The entropy bound on log C(n, k)."""
    share = np.clip(k / n, 1e-300, 1 - 1e-16)
    return -k * np.log(share) - (n - k) * np.log1p(-share)


def _tidy(problem: Problem, z: Array, field: Array, endings: np.ndarray) -> tuple[Array, Array]:
    """Clear entries of the wrong sign, diverged rows and, if k is being found, rounding."""
    xp, diverged = problem.xp, endings == Ending.DIVERGED
    if problem.k is not None and not problem.nonnegative and not diverged.any():
        return z, field
    keep = problem.model.backend.array(~diverged)[:, None]
    if problem.nonnegative:
        keep = keep & (z > 0)
    if problem.k is None:
        _, loss = problem.kernels.truncated_residual(field, problem.amplitudes, 0.0)
        keep = keep & _substantial(problem, z, loss)
    z = xp.where(keep, z, xp.zeros_like(z))
    return z, problem.field(z)


def _substantial(problem: Problem, z: Array, loss: Array) -> Array:
    xp, power = problem.xp, problem.kernels.power(z)
    rounding = float(np.finfo(problem.model.real_dtype).eps)
    level = xp.clip(loss / problem.energy, rounding**2, EXACT**2) * NEGLIGIBLE**2
    count = xp.maximum(xp.astype(xp.count_nonzero(power > 0, axis=1), loss.dtype), 1.0)
    return power > (level * xp.sum(power, axis=1) / count)[:, None]


def _measure(problem: Problem, used: Problem, z: Array, field: Array) -> np.ndarray:
    """The sums that the verdict rests on, in one read from the device."""
    xp, model, dot, psi = used.xp, used.model, used.kernels.dot, used.in_use(used.amplitudes)
    gap = used.in_use(xp.abs(field) - psi)
    loss = dot(gap, gap)
    nonzeros = xp.count_nonzero(_substantial(used, z, loss), axis=1)
    # Mean deviations, since one bright zero order would dominate a variance.
    mean = (xp.sum(psi, axis=1) / used.count)[:, None]
    deviation = xp.sum(used.in_use(xp.abs(psi - mean)), axis=1)
    if used.offset is not None:
        change = xp.sum(used.in_use(xp.abs(psi - xp.abs(used.offset))), axis=1)
        deviation = xp.minimum(deviation, change)
    residual = used.relative(loss)
    if model.rows is not None:
        rows = xp.where(model.rows > 0, model.rows, 1.0)
        gap, psi = gap / rows, psi / rows
        residual = xp.sqrt(dot(gap, gap) / dot(psi, psi))
    spread = SPREAD_PER_DEVIATION * deviation / used.count
    sums = loss, nonzeros, used.count, problem.count, spread, used.energy, residual, dot(z, z)
    return to_host(xp.stack([xp.astype(value, loss.dtype) for value in sums])).astype(float)


def _leftover(problem: Problem, used: Problem, z: Array, field: Array) -> np.ndarray:
    """The share of the residual that is signal outside the support, and that signal's size over x.

    Noise spreads evenly over the columns. Missing entries show as a few that stand out, or, if
    they are many and small, as more power in all of them together. Outliers count too, cut down
    to size, in case a missing entry is what made them.
    """
    xp, model, kernels = used.xp, used.model, used.kernels
    _, loss = kernels.truncated_residual(field, used.amplitudes, 0.0)
    misfit, _ = kernels.truncated_residual(field, problem.amplitudes, 0.0)
    cap = 4 * xp.sqrt(xp.maximum(loss, EXACT**2 * used.energy) / used.count)[:, None]
    misfit = misfit * (cap / xp.maximum(xp.abs(misfit), cap))
    total = xp.maximum(kernels.dot(misfit, misfit), 1e-30)
    step = model.adjoint(misfit / xp.sqrt(total)[:, None])
    step = xp.where(z == 0, step, xp.zeros_like(step))
    column_power = 1.0 if model.row_norms is None else xp.sum(model.row_norms**2) / model.n
    power = kernels.power(step) * (model.field_dims / column_power)
    by_chance = used.each(model.signal_dims / model.m)[:, None]  # the mean of `power` under noise
    if model.row_norms is not None:
        reach = misfit * model.row_norms
        by_chance = (kernels.dot(reach, reach) / total / column_power)[:, None]
        by_chance = by_chance * (model.signal_dims / model.n)
    standing_out = power > by_chance * 2 / model.signal_dims * (math.log(model.n) + 5)
    if used.nonnegative:
        standing_out = standing_out & (step < 0)
    few = xp.sum(xp.where(standing_out, power, 0.0), axis=1)
    many = xp.sum(xp.where(z == 0, power - by_chance, 0.0), axis=1)
    # The low-pass of a camera's optics colours its noise too, so there the sum means nothing.
    bar = LEFTOVER_DEVIATIONS * math.sqrt(2 * model.n / model.signal_dims) * by_chance[:, 0]
    many = xp.where((many > bar) & (model.bandwidth == 1), xp.minimum(many, 1.0), 0.0)
    share = xp.maximum(few, many)

    # Sizes are compared in the caller's units, where a weak column carries a large entry.
    gains = (
        model.columns if isinstance(model.columns, float) else model.columns / xp.max(model.columns)
    )
    gains = 1.0 if isinstance(gains, float) else gains**2
    counted = xp.where(standing_out | (many > few)[:, None], power, 0.0)
    gain = xp.sum(counted * gains, axis=1) / xp.maximum(xp.sum(counted, axis=1), 1e-30)
    size = xp.maximum(xp.sum(kernels.power(z) * gains, axis=1), 1e-30)
    return to_host(
        xp.stack([share, xp.sqrt(share * total * model.field_dims * gain / (size * column_power))])
    )


def _response(problem: Problem, field: Array, fitted: np.ndarray) -> np.ndarray:
    """Whether the readings follow |field|² or its root better than they follow |field|.

    Without a fit to go by, they look squared if they are as skewed as squared speckle is.
    """
    xp, dot, psi = problem.xp, problem.kernels.dot, problem.in_use(problem.amplitudes)
    modulus, losses = problem.in_use(xp.abs(field)), []
    for shape in (modulus, modulus**2, xp.sqrt(modulus)):
        gap = psi - shape * (dot(psi, shape) / xp.maximum(dot(shape, shape), 1e-30))[:, None]
        losses.append(dot(gap, gap))
    evenness = xp.sum(psi, axis=1) ** 2 / (problem.count * problem.energy)
    linear, squared, rooted, evenness = to_host(xp.stack([*losses, evenness]))
    skewed = evenness < {1: 0.5, 2: 0.65}[problem.model.field_dims]  # amplitudes: 0.64 and 0.79
    hint = np.where(fitted & (rooted < 0.7 * linear), Hint.ROOTED, Hint.NONE)
    return np.where(np.where(fitted, squared < 0.9 * linear, skewed), Hint.SQUARED, hint)


def _has_twin(problem: Problem, z: Array, loss: np.ndarray) -> np.ndarray:
    """Whether a mirrored or conjugated signal, which is as sparse, gives the same magnitudes."""
    xp, model, kernels = problem.xp, problem.model, problem.kernels
    x, found = model.to_signal(z), np.zeros(len(loss), bool)
    twins = list(model.operator._twins(x))
    if model.signal_dims == 2 and np.dtype(model.operator.dtype).kind != "c":
        twins.append(xp.conj(x))
    for twin in twins:
        other = model.from_signal(twin)
        _, twin_loss = kernels.truncated_residual(problem.field(other), problem.amplitudes, 0.0)
        size = kernels.dot(z, z)
        overlap = xp.abs(xp.sum(xp.conj(other) * z, axis=1))
        apart = size + kernels.dot(other, other) - 2 * overlap
        sums = to_host(xp.stack([twin_loss, apart - DISTINCT**2 * size, problem.energy]))
        found |= (abs(sums[0] - loss) <= 1e-4 * loss + EXACT**2 * sums[2]) & (sums[1] > 0)
    return found


def _can_slide(problem: Problem, z: Array, loss: np.ndarray) -> np.ndarray:
    """Whether z, shaken on its support and refitted, settles elsewhere with as good a fit."""
    xp, model, dot = problem.xp, problem.model, problem.kernels.dot
    shake = random_array(np.random.default_rng(0), (1, model.n), model.signal_dtype)
    other, goal = z * (1 + 0.3 * model.backend.array(shake)), problem.tol**2 * problem.energy
    for _ in range(160 // problem.kernels.column_steps):
        other, field = model.fit(other, problem.amplitudes, problem.offset, goal)
    _, other_loss = problem.kernels.truncated_residual(field, problem.amplitudes, 0.0)
    overlap = xp.sum(xp.conj(other) * z, axis=1, keepdims=True)
    gap = other * (overlap / xp.maximum(xp.abs(overlap), 1e-30)) - z
    sums = to_host(xp.stack([other_loss, dot(gap, gap) / dot(z, z), problem.energy]))
    as_good = sums[0] <= 1.001 * loss + EXACT**2 * sums[2]
    return as_good & (sums[1] > 1e-6 + 0.25 * loss / sums[2])
