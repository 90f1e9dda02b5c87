"""A chunk on a small matrix, solved in one part for each core.

Most of such a solve is neither a product nor a kernel, and would keep to one core. And BLAS's idle
threads would spin against the kernels'. So each thread takes whole signals, with BLAS held to one.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context

from sparta_kernels.cpu.threads import thread_count

from .. import tuning
from ..arrays.backend import HOST, Array, Backend
from ..operators.dense import Dense
from ..operators.stack import MatrixStack
from ..result import Columns
from .progress import Monitor
from .request import Request
from .threads import one_thread

Solved = tuple[Array, Columns]


def count_parts(request: Request, backend: Backend, signals: int, monitor: Monitor) -> int:
    """One for each core, if every core gets enough signals for its products to be fast; or 1."""
    A = request.operator
    if backend is not HOST or monitor.callback is not None or signals < tuning.Budget.part_signals:
        return 1
    m, n = math.prod(A.out_shape), math.prod(A.in_shape)
    if not isinstance(A, Dense | MatrixStack) or m * n >= tuning.Budget.large_matrix:
        return 1
    least = max(tuning.Budget.part_signals, m / 4 * isinstance(A, Dense))
    return thread_count() if signals >= least * thread_count() else 1


def solve_in_parts(
    solve: Callable[[int, int, Monitor], Solved], start: int, stop: int, monitors: list[Monitor]
) -> list[Solved]:
    """`solve(first, last, monitor)` for equal parts of these signals, side by side.

    The parts get threads of their own. In the kernels' pool they would hold up other solves.
    """
    count = len(monitors)
    edges = [start + (stop - start) * i // count for i in range(count + 1)]

    @contextmanager
    def failing_together() -> Iterator[None]:
        try:
            yield
        except BaseException:
            for monitor in monitors:
                monitor.stopped = True
            raise

    def work(i: int) -> Solved:
        with failing_together(), one_thread():
            return solve(edges[i], edges[i + 1], monitors[i])

    with ThreadPoolExecutor(count - 1) as pool, failing_together():
        others = [pool.submit(copy_context().run, work, i) for i in range(1, count)]
        return [work(0), *(other.result() for other in others)]
