"""Solving one chunk of a batch, and turning the outcome back into the caller's terms."""

import numpy as np

from .backend import Array, Backend, to_host
from .messages import explain
from .methods.driver import Run
from .methods.verdict import Status, Verdict
from .monitor import Monitor
from .operators.build import scaled_model
from .operators.model import Model
from .request import Frames, Request, normalise
from .rows import put, take

Columns = dict[str, np.ndarray]

BALANCED = 1e-3  # a sum below this share of Σ|x| is too near zero to fix the phase by
_NAMES = np.array([status.name.lower() for status in Status], object)


def solve_chunk(
    request: Request, backend: Backend, frames: Frames, monitor: Monitor
) -> tuple[Array, Columns]:
    """The estimates, and the per-signal fields of the result."""
    method = request.method
    with np.errstate(all="ignore"):  # overflow in a diverging run is reported by its status
        plain = Model(request.operator, request.basis, backend, request.dtype, request.field_dtype)
        model = scaled_model(plain, method.equilibrates)
        problem, scale = normalise(request, model, frames)
        host_scale = to_host(scale)
        live = np.flatnonzero(host_scale > 0)
        run = Run(len(host_scale), request.max_iter, monitor)
        z, verdict = problem.zeros(), Verdict.unsolved(np.isnan(host_scale))
        if live.size:
            found, judged = method.recover(take(problem, live), run)
            z, verdict = put(z, live, found), put(verdict, live, judged)
        x = problem.signals(z)
        if frames.offset is None and frames.x0 is None and request.signal != "nonnegative":
            x = _with_fixed_phase(backend, x)

    given = request.k is not None
    return x, {
        "success": verdict.success,
        "status": _NAMES[verdict.status],
        "message": explain(request, model, verdict),
        "residual": verdict.residual,
        "iterations": run.iterations,
        "k": np.full_like(verdict.nonzeros, request.k) if given else verdict.nonzeros,
        "history": run.histories(),
    }


def _with_fixed_phase(backend: Backend, x: Array) -> Array:
    """x turned so that its sum is positive or, if that is about zero, its first large entry."""
    xp = backend.xp
    rows = xp.reshape(x, (x.shape[0], -1))
    size = xp.abs(rows)
    large = size >= (1 - BALANCED) * xp.max(size, axis=1, keepdims=True)
    first = xp.argmax(xp.astype(large, xp.int8), axis=1)
    entry, total = xp.take_along_axis(rows, first[:, None], axis=1)[:, 0], xp.sum(rows, axis=1)
    anchor = xp.where(xp.abs(total) > BALANCED * xp.sum(size, axis=1), total, entry)
    length = xp.abs(anchor)
    turn = xp.conj(anchor) / xp.where(length > 0, length, 1.0)
    return xp.reshape(rows * turn[:, None] + 0.0, x.shape)  # adding zero clears any -0.0
