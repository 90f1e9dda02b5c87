"""A second process that compiles kernels into the disk cache.

A thread would hold the GIL, and would be unsafe at a fork and at exit. The process ends with this
one, or when it has nothing to do. Numba writes its files atomically, so it may end at any time.
"""

import atexit
import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..caching import without_collection

IDLE_SECONDS = 5
PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Order(NamedTuple):
    module: str
    name: str
    signature: Any  # Numba's types of the arguments
    has_cache: bool

    @classmethod
    def of(cls, dispatcher: Any, signature: Any) -> "Order":
        function, has_cache = dispatcher.py_func, dispatcher.stats.cache_path is not None
        return cls(function.__module__, function.__name__, signature, has_cache)


class _Process:
    """It is started again if it has run out of work, but not if it has failed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: Any = None
        self._sent: set[Order] = set()
        # In an embedded or a frozen Python, the executable is some other program.
        self._can_start = Path(sys.executable or "").name.lower().startswith("python")

    def request(self, order: Order) -> None:
        with self._lock:
            if not (self._can_start and order.has_cache) or order in self._sent:
                return
            if self._child is not None and (status := self._child.poll()) is not None:
                self.stop()
                self._can_start = status == 0
            self._sent.add(order)
            with suppress(OSError):  # the kernel is then compiled here, when that pays
                if self._can_start:
                    self._child = self._child or self._start()
                    self._child.stdin.write(pickle.dumps(order))

    def _start(self) -> Any:
        child = subprocess.Popen(
            [sys.executable, "-c", PROGRAM, *map(str, sys.path)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"SPARTA_COMPILE": "now", "OPENBLAS_NUM_THREADS": "1"},
            process_group=0,  # out of reach of Ctrl-C, which a prompt or a notebook survives
        )
        threading.Thread(target=child.wait, daemon=True).start()  # so that it leaves no zombie
        return child

    def stop(self) -> None:
        if (child := self._child) is not None:
            self._child = None
            child.stdin.close()
            child.kill()
            child.wait()

    def forget(self) -> None:
        """After a fork: the process belongs to the parent."""
        if (child := self._child) is not None:
            child.stdin.close()
            child.returncode = 0
        self._lock, self._child, self._sent = threading.Lock(), None, set()


_process = _Process()
request = _process.request
atexit.register(_process.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.forget)


def serve() -> None:
    """Compile each `Order` on standard input, until that is closed."""
    orders: queue.SimpleQueue[Order] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                orders.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    if hasattr(os, "nice"):
        os.nice(5)
    threading.Thread(target=listen, daemon=True).start()
    status = 1
    try:
        with without_collection():
            while True:
                module, name, signature, _ = orders.get(timeout=IDLE_SECONDS)
                getattr(importlib.import_module(module), name).compile(signature)
    except queue.Empty:
        status = 0
    finally:
        os._exit(status)  # a normal exit would abort, since `listen` holds the lock of the input
