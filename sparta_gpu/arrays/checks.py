"""Small checks of single arguments, each raising an error that names the argument."""

import difflib
import math
import numbers
from collections.abc import Collection
from functools import cache
from typing import Any

import numpy as np

from .backend import HOST, Array, backend_of, is_device_array, numpy_dtype, shared, to_host
from .libraries import library_of
from .masks import split_mask


def numeric(name: str, value: Any) -> Array:
    """`value` as an array of numbers, in its own array library. No entry may be masked."""
    if is_device_array(value) and backend_of(value) is not HOST:
        library = library_of(value)
        return value if library is None else library.ordinary(name, value)
    value, mask = split_mask(value)
    if mask is not None:
        raise ValueError(
            f"{name} has masked entries, but all of its values are needed; fill them in, and mark "
            "any readings that depend on them False in `valid`"
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        held = type(value).__name__ if array.ndim == 0 else f"an array of {array.dtype}"
        raise TypeError(f"{name} must be an array of numbers, not {held}")
    return array


def finite(name: str, value: Any) -> Array:
    """`numeric`, refusing NaN and infinity."""
    array = numeric(name, value)
    values = shared(array)
    backend = backend_of(values)
    with backend.scope():
        if numpy_dtype(values).kind in "fc" and not backend.xp.all(backend.xp.isfinite(values)):
            raise ValueError(f"{name} holds NaN or infinity; replace those entries")
    return array


def _number(name: str, value: Any) -> Any:
    """The value of a one-element array of any library. Anything else is returned unchanged."""
    if (isinstance(value, np.ndarray) or is_device_array(value)) and math.prod(value.shape) == 1:
        return to_host(numeric(name, value)).item()
    return value


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """An integer from `least` to `most`. A whole float, as MATLAB stores them, is accepted."""
    number: Any = _number(name, value)
    if not _is_real(number):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not (float(number).is_integer() and least <= float(number) <= most):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(number)


def positive(name: str, value: Any, *, or_zero: bool = False, or_infinite: bool = False) -> float:
    value = _number(name, value)
    if not _is_real(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not (0 < number < math.inf or (or_zero and number == 0) or (or_infinite and number > 0)):
        raise ValueError(f"{name} must be {'zero or ' * or_zero}a positive number, not {value!r}")
    return number


def real(name: str, value: Any) -> float:
    """A number of either sign, which may be infinite."""
    value = _number(name, value)
    if not _is_real(value) or math.isnan(value):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    sizes = value if isinstance(value, tuple | list | np.ndarray) else (value,)
    if len(sizes) == 0:
        raise ValueError(f"{name} must have at least one axis")
    return tuple(whole(f"each size in {name}", size, 1) for size in sizes)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, 1)
    hint = f'; did you mean "{close[0]}"?' if close else ""
    listed = ", ".join(f'"{option}"' for option in options)
    raise ValueError(f"{name} must be one of {listed}, not {value!r}{hint}")


@cache
def floating(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The nearest of the four dtypes that the solver computes in; integers go to double."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)
