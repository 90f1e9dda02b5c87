"""Counting the reads that would make a host wait for its device, on array-api-strict."""

import contextlib
from unittest import mock

import array_api_strict as strict

Array = type(strict.asarray(0))
READS = ("__bool__", "__int__", "__float__", "__complex__", "__index__", "__dlpack__")


@contextlib.contextmanager
def host_reads():
    """Yields a list that gains an item whenever a value leaves an array-api-strict array."""
    reads = []

    def noting(method):
        return lambda *given, **named: reads.append(method.__name__) or method(*given, **named)

    with contextlib.ExitStack() as stack:
        for name in READS:
            stack.enter_context(mock.patch.object(Array, name, noting(getattr(Array, name))))
        yield reads
