"""Compiling with a disk cache where one can be written."""

from collections.abc import Callable
from typing import Any


class NotCompiled(Exception):
    """A kernel could not be built for its arguments, so nothing of it has run."""


def cached(jit: Callable[..., Any], **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like `jit(cache=True, **options)` that also works on a read-only install."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return jit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no writable folder for the cache
            return jit(**options)(function)

    return decorate


def quick_loading(dispatcher: Any) -> Any:
    """Let a CPU function load from the disk cache without starting Numba's compiler.

    Numba imports its whole library of implementations, and scipy.linalg, before it looks in the
    cache, which is a third of a new process's time. Loading needs only the runtime. This leans on
    Numba's internals, so any surprise falls back on the usual route.
    """
    cache = getattr(dispatcher, "_cache", None)
    if cache is None or not hasattr(cache, "_load_overload"):
        return dispatcher
    usual = cache.load_overload

    def load_overload(signature: Any, context: Any) -> Any:
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return cache._load_overload(signature, context) or usual(signature, context)
        except Exception:
            return usual(signature, context)

    cache.load_overload = load_overload
    return dispatcher
