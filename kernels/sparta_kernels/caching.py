"""Compiling with a disk cache where one can be written."""

from collections.abc import Callable
from typing import Any


def cached(jit: Callable[..., Any], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `jit(cache=True, **options)` that also works on a read-only install."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return jit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no writable folder for the cache
            return jit(**options)(function)

    return decorate
