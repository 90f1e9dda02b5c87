"""Checking the arguments of `solve`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import checks
from ..arrays.backend import Array, backend_of, numpy_dtype
from ..methods import Method, method_from
from ..operators.adapters import as_operator, from_functions, is_function_pair
from ..operators.bases import Basis
from ..operators.protocol import Operator, at_precision
from ..problem.detector import Effect
from ..problem.entries import Entries, Nonnegative
from ..problem.outliers import Outliers
from ..problem.problem import Prior
from ..problem.sparsity import Significant, TopK

MEASURED = ("amplitude", "intensity")
SIGNALS = {"real": Entries(), "complex": Entries(), "nonnegative": Nonnegative()}
DEFAULT_TOL = {4: 1e-6, 8: 1e-9}  # by bytes in a real number; rounding allows both with ease


class Frames(NamedTuple):
    """The arguments that may differ by signal, as rows. A single row is shared by all."""

    y: Array
    valid: Array | None
    offset: Array | None
    x0: Array | None

    def between(self, start: int, stop: int) -> "Frames":
        return Frames(*(x if x is None or x.shape[0] == 1 else x[start:stop, :] for x in self))


@dataclass(frozen=True)
class Request:
    """The checked arguments that all signals share."""

    operator: Operator
    basis: Basis | None
    method: Method
    k: int | None
    prior: Prior
    effects: tuple[Effect, ...]
    measured: str
    signal: str
    dtype: np.dtype[Any]  # of the estimate
    tol: float
    max_iter: int | None
    seed: int
    field_dtype: np.dtype[Any]

    def settings(self) -> dict[str, Any]:
        plain = ("k", "measured", "signal", "tol", "max_iter", "seed")
        return {
            "method": self.method.name,
            "method_settings": dict(vars(self.method)),
            "basis": None if self.basis is None else repr(self.basis),
            **{name: getattr(self, name) for name in plain},
        }


def operator_for(A: Any, y: Array) -> Operator:
    """`as_operator`, where a bare pair of functions takes all of y as one signal's frames."""
    return (
        from_functions(A, backend_of(y), tuple(y.shape)) if is_function_pair(A) else as_operator(A)
    )


def check_request(
    A: Operator,
    y_dtype: Any,
    *,
    k: Any = None,
    method: Any = "auto",
    measured: Any = "amplitude",
    signal: Any = None,
    basis: Any = None,
    tol: Any = None,
    max_iter: Any = None,
    seed: Any = 0,
    offset: Any = None,
) -> Request:
    if y_dtype.kind == "c":
        raise TypeError("y must be real: pass the magnitudes, abs(A @ x), not the complex field")
    own, given = checks.floating(np.dtype(A.dtype)), checks.floating(y_dtype)
    if signal is None:
        signal = "complex" if own.kind == "c" else "real"
    checks.choice("signal", signal, SIGNALS)
    if basis is not None and not isinstance(basis, Basis):
        raise TypeError(f'basis must be Wavelet("db4"), DCT() or the like, not {basis!r}')
    if basis is not None and signal == "nonnegative":
        raise ValueError(
            'signal="nonnegative" is not supported with a basis; use signal="real", which also '
            "returns the image the right way up"
        )
    precision = at_precision("f", own if A._sets_precision else given)
    method, n = method_from(method), math.prod(A.in_shape)
    wave = own if offset is None else numpy_dtype(checks.numeric("offset", offset))
    complex_field = signal == "complex" or "c" in (own.kind, wave.kind)
    k = method.sparsity(None if k is None else checks.whole("k", k, 1, n), n)
    return Request(
        operator=A,
        basis=basis,
        method=method,
        k=k,
        prior=Significant() if k is None else TopK(k),
        effects=(Outliers(),),
        measured=checks.choice("measured", measured, MEASURED),
        signal=signal,
        dtype=at_precision("c" if signal == "complex" else "f", precision),
        tol=DEFAULT_TOL[min(precision.itemsize, given.itemsize)]
        if tol is None
        else checks.positive("tol", tol, or_zero=True),
        max_iter=method.max_iter if max_iter is None else checks.whole("max_iter", max_iter, 0),
        seed=checks.whole("seed", seed, 0),
        field_dtype=at_precision("c" if complex_field else "f", precision),
    )


def batch_shape(shape: tuple[int, ...], frame: tuple[int, ...]) -> tuple[int, ...]:
    """The leading axes of y. An (m, 1) column, and a lone pattern without its axis, will do."""
    shape = tuple(shape)
    for ending in (frame, frame[1:]) if frame[0] == 1 and len(frame) > 1 else (frame,):
        if shape[-len(ending) :] == ending:
            return shape[: -len(ending)]
    if shape == (*frame, 1):
        return ()
    problem = f"y has shape {shape}, but A gives measurements of shape {frame}"
    if shape[: len(frame)] == frame:
        mend = "transpose it: y.T" if len(shape) == 2 else "move that axis first with moveaxis"
        raise ValueError(f"{problem}; signals go along the first axis, so {mend}")
    raise ValueError(f"{problem}; y must have that shape, after any batch axes")


def check_frames(
    request: Request, y: Array, valid: Any, offset: Any, x0: Any
) -> tuple[Frames, tuple[int, ...]]:
    """The per-signal arguments as rows, and the batch shape."""
    A = request.operator
    batch = batch_shape(y.shape, A.out_shape)
    if valid is not None:
        valid = checks.numeric("valid", valid)
        if numpy_dtype(valid).kind != "b":
            if not backend_of(valid).xp.all((valid == 0) | (valid == 1)):
                raise ValueError("valid must be True or False for each reading, not indices")
            valid = valid != 0
        valid = as_rows("valid", valid, batch, A.out_shape, y.shape)
    if offset is not None:
        offset = as_rows("offset", checks.finite("offset", offset), batch, A.out_shape, y.shape)
    if x0 is not None:
        x0 = checks.finite("x0", x0)
        if x0.ndim < len(A.in_shape):
            raise ValueError(f"x0 has shape {x0.shape}, but a signal has shape {A.in_shape}")
        check_start(request, x0)
        x0 = as_rows("x0", x0, batch, A.in_shape, (*batch, *A.in_shape, 1))
    rows = backend_of(y).xp.reshape(y, (math.prod(batch), math.prod(A.out_shape)))
    return Frames(rows, valid, offset, x0), batch


def check_start(request: Request, x0: Array | None) -> None:
    if x0 is not None and numpy_dtype(x0).kind == "c" and request.signal != "complex":
        raise TypeError('x0 is complex but the signal is real; pass signal="complex" or x0.real')


def as_rows(
    name: str, x: Array, batch: tuple[int, ...], frame: tuple[int, ...], also: tuple[int, ...]
) -> Array:
    """x as one shared row or one row a signal. `also` is another spelling of the full shape."""
    xp, full = backend_of(x).xp, (*batch, *frame)
    if tuple(x.shape) == tuple(also):
        return xp.reshape(x, (math.prod(batch), math.prod(frame)))
    for target, count in (((1,) * len(batch) + frame, 1), (full, math.prod(batch))):
        ends = zip(x.shape[::-1], target[::-1], strict=False)
        if x.ndim <= len(target) and all(size in (1, wanted) for size, wanted in ends):
            return xp.reshape(xp.broadcast_to(x, target), (count, math.prod(frame)))
    raise ValueError(f"{name} has shape {x.shape}, which does not broadcast to {full}")
