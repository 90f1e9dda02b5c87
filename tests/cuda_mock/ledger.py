"""The record of what the mock GPU was asked to do."""

import contextlib
import sys
import threading
from dataclasses import dataclass

TRANSFERS = ("upload", "download")


@dataclass
class Event:
    """A kernel ("numba" or "cupy"), a library call, a fill, a copy or a transfer."""

    kind: str
    name: str
    site: str  # the innermost function of sparta_gpu that led to it
    moved: int = 0  # bytes of the arrays that it reads and writes, each counted once
    stream: int = 0
    blocks: int = 0
    double: bool = False  # whether a kernel of Numba's holds a double-precision instruction
    reduced: int = 0  # entries that one block of a CuPy reduction goes through for one result

    @property
    def is_launch(self):
        return self.kind not in TRANSFERS


class _State(threading.local):
    within = ()  # holds the list of events of the CuPy operation that is under way, if one is


state = _State()
_open = []


def _site():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("sparta_gpu."):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}.{frame.f_code.co_qualname}" if frame else ""


def note(kind, name="", **details):
    event = Event(kind, name, _site() if _open else "", **details)
    for events in (*_open, *state.within):
        events.append(event)


@contextlib.contextmanager
def recording():
    """Yields a list that gains every event."""
    _open.append(events := [])
    try:
        yield events
    finally:
        _open.pop()
