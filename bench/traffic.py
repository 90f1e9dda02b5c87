"""Launches, host reads and bytes moved in one iteration on a GPU: `python -m bench.traffic`.

They are counted, not timed, so no GPU is needed. The solver runs on array-api-strict with the fused
kernels replaced by stand-ins that note what the real launch code does for the same arguments. Every
other array operation, product with A or FFT counts as one launch, and an operation moves the bytes
of its operands and its result.
"""

import contextlib
import functools
from collections import Counter
from unittest import mock

import array_api_strict as strict
import numpy as np

import sparta_gpu as sg
from sparta_gpu.arrays.backend import backend_of, to_host
from sparta_gpu.stages import driver
from sparta_kernels.checked import FUSED

from . import harness, problems

DEVICE = strict.Device("device1")
Array = type(strict.asarray(0))
READS = ("__bool__", "__int__", "__float__", "__complex__", "__index__", "__dlpack__")
ARITHMETIC = "add sub mul truediv pow matmul and or lt le gt ge eq ne neg invert iadd setitem"
OPERATORS = [f"__{prefix}{name}__" for name in ARITHMETIC.split() for prefix in ("", "r")]
VIEWS = {"reshape", "real", "imag", "broadcast_to", "moveaxis", "flip", "result_type", "asarray"}


def _wrapped(stack, owner, name, wrapper):
    stack.enter_context(mock.patch.object(owner, name, wrapper(getattr(owner, name))))


@contextlib.contextmanager
def host_reads():
    """Yields a list that gains an item whenever a value leaves an array-api-strict array."""
    reads = []

    def noting(method):
        return lambda *given, **named: reads.append(method.__name__) or method(*given, **named)

    with contextlib.ExitStack() as stack:
        for name in READS:
            _wrapped(stack, Array, name, noting)
        yield reads


def _bytes(*values):
    flat = [
        part for value in values for part in (value if isinstance(value, tuple | list) else [value])
    ]
    arrays = (x._array if isinstance(x, Array) else x for x in flat)
    return sum(x.nbytes for x in arrays if isinstance(x, np.ndarray))


class Tally:
    """Counts outermost operations only, under the name of the step that the driver is taking."""

    def __init__(self):
        self.counts, self.stage, self.depth = {}, None, 0

    def add(self, **amounts):
        if self.stage is not None:
            self.counts.setdefault(self.stage, Counter()).update(amounts)

    def counting(self, function, fused=None):
        @functools.wraps(function)
        def counted(*given, **named):
            self.depth += 1
            try:
                result = function(*given, **named)
            finally:
                self.depth -= 1
            if self.depth == 0 and fused:
                self.add(**self._launched(fused, given))
            elif self.depth == 0 and not (
                function.__name__ == "astype" and result.dtype == given[0].dtype
            ):
                self.add(other=1, bytes=_bytes(*given, result))
            return result

        return counted

    def _launched(self, name, given):
        from sparta_kernels.cuda import CudaKernels, Launcher

        amounts = Counter()

        class Noting(Launcher):
            def __call__(self, kernel, tasks, *arguments):
                amounts.update(fused=1, bytes=_bytes(*arguments))

        with np.errstate(all="ignore"):
            hosted = (x._array if isinstance(x, Array) else x for x in given)
            getattr(CudaKernels(np, Noting()), name)(*hosted)
        return amounts

    def iterating(self, iterate):
        def counted(run, problem, state, step, rule):
            before = len(run.histories[0])
            self.stage = getattr(step, "func", step).__module__.rpartition(".")[2]
            with host_reads() as reads:
                outcome = iterate(run, problem, state, step, rule)
            self.add(iterations=len(run.histories[0]) - before, reads=len(reads) - 1)
            self.stage = None
            return outcome

        return counted


def count(A, y, **settings):
    tally, y = Tally(), strict.asarray(y, device=DEVICE)
    with contextlib.ExitStack() as stack:
        _wrapped(stack, driver.Run, "iterate", tally.iterating)
        for name in FUSED:
            _wrapped(
                stack, backend_of(y).kernels, name, functools.partial(tally.counting, fused=name)
            )
        for name in filter(lambda name: hasattr(Array, name), OPERATORS):
            _wrapped(stack, Array, name, tally.counting)
        for module in (strict, strict.fft):
            for name in set(module.__all__) - VIEWS:
                if type(getattr(module, name)) is type(count) and not name.startswith(
                    ("_", "get_", "set_", "reset_")
                ):
                    _wrapped(stack, module, name, tally.counting)
        assert to_host(harness.quietly(A, y, **settings).x).any()
    return tally.counts


def main():
    rng = np.random.default_rng(0)
    matrix, _, y = problems.dense_problem(0, 1000, 4000, 60)
    matrix = matrix.astype(np.float32)
    masks = sg.CodedDiffraction(problems.quarter_masks(rng, 1, (512, 512), np.complex64))
    frame = np.abs(masks @ problems.sparse_signal(rng, (512, 512), 5000, "nonnegative"))
    stages = {"base": '`"sparta"`', "message_passing": "message passing", "pursuit": "refinement"}
    harness.heading("problem", "step", "fused launches", "other launches", "host reads", "MB moved")
    for name, A, readings, settings in (
        ("matrix", matrix, y, {"k": 60}),
        ("image", masks, frame, {"k": 5000, "signal": "nonnegative"}),
    ):
        for method in (sg.Sparta(power_iterations=2), sg.Auto(restarts=1)):
            for stage, total in count(A, readings, method=method, max_iter=60, **settings).items():
                each = {key: value / total["iterations"] for key, value in total.items()}
                launches = f"{each['fused']:.0f}", f"{each['other']:.0f}"
                harness.row(
                    name,
                    stages[stage],
                    *launches,
                    f"{each['reads']:.2f}",
                    f"{each['bytes'] / 1e6:.0f}",
                )


if __name__ == "__main__":
    main()
