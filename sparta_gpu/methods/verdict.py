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
LOOSE_MARGIN = 2.5  # a looser fit must save this multiple of its cost,
LEFTOVER = 0.12  # and further entries must explain less than this share of its residual
MOST_UNSEEN = 0.005  # share of unmeasured entries that keeps the expected error below 0.1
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
    leftover, hint = np.zeros(len(k)), np.zeros(len(k), np.int64)
    if (rows := np.flatnonzero(~exact | (m < offered))).size:
        leftover[rows] = _leftover(
            take(problem, rows), take(used, rows), take(z, rows), take(field, rows)
        )
    if (rows := np.flatnonzero(~exact)).size:
        hint[rows] = _response(take(used, rows), take(field, rows), evidence[rows] > LEAST_EVIDENCE)
    close, underfit = noise <= CLOSE * spread, leftover > LEFTOVER

    status = np.where(endings == Ending.REACHED, Status.CONVERGED, Status.NOISE_FLOOR)
    status[~close & (saving < LOOSE_MARGIN * cost)] = Status.POOR_FIT
    status[underfit & (~close | exact)] = Status.UNDERFIT
    status[(evidence <= LEAST_EVIDENCE) | (~close & (hint != Hint.NONE))] = Status.POOR_FIT
    crowded = (freedom > MOST_FREEDOM * m) | (exact & (evidence <= LEAST_EVIDENCE))
    status[crowded] = Status.UNDERDETERMINED
    if model.unseen > MOST_UNSEEN and model.basis is None:
        status[status <= Status.NOISE_FLOOR] = Status.UNOBSERVED
    status[_has_twin(used, z, loss) & ~crowded] = Status.AMBIGUOUS
    status[endings == Ending.OUT_OF_ITERATIONS] = Status.MAX_ITER
    status[endings == Ending.STOPPED] = Status.STOPPED
    status[endings == Ending.DIVERGED] = Status.DIVERGED
    # With nothing to explain but a reference wave, zero is the answer.
    status[(k == 0) & exact] = Status.CONVERGED

    success = status <= Status.NOISE_FLOOR
    hint[success] = np.where(underfit, Hint.MORE_NONZEROS, Hint.NONE)[success]
    counts = k.astype(np.int64), (offered - m).astype(np.int64)
    certain = success & ~underfit
    import os

    if os.environ.get("DBG"):
        LOG.append((noise / spread, saving, cost, leftover, k, status, z))
    return z, Verdict(status, residual, *counts, hint, evidence, certain)


LOG = []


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
    """The share of the residual that lines up with columns outside the support.

    Outliers count too, cut down to size, in case a missing entry is what made them.
    """
    xp, model, kernels = used.xp, used.model, used.kernels
    _, loss = kernels.truncated_residual(field, used.amplitudes, 0.0)
    misfit, _ = kernels.truncated_residual(field, problem.amplitudes, 0.0)
    cap = 4 * xp.sqrt(xp.maximum(loss, EXACT**2 * used.energy) / used.count)[:, None]
    misfit = misfit * (cap / xp.maximum(xp.abs(misfit), cap))
    total = xp.maximum(kernels.dot(misfit, misfit), 1e-30)[:, None]
    gradient = model.adjoint(misfit / xp.sqrt(total))
    power = kernels.power(xp.minimum(gradient, 0.0) if used.nonnegative else gradient)
    chance = 2 / model.field_dims * (math.log(model.n) + 5) / model.m
    standing_out = xp.where((power > chance) & (z == 0), power, 0.0)
    return to_host(xp.sum(standing_out, axis=1)) * model.field_dims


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
