"""Recording what a formula does, by running it on stand-ins for its arrays.

NumPy itself decides each result's dtype and shape, from a sample that the stand-in carries.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

# The samples' shapes. They differ, so that whatever would broadcast wrongly is refused.
SIGNALS, COLUMN, ROWS = (2,), (2, 1), (2, 3)
LARGER = "{0} if {0} > {1} or {0} != {0} else {1}"  # NaN spreads, as in NumPy
SMALLER = LARGER.replace(">", "<")

_numbers = itertools.count()


def _binary(function: Callable[[Any, Any], Any], sign: str) -> tuple[Any, Any]:
    code = f"{{0}} {sign} {{1}}"
    return lambda a, b: _applied(function, code, a, b), lambda b, a: _applied(function, code, a, b)


class Value:
    """A number, or one value per signal or per entry. `code` makes it from its `operands`."""

    __array_ufunc__ = None  # makes a NumPy scalar on the left defer to the methods here

    def __init__(
        self,
        code: str,
        operands: tuple["Value", ...],
        sample: Any,
        real: Any,
        reduced: bool = False,
    ) -> None:
        """`real` is the dtype that a Python float is held in."""
        if np.shape(sample) not in ((), SIGNALS, COLUMN, ROWS):
            raise TypeError("a number for each signal meets a column; index it with [:, None]")
        self.code, self.operands, self.real, self.reduced = code, operands, real, reduced
        self.sample = sample if np.ndim(sample) else type(np.asarray(sample).item())(1)
        self.dtype = np.dtype(real if isinstance(self.sample, float) else np.asarray(sample).dtype)
        self.ndim, self.by_entry = np.ndim(sample), np.shape(sample) == ROWS
        self.order = next(_numbers)
        # Passes over the row that must end before it is known.
        self.stage: int = max((x.stage for x in operands), default=0) + reduced

    __add__, __radd__ = _binary(operator.add, "+")
    __sub__, __rsub__ = _binary(operator.sub, "-")
    __mul__, __rmul__ = _binary(operator.mul, "*")
    __and__, __rand__ = _binary(operator.and_, "&")
    __or__, __ror__ = _binary(operator.or_, "|")
    __lt__, __gt__ = _binary(operator.lt, "<")
    __le__, __ge__ = _binary(operator.le, "<=")
    __eq__, __ne__ = _binary(operator.eq, "==")[0], _binary(operator.ne, "!=")[0]
    __hash__ = object.__hash__

    def __truediv__(self, other: Any) -> "Value":
        return _quotient(self, other)

    def __rtruediv__(self, other: Any) -> "Value":
        return _quotient(other, self)

    def __pow__(self, power: Any) -> "Value":
        if isinstance(power, int) and power == 2:
            return self * self
        return _applied(operator.pow, "math.pow({0}, {1})", self, power)

    def __neg__(self) -> "Value":
        return _applied(operator.neg, "-{0}", self)

    def __invert__(self) -> "Value":
        return _applied(np.logical_not, "not {0}", self)

    def __getitem__(self, index: Any) -> "Value":
        if self.by_entry or index not in ((slice(None), None), (slice(None), 0)):
            raise TypeError("a formula may index only with [:, None], and [:, 0] to undo that")
        return Value("{0}", (self,), self.sample[index], self.real)

    def __bool__(self) -> bool:
        raise TypeError("a formula may branch only on arguments that are not numbers or arrays")


def _lifted(operands: tuple[Any, ...]) -> list[Value]:
    real = next(x.real for x in operands if isinstance(x, Value))
    return [x if isinstance(x, Value) else _constant(x, real) for x in operands]


def _constant(number: Any, real: Any) -> Value:
    number = np.asarray(number).item()
    return Value(repr(number), (), number, real)


def _cast(x: Value, dtype: Any) -> Value:
    name = np.dtype(dtype).name
    if x.dtype == dtype and (x.operands or x.ndim):
        return x
    cast = Value("{0} != 0" if name == "bool" else f"{name}({{0}})", (x,), x.sample, x.real)
    cast.dtype = np.dtype(dtype)
    return cast


def _applied(function: Callable[..., Any], code: str, *given: Any, kept: int = 0) -> Value:
    """All but the first `kept` operands go to one precision, or Numba would widen them."""
    operands = _lifted(given)
    with np.errstate(all="ignore"):
        result = Value(code, (), function(*(x.sample for x in operands)), operands[0].real)
    common = np.result_type(*(x.sample for x in operands[kept:]))
    if not any(x.ndim for x in operands[kept:]) and common.kind == "f":
        common = np.dtype(result.real)
    if result.dtype.kind == "f" and common.kind != "c":
        common = result.dtype
    for i, x in enumerate(operands[kept:], kept):
        partly = common.kind == "c" and x.dtype.kind != "c"
        operands[i] = _cast(x, np.finfo(common).dtype if partly else common)
    return Value(code, tuple(operands), result.sample, result.real)


def _is_complex(x: Any) -> bool:
    return x.dtype.kind == "c" if isinstance(x, Value) else isinstance(x, complex)


def _quotient(a: Any, b: Any) -> Value:
    """Numba's complex division would end the thread at a zero."""
    if _is_complex(b):
        raise TypeError("a formula cannot divide by a complex number")
    code = "complex({0}.real / {1}, {0}.imag / {1})" if _is_complex(a) else "{0} / {1}"
    return _applied(operator.truediv, code, a, b)


def _reduced(code: str, x: Value, axis: int, keepdims: bool) -> Value:
    if axis != 1 or not x.by_entry:
        raise TypeError("a formula may reduce only along the rows, with axis=1")
    sample = np.ones(COLUMN if keepdims else SIGNALS, x.dtype)
    return Value(code, (x,), sample, x.real, reduced=True)


def _function(name: str, code: str) -> Callable[..., Value]:
    return staticmethod(lambda *given: _applied(getattr(np, name), code, *given))


class Namespace:
    """The part of the Array API that a formula may use."""

    float32, float64, complex64, complex128 = np.float32, np.float64, np.complex64, np.complex128
    int64, bool = np.int64, np.bool

    sqrt, exp = _function("sqrt", "math.sqrt({0})"), _function("exp", "math.exp({0})")
    log, abs = _function("log", "math.log({0})"), _function("abs", "abs({0})")
    cos, sin = _function("cos", "math.cos({0})"), _function("sin", "math.sin({0})")
    real, imag = _function("real", "{0}.real"), _function("imag", "{0}.imag")
    maximum, minimum = _function("maximum", LARGER), _function("minimum", SMALLER)
    conj, isfinite = _function("conj", "{0}.conjugate()"), _function("isfinite", "{0} - {0} == 0")

    def where(self, condition: Value, a: Any, b: Any) -> Value:
        return _applied(np.where, "{1} if {0} else {2}", condition, a, b, kept=1)

    def astype(self, x: Value, dtype: Any, copy: Any = True) -> Value:
        return Value("{0}", (_cast(x, dtype),), np.ones(np.shape(x.sample), dtype), x.real)

    def _like(self, x: Value, number: int, dtype: Any) -> Value:
        sample = np.ones(x.sample.shape, dtype or x.dtype)
        return Value("{0}", (_cast(_constant(number, x.real), sample.dtype),), sample, x.real)

    def zeros_like(self, x: Value, dtype: Any = None) -> Value:
        return self._like(x, 0, dtype)

    def ones_like(self, x: Value, dtype: Any = None) -> Value:
        return self._like(x, 1, dtype)

    def sum(self, x: Value, axis: int, keepdims: Any = False) -> Value:
        if _is_complex(x):
            parts = (self.sum(part, axis, keepdims) for part in (self.real(x), self.imag(x)))
            return _applied(lambda a, b: a + 1j * b, "complex({0}, {1})", *parts)
        return _reduced(
            "sum", x if x.dtype.kind == "f" else self.astype(x, np.int64), axis, keepdims
        )

    def max(self, x: Value, axis: int, keepdims: Any = False) -> Value:
        if x.dtype.kind != "f" and x.dtype != np.int64:
            raise TypeError("a formula may take extremes only of real floating point and int64")
        return _reduced("max", x, axis, keepdims)

    def min(self, x: Value, axis: int, keepdims: Any = False) -> Value:
        return -self.max(-x, axis, keepdims)

    def count_nonzero(self, x: Value, axis: int, keepdims: Any = False) -> Value:
        return self.sum(self.astype(x, np.bool), axis, keepdims)

    def any(self, x: Value, axis: int, keepdims: Any = False) -> Value:
        return self.count_nonzero(x, axis, keepdims) > 0

    def all(self, x: Value, axis: int, keepdims: Any = False) -> Value:
        return ~self.any(~self.astype(x, np.bool), axis, keepdims)
