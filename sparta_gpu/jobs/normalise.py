"""Turning checked frames into a problem: amplitudes of unit power, in the model's weighting."""

import math

import numpy as np

from ..arrays import checks
from ..arrays.backend import numpy_dtype, to_host
from ..problem.model import Model
from ..problem.problem import IGNORED, Problem
from .request import Frames, Request


def normalise(request: Request, model: Model, frames: Frames) -> tuple[Problem, list[float]]:
    """The problem for these frames, and the peak amplitude of each.

    A peak of 0 marks a dark frame and NaN an unusable one; those rows must not be solved.
    """
    backend, xp = model.backend, model.backend.xp
    # Double-precision readings are scaled before they are narrowed, in case they would underflow.
    wide = np.promote_types(checks.floating(numpy_dtype(frames.y)), model.real_dtype)
    y = backend.array(frames.y, wide)
    used = None if frames.valid is None else backend.array(frames.valid)
    if model.dead_rows:
        used = model.rows[None, :] > 0 if used is None else used & (model.rows > 0)
    if used is not None:
        y = xp.where(used, y, 0.0)
    usable = xp.all(xp.isfinite(y), axis=1)
    y = xp.maximum(y, 0.0)  # noise can push a reading below zero
    if request.measured == "intensity":
        y = xp.sqrt(y)
    peak = xp.max(y, axis=1)
    psi = backend.array(y / peak[:, None], model.real_dtype)
    if model.rows is not None:
        psi = psi * model.rows

    count = backend.full(y.shape[0], model.m, model.real_dtype)
    if used is not None:
        count = count - xp.astype(xp.count_nonzero(~used, axis=1), count.dtype)
        usable = usable & xp.any(used, axis=1)
    rms = xp.sqrt(backend.kernels.dot(psi, psi) / count)
    psi, scale = psi / rms[:, None], backend.array(peak, model.real_dtype) * rms
    offset, x0 = frames.offset, frames.x0
    if offset is not None:
        offset = backend.array(offset, model.field_dtype)
        usable = usable & ((peak > 0) | xp.all(offset == 0, axis=1))
        offset = (
            offset / scale[:, None] if model.rows is None else offset / scale[:, None] * model.rows
        )
    if x0 is not None:
        x0 = backend.array(x0, model.signal_dtype)
        x0 = model.from_signal(xp.reshape(x0, (x0.shape[0], *model.operator.in_shape)))
        x0 = x0 / scale[:, None]
    problem = Problem(
        model=model,
        members=np.arange(y.shape[0]),
        amplitudes=psi if used is None else xp.where(used, psi, IGNORED),
        offset=offset,
        x0=x0,
        count=count,
        energy=count,
        scale=scale,
        complete=used is None,
        k=request.k,
        nonnegative=request.signal == "nonnegative",
        tol=request.tol,
        seed=request.seed,
    )
    return problem, to_host(xp.where(usable, peak, math.nan)).tolist()
