"""Turning what users hold into operators."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import checks
from ..arrays.backend import HOST, Array, Backend, backend_of, numpy_dtype
from .dense import Dense, matrix_shapes
from .protocol import Operator, adapted, at_precision, verify_adjoint

Shape = tuple[int, ...]


class _Adapter(Operator):
    """Wraps foreign code that maps rows to rows, and may work on the host only."""

    def _works_on(self, backend: Backend) -> bool:
        return backend is HOST

    def _map(self, rows: Array, adjoint: bool) -> Array:
        raise NotImplementedError

    def forward(self, x: Array) -> Array:
        return self._apply(x, self.in_shape, self.out_shape, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        return self._apply(y, self.out_shape, self.in_shape, adjoint=True)

    def _apply(self, x: Array, old: Shape, new: Shape, adjoint: bool) -> Array:
        backend, rows, batch = self._rows(x, old)
        rows = rows if self._works_on(backend) else HOST.array(rows)
        given = numpy_dtype(rows)
        if given.kind == "c" and self.dtype.kind != "c":  # real code may drop an imaginary part
            parts = (backend_of(rows).xp.real(rows), backend_of(rows).xp.imag(rows))
            real, imaginary = (backend.array(self._map(part, adjoint), given) for part in parts)
            result = real + 1j * imaginary
        else:
            wide = backend_of(rows).array(rows, at_precision(self.dtype.kind, given))
            result = backend.array(self._map(wide, adjoint), numpy_dtype(wide))
        return backend.xp.reshape(result, (*batch, *new))


class SparseMatrix(_Adapter):
    """A SciPy or CuPy sparse matrix; a GPU gets a copy of its own."""

    _verified = True

    def __init__(self, matrix: Any, in_shape: Shape | None, out_shape: Shape | None) -> None:
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"A must be an m×n matrix, but its shape is {matrix.shape}")
        self.in_shape, self.out_shape = matrix_shapes(matrix.shape, in_shape, out_shape)
        self.dtype, self._sets_precision = checks.floating(matrix.dtype), matrix.dtype.kind in "fc"
        self._matrix = matrix.tocsr().astype(self.dtype)
        self._stored = checks.finite("A", self._matrix.data)

    def _works_on(self, backend: Backend) -> bool:
        return backend is HOST or backend.name.startswith("cuda:")

    def _map(self, rows: Array, adjoint: bool) -> Array:
        backend = backend_of(rows)

        def place() -> Any:
            matrix = self._matrix
            if backend is not backend_of(self._stored):
                matrix = matrix if backend_of(self._stored) is HOST else matrix.get()
                if backend is not HOST:
                    import cupyx.scipy.sparse

                    matrix = cupyx.scipy.sparse.csr_matrix(matrix)
            return matrix.conj().T.tocsr() if adjoint else matrix

        return (self._remember((backend, adjoint), place) @ rows.T).T


class LinearOperator(_Adapter):
    """Anything with `shape`, `matvec` and `rmatvec`: SciPy's, CuPy's or PyLops' operators."""

    def __init__(self, wrapped: Any, in_shape: Shape | None, out_shape: Shape | None) -> None:
        self.in_shape, self.out_shape = matrix_shapes(
            wrapped.shape,
            getattr(wrapped, "dims", None) if in_shape is None else in_shape,
            getattr(wrapped, "dimsd", None) if out_shape is None else out_shape,
        )
        self.dtype, self._wrapped = checks.floating(np.dtype(wrapped.dtype)), wrapped

    def _works_on(self, backend: Backend) -> bool:
        from_scipy = any(kind.__module__.startswith("scipy") for kind in type(self._wrapped).mro())
        return backend is HOST or (backend.name.startswith("cuda:") and not from_scipy)

    def _map(self, rows: Array, adjoint: bool) -> Array:
        xp, apply = backend_of(rows).xp, self._wrapped.rmatvec if adjoint else self._wrapped.matvec
        try:
            return xp.stack([xp.reshape(apply(row.copy()), (-1,)) for row in rows])
        except NotImplementedError:
            raise ValueError("A has no adjoint; give the LinearOperator an rmatvec") from None


class FunctionPair(_Adapter):
    """Two functions, each called with one signal or one field at a time."""

    _sets_precision = False

    def __init__(self, forward: Callable[..., Array], adjoint: Callable[..., Array], like: Array):
        self._functions, self._home = (forward, adjoint), backend_of(like).name
        self.in_shape = tuple(like.shape)
        field = checks.numeric("the forward function's result", forward(like))
        self.out_shape, self.dtype = tuple(field.shape), checks.floating(numpy_dtype(field))

    def _works_on(self, backend: Backend) -> bool:
        return backend is HOST or backend.name == self._home

    def _map(self, rows: Array, adjoint: bool) -> Array:
        xp, results = backend_of(rows).xp, []
        old, new = (self.out_shape, self.in_shape) if adjoint else (self.in_shape, self.out_shape)
        for i in range(rows.shape[0]):
            result = self._functions[adjoint](xp.asarray(xp.reshape(rows[i, :], old), copy=True))
            if math.prod(result.shape) != math.prod(new):
                name = "adjoint" if adjoint else "forward"
                raise ValueError(f"the {name} of A gave shape {result.shape}; expected {new}")
            results.append(xp.asarray(xp.reshape(result, (-1,)), copy=True))
        return xp.stack(results)


def is_function_pair(A: Any) -> bool:
    return isinstance(A, tuple | list) and len(A) == 2 and all(callable(part) for part in A)


def from_functions(functions: Any, backend: Backend, out_shape: Shape) -> Operator:
    """A pair of functions whose signal shape is learnt by calling the adjoint."""
    signal = functions[1](backend.full(out_shape, 1, np.float64))
    signal = checks.numeric("the adjoint function's result", signal)
    return FunctionPair(
        functions[0], functions[1], backend_of(signal).full(signal.shape, 1, np.float64)
    )


def as_operator(
    A: Any, *, in_shape: Shape | int | None = None, out_shape: Shape | int | None = None
) -> Operator:
    """Wrap a matrix, a sparse matrix, a LinearOperator, a PyLops operator or two functions.

    `solve` does this itself. Call it to compose operators, to give a matrix's signal or field a
    shape, or to keep the work that does not depend on y over several calls: an operator
    remembers it, so do not change the matrix afterwards.

    A pair `(forward, adjoint)` needs `in_shape` or `out_shape`.
    """
    shapes = [
        None if shape is None else checks.shape_of(name, shape)
        for name, shape in (("in_shape", in_shape), ("out_shape", out_shape))
    ]
    if isinstance(A, Operator):
        if shapes[0] not in (None, A.in_shape) or shapes[1] not in (None, A.out_shape):
            raise ValueError(f"{A!r} has its own shapes; leave out in_shape and out_shape")
        return A
    if is_function_pair(A):
        if shapes[0] is not None:
            return FunctionPair(A[0], A[1], np.ones(shapes[0]))
        if shapes[1] is None:
            raise ValueError("a pair of functions needs in_shape or out_shape")
        return from_functions(A, HOST, shapes[1])
    if callable(A) and not hasattr(A, "matvec"):
        raise TypeError("A is one function; pass the pair (forward, adjoint)")
    sparse = (sys.modules.get(name) for name in ("scipy.sparse", "cupyx.scipy.sparse"))
    if any(module is not None and module.issparse(A) for module in sparse):
        return SparseMatrix(A, *shapes)
    return LinearOperator(A, *shapes) if hasattr(A, "matvec") else Dense(A, *shapes)


adapted.register(object, as_operator)


def check_adjoint(A: Any, *, seed: int = 0) -> None:
    """Raise ValueError unless <A x, y> equals <x, Aᴴ y> for random x and y."""
    operator = as_operator(A)
    dtype = checks.floating(np.dtype(operator.dtype))
    verify_adjoint(operator, backend_of(operator._stored), dtype, seed)
