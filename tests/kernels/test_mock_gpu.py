"""Whole solves through the installed CuPy and numba-cuda, on the mock GPU of `cuda_mock`."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest

import cuda_mock
import cuda_solves
from sparta_kernels.checked import DTYPES

pytestmark = [
    pytest.mark.cuda,
    pytest.mark.skipif(cuda_mock.missing() is not None, reason=f"needs {cuda_mock.missing()}"),
]


def start():
    cuda_mock.install()
    warnings.simplefilter("error")  # Numba's warning of a small grid above all


@pytest.fixture(scope="module")
def gpu():
    """Calls a function in a process that has the mock."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start) as process:
        yield lambda function, *arguments: process.submit(function, *arguments).result()


@pytest.mark.parametrize("dtype, threads", list(zip(DTYPES, (256, 8, 32, 8), strict=True)))
def test_compiled_kernels_equal_their_twins(gpu, dtype, threads):
    assert gpu(cuda_solves.compiled_mismatches, dtype, threads) == set()


@pytest.mark.parametrize("name", cuda_solves.CASES)
def test_a_solve_gives_what_the_cpu_gives(gpu, name):
    kernels, statuses, gap = gpu(cuda_solves.compared_with_the_cpu, name)
    assert kernels == "numba-cuda"
    assert statuses[0] == statuses[1]
    assert gap < cuda_solves.CASES[name].tolerance


def test_every_launch_is_on_the_callers_stream(gpu):
    used, callers = gpu(cuda_solves.streams_used)
    assert used == {callers} != {0}


def test_the_mock_refuses_an_operation_that_it_has_no_values_for(gpu):
    with pytest.raises(NotImplementedError, match="no values"):
        gpu(cuda_solves.unknown_operation)
