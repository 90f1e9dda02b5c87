import os

# Under pytest-xdist there is a worker on every core already.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import array_api_strict
import hypothesis
import numpy as np
import pytest

from bench.problems import DATA
from sparta_gpu.arrays.backend import count_gpus

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        count, why_not = count_gpus()
        if not count:
            pytest.skip(f"needs a GPU: {why_not}")


@pytest.fixture
def strict():
    """Moves arrays to a device that refuses NumPy, boolean indexing and data-dependent shapes."""
    device = array_api_strict.Device("device1")
    with array_api_strict.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        yield lambda x: array_api_strict.asarray(np.asarray(x), device=device)


@pytest.fixture(params=["numpy", "strict", pytest.param("cupy", marks=pytest.mark.gpu)])
def place(request):
    """Moves arrays to each array library in turn."""
    if request.param == "strict":
        return request.getfixturevalue("strict")
    return __import__(request.param).asarray


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the outside data are absent; set SPARTA_DATA to their folder")
    return DATA
