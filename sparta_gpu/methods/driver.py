"""The one loop. It owns counting, stopping and the history, and drops finished signals."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backend import to_host
from ..monitor import Monitor
from ..problem import Problem
from ..result import ragged
from ..rows import assemble, take

# A named tuple with one row a signal, holding at least `z`, `residual` and `distance`.
State = TypeVar("State", bound=Any)

BLOWN_UP = 1e6  # no run comes back from a relative residual this large
POOR = 0.15  # a run that is further off than this may still be searching


class Ending(IntEnum):
    RUNNING = 0
    REACHED = 1
    STALLED = 2
    DIVERGED = 3
    OUT_OF_ITERATIONS = 4
    STOPPED = 5


class Stopping(NamedTuple):
    """When a stage ends, judged by the state's `distance`."""

    goal: float
    gain: float  # the relative drop below the best so far that counts as progress
    patience: int  # iterations without progress that count as a stall
    poor_patience: int  # the same while the distance is above POOR
    steps: float = np.inf  # a stage that takes this many counts as stalled


class Run:
    """The bookkeeping for one chunk, over all its stages. It lives on the host."""

    def __init__(
        self,
        count: int,
        max_iter: int | None,
        monitor: Monitor,
    ) -> None:
        self.iterations = np.zeros(count, np.int64)
        self.monitor = monitor
        self._max_iter = np.inf if max_iter is None else max_iter
        self._members: list[np.ndarray] = []
        self._residuals: list[np.ndarray] = []

    def histories(self) -> np.ndarray:
        if not self._members:
            return ragged(np.empty(0), self.iterations)
        order = np.argsort(np.concatenate(self._members), kind="stable")
        return ragged(np.concatenate(self._residuals, dtype=float)[order], self.iterations)

    def iterate(
        self,
        problem: Problem,
        state: State,
        step: Callable[[Problem, State], State],
        rule: Stopping,
    ) -> tuple[State, np.ndarray]:
        """Step until every signal has ended. Returns the final states and each `Ending`."""
        xp, count = problem.xp, len(problem.members)
        interval = 1 if self.monitor.callback else problem.model.backend.check_interval
        endings, rows = np.zeros(count, np.int64), np.arange(count)
        finished: list[tuple[np.ndarray, State]] = []
        best, improved, taken = np.full(count, np.inf), np.zeros(count), 0
        distance = to_host(state.distance)
        while True:
            progressed = distance < best * (1 - rule.gain)
            best, improved = (
                np.where(progressed, distance, best),
                np.where(progressed, taken, improved),
            )
            patience = np.where(best > POOR, rule.poor_patience, rule.patience)
            allowed = self._max_iter - self.iterations[problem.members]
            ending = np.full(len(rows), Ending.STOPPED if self.monitor.stopped else Ending.RUNNING)
            ending[allowed <= 0] = Ending.OUT_OF_ITERATIONS
            ending[(taken - improved >= patience) | (taken >= rule.steps)] = Ending.STALLED
            ending[distance <= rule.goal] = Ending.REACHED
            ending[~(distance < BLOWN_UP)] = Ending.DIVERGED
            if ending.any():
                over, going = np.flatnonzero(ending), np.flatnonzero(ending == 0)
                endings[rows[over]] = ending[over]
                finished.append((rows[over], take(state, over)))
                if going.size == 0:
                    return assemble(finished), endings
                problem, state = take(problem, going), take(state, going)
                rows, best, improved, allowed = (x[going] for x in (rows, best, improved, allowed))

            burst, residuals = int(min(interval, allowed.min())), []
            for _ in range(burst):
                state = step(problem, state)
                residuals.append(state.residual)
            *history, distance = to_host(xp.stack([*residuals, state.distance]))
            taken += burst
            self._record(problem, state, history)

    def _record(self, problem: Problem, state: Any, history: list[np.ndarray]) -> None:
        members = problem.members
        self.iterations[members] += len(history)
        self._members += [members] * len(history)
        self._residuals += history
        self.monitor.stepped(len(history), history[-1])
        if self.monitor.callback is not None:
            iteration = int(self.iterations[members].max())
            self.monitor.call(iteration, members, problem.signals(state.z), history[-1])
