"""Setting aside readings that no signal explains, such as hot pixels."""

import numpy as np

from ..arrays.backend import Array
from .problem import IGNORED, Problem

BULK = 0.85  # outliers are assumed to lie beyond this quantile
# Multiples of that quantile, which is 1.44 standard deviations of a Gaussian.
TOO_BRIGHT = 3.3
TOO_FAR = 4.0
SUSPECT = 5.5  # a peak within this many means of the readings rules out any that are too bright
SAMPLED = 4096  # readings that a quantile is taken from


def _bulk_edge(problem: Problem, values: Array) -> Array:
    """The BULK quantile of each row, where ignored readings are marked by a negative value."""
    xp, backend, m = problem.xp, problem.model.backend, problem.model.m
    if m > SAMPLED:  # at random, since a stride could line up with the columns of an image
        picks = np.sort(np.random.default_rng(0).integers(m, size=SAMPLED))
        values = xp.take(values, backend.array(picks), axis=1)
    beyond = xp.astype(xp.count_nonzero(values >= 0, axis=1), values.dtype) * (1 - BULK)
    position = values.shape[1] - 1 - xp.astype(beyond, xp.int64)
    return xp.take_along_axis(xp.sort(values, axis=1, stable=False), position[:, None], axis=1)


def screened(problem: Problem) -> Problem:
    """Without the readings that are far too bright for a speckled field."""
    xp, psi = problem.xp, problem.amplitudes
    mean = xp.sum(problem.in_use(psi), axis=1) / problem.count
    suspect = xp.max(psi, axis=1) > SUSPECT * mean
    if not xp.any(suspect):
        return problem
    edge = _bulk_edge(problem, psi)
    bright = (psi > TOO_BRIGHT * edge) & (edge > 0) & suspect[:, None]
    return problem.with_amplitudes(xp.where(bright, IGNORED, psi))


def reviewed(problem: Problem, field: Array) -> Problem:
    """Without the readings that a fitted field misses by far more than it misses the bulk."""
    xp, psi = problem.xp, problem.amplitudes
    miss = xp.where(psi < 0, IGNORED, xp.abs(xp.abs(field) - psi))
    rounding = 100 * max(problem.tol, float(np.finfo(problem.model.real_dtype).eps))
    bar = xp.maximum(TOO_FAR * _bulk_edge(problem, miss), min(rounding, 1e-3))
    return problem.with_amplitudes(xp.where(miss > bar, IGNORED, psi))
