"""Giving a result what `Result.predict` needs."""

import math
from functools import partial

from ..arrays.backend import Array, backend_of
from ..result import Result, WithReadings, predicting
from .batch import Job


def with_predictor(
    result: Result, job: Job, offset: Array | None, shape: tuple[int, ...]
) -> Result:
    """`shape` is that of the caller's readings, and `offset` is as in `Frames`."""
    kept = result.readings if isinstance(result, WithReadings) else None
    return predicting(result, partial(_predict, job, offset, kept, shape))


def _predict(
    job: Job, offset: Array | None, kept: Array | None, shape: tuple[int, ...], result: Result
) -> Array:
    home, signal = backend_of(result.x), job.request.operator.in_shape
    backend, count = home.solver, math.prod(result.x.shape) // math.prod(signal)
    with backend.scope():
        if kept is None:
            x = backend.xp.reshape(backend.array(result.x), (count, *signal))
            rows = job.predict(x, result.fitted, offset)
        else:
            rows = backend.copy(kept)
        return home.array(backend.xp.reshape(rows, shape))
