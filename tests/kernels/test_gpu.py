"""For a physical GPU: `pytest -m gpu`. That also runs every test that takes `place`, on CuPy."""

import numpy as np
import pytest

import sparta_gpu as sg
from cuda_cases import check_selection, mismatches
from helpers import batch_problem, error, image_problem
from sparta_gpu.arrays.backend import HOST, count_gpus, select
from sparta_gpu.cli import main
from sparta_kernels.checked import DTYPES

pytestmark = pytest.mark.gpu


@pytest.fixture
def cupy():
    return __import__("cupy")


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_kernels_equal_their_twins(cupy, dtype):
    kernels = select("cuda", HOST).kernels
    assert not mismatches(kernels, dtype, 100_003, cupy.asarray)
    for n in (1, 1000, 70_000, 1 << 21):
        check_selection(kernels, dtype, n, cupy.asarray)
    assert kernels.name == "numba-cuda"


def test_host_arrays_on_every_gpu_and_a_stream_of_the_callers(cupy):
    A, x, y = image_problem(0, (512, 512), 1, 5000, "nonnegative")
    for index in range(count_gpus()[0]):
        with cupy.cuda.Device(index), cupy.cuda.Stream(non_blocking=True):
            result = sg.solve(A, y, signal="nonnegative", device=f"cuda:{index}")
        assert (type(result.x), result.device, result.kernels) == (
            np.ndarray,
            f"cuda:{index}",
            "numba-cuda",
        )
        assert error(result, x) < 1e-7


def test_more_signals_than_a_grid_has_blocks(cupy):
    A, X, Y = batch_problem(7, 40, 16, 2)
    result = sg.solve(cupy.asarray(A), cupy.tile(cupy.asarray(Y), (10_000, 1)), 2)
    assert sg.relative_error(result.x[-7:], X, ndim=1).max() < 1e-8


def test_an_array_past_two_to_the_31_entries(cupy):
    if cupy.cuda.Device().mem_info[0] < 10e9:
        pytest.skip("needs 10 GB of free device memory")
    x = cupy.zeros((1, 2**31 + 8), "f4")
    x[0, -1] = 3
    assert select("cuda", HOST).kernels.dot(x, x).tolist() == [9]


def test_the_doctor_passes(capsys):
    assert main(["doctor"]) == 0
    assert "kernels match their twins" in capsys.readouterr().out
