"""Telling the caller how a solve is going: the callback and the progress bar."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from ..arrays.backend import Array
from ..solvers.loop import Observer


@dataclass(frozen=True)
class Progress:
    """What a callback is given. For a single signal, `x` and `residual` have no batch axis.

    Attributes
    ----------
    iteration : int
        The number of iterations so far.
    signals : array
        The signals that this iteration worked on, as positions in the flattened batch.
    x : array
        Their current estimates, before the global phase is fixed.
    residual : float or array
        Their relative residuals.
    """

    iteration: int
    signals: np.ndarray
    x: Array
    residual: Any


class Monitor(Observer):
    """Counts iterations on the bar for one signal, and finished signals for a batch."""

    def __init__(
        self,
        callback: Callable[[Progress], object] | None = None,
        progress: bool = False,
        count: int = 1,
    ) -> None:
        self.callback, self.count = callback, count
        self.stopped = False
        self.view: tuple[slice, ...] = ()  # the part of a signal that the callback is shown
        self._first = 0  # position of the current chunk in the batch
        self._bar: Any = None
        self._describes = True  # whether it may change the bar's label
        if progress:
            from tqdm.auto import tqdm

            batch = {"total": count, "unit": " signals"} if count > 1 else {"unit": " steps"}
            self._bar = tqdm(desc="recovering", **batch)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @contextmanager
    def at(self, first: int) -> Iterator["Monitor"]:
        """A monitor without a bar, for a solve that begins at this signal of the current chunk."""
        inner = Monitor(self.callback, count=self.count)
        inner.stopped, inner.view, inner._first = self.stopped, self.view, self._first + first
        yield inner
        self.stopped = inner.stopped

    @contextmanager
    def within_signal(self) -> Iterator["Monitor"]:
        """A monitor for one of several solves for the current signal. It shows steps on the bar."""
        with self.at(0) as inner:
            inner._bar, inner._describes = self._bar if self.count == 1 else None, False
            yield inner

    def counting_only(self) -> "Monitor":
        """A monitor that moves the same bar, for trials whose estimates are not the caller's."""
        other = Monitor(count=self.count)
        other._bar = self._bar
        return other

    def side_by_side(self, count: int) -> list["Monitor"]:
        """A monitor for each of several threads that share the current chunk, and so its bar."""
        done, lock = [0] * count, threading.Lock()

        def solved(part: int, in_part: int) -> None:
            with lock:
                done[part] = in_part
                self.solved(sum(done))

        return [_Part(partial(solved, part)) for part in range(count)]

    def describe(self, task: str) -> None:
        if self._bar is not None and self._describes:
            self._bar.set_description(task)

    def stepped(self, steps: int, residuals: np.ndarray) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"residual {np.max(residuals):.1e}", refresh=False)
            self._bar.update(steps if self.count == 1 else 0)

    def call(self, iteration: int, members: np.ndarray, x: Array, residuals: np.ndarray) -> None:
        assert self.callback is not None
        x = x[(..., *self.view)]
        shown = (x[0, ...], float(residuals[0])) if self.count == 1 else (x, residuals)
        answer = self.callback(Progress(iteration, self._first + members, *shown))
        self.stopped = isinstance(answer, bool | np.bool_) and bool(answer)

    def solved(self, in_chunk: int) -> None:
        """`in_chunk` signals of the current chunk are done."""
        if self._bar is not None and self.count > 1:
            self._bar.update(self._first + in_chunk - self._bar.n)

    def finished(self, count: int) -> None:
        """A chunk of `count` signals is done."""
        self._first += count
        self.solved(0)


class _Part(Monitor):
    """Only passes on how many of its signals are done."""

    def __init__(self, report: Callable[[int], None]) -> None:
        super().__init__()
        self._report = report

    def solved(self, in_chunk: int) -> None:
        self._report(in_chunk)
