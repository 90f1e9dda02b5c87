"""Doing without a kernel until it has been compiled.

A kernel takes about a second to compile, and a small solve a few milliseconds. So when the disk
cache lacks a kernel, its NumPy twin does the work. Once the twins have taken a while, another
process fills the cache, and each kernel is taken up as it arrives there. If a twin has taken longer
than compiling would, as when there is no cache, its kernel is compiled on the spot.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

from . import compiler

SETTING = "SPARTA_COMPILE"  # "now" compiles every kernel before its first use
START_SECONDS = 0.2  # in all twins, before the compiler's process is started
MAX_SECONDS = 3.0  # in one twin
POLL_SECONDS = 0.25  # between two looks into the cache, which take a millisecond each
LARGE_BYTES = 1 << 26  # of an argument; the twins' copies of a larger one might not fit

_compiles = ContextVar("compiles", default=os.environ.get(SETTING) == "now")


class _Missing(Exception):
    """The cache lacks a kernel, of which nothing has run. Its argument is a `compiler.Order`."""


@contextmanager
def compiling(wanted: bool = True) -> Iterator[None]:
    """Wait for the compiler, where the twins' rounding or their copies would matter."""
    token = _compiles.set(wanted or _compiles.get())
    try:
        yield
    finally:
        _compiles.reset(token)


def on_miss(dispatcher: Any, signature: Any) -> None:
    """Returns only if the kernel is to be compiled now."""
    if not _compiles.get():
        raise _Missing(compiler.Order.of(dispatcher, signature))


class _Wait:
    """For one function, the time that its twin has taken, and the kernel that it last lacked."""

    total = 0.0  # seconds in all twins

    def __init__(self) -> None:
        self.order: compiler.Order | None = None
        self.seconds = self.next_look = 0.0

    def is_over(self, arguments: tuple[Any, ...]) -> bool:
        is_large = any(getattr(x, "nbytes", 0) > LARGE_BYTES for x in arguments)
        return is_large or self.seconds > MAX_SECONDS or _compiles.get()

    def run(self, twin: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        start = time.thread_time()  # not counting waits for the GIL
        result = twin(*arguments)
        self.seconds += (taken := time.thread_time() - start)
        _Wait.total += taken
        if _Wait.total > START_SECONDS and self.order is not None:
            compiler.request(self.order)
        return result


def with_twin(fused: Callable[..., Any], twin: Callable[..., Any]) -> Callable[..., Any]:
    """`fused`, or `twin` while a kernel is missing. `fused` may change its arguments only in the
    last kernel that it calls."""
    wait = _Wait()

    @wraps(fused)
    def call(*arguments: Any) -> Any:
        if wait.order is None or time.monotonic() > wait.next_look:
            try:
                result, wait.order = fused(*arguments), None
                return result
            except _Missing as missing:
                wait.order, wait.next_look = missing.args[0], time.monotonic() + POLL_SECONDS
        if not wait.is_over(arguments):
            return wait.run(twin, arguments)
        with compiling():
            return fused(*arguments)

    return call


def with_twins(portable: type) -> Callable[[Any], Any]:
    """A class decorator that applies `with_twin` to each method that overrides one of these."""

    def decorate(kernels: Any) -> Any:
        for name in dir(portable):
            fused, twin = getattr(kernels, name), getattr(portable, name)
            if callable(twin) and fused is not twin and not name.startswith(("_", "is_")):
                setattr(kernels, name, with_twin(fused, twin))
        return kernels

    return decorate
