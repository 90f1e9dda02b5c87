"""What tends to break Numba libraries: threads, forks, read-only installs and a broken CuPy."""

import shutil
import sys
from pathlib import Path

import pytest

import sparta_kernels
from helpers import run_python

SETUP = """
import numpy as np, sparta_gpu as sg
A = np.random.default_rng(0).standard_normal((400, 6000))  # large enough to use the thread pool
def recovered(j):
    x = np.zeros(6000); x[j] = 2; x[j + 9] = 1
    return sg.relative_error(sg.solve(A, abs(A @ x), 2).x, x) < 1e-8
"""


@pytest.mark.parametrize("layer", ["workqueue", "omp"])
@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
@pytest.mark.slow
def test_threads_at_once_and_then_a_fork(layer):
    code = """
import concurrent.futures, multiprocessing
with concurrent.futures.ThreadPoolExecutor(3) as pool:
    print(sum(pool.map(recovered, range(9))))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(sum(pool.map(recovered, range(4))))
"""
    printed = run_python(SETUP + code, NUMBA_THREADING_LAYER=layer, NUMBA_NUM_THREADS="2")
    assert printed.split() == ["9", "4"]


@pytest.mark.slow
def test_a_read_only_install_with_no_home(tmp_path):
    # Files stand where the cache folders would go, which stops root as well.
    package = tmp_path / "sparta_kernels"
    source = Path(sparta_kernels.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (package / "__pycache__", package / "cpu" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    code = (
        "from sparta_kernels.cpu import matrix; print(recovered(0), matrix.field.stats.cache_path)"
    )
    home = str(tmp_path / "home")
    printed = run_python(
        SETUP + code, PYTHONPATH=str(tmp_path), HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR=""
    )
    assert printed.split() == ["True", "None"]


@pytest.mark.slow
def test_a_second_process_loads_from_the_cache_and_little_else():
    code = """
import sys
from sparta_kernels.cpu import matrix
print(recovered(0), len(matrix.fit_columns.stats.cache_misses))
print(*set("scipy.linalg scipy.fft matplotlib h5py dask cupy tqdm".split()) & set(sys.modules))
"""
    run_python(SETUP + code)
    assert run_python(SETUP + code).split() == ["True", "0"]


def test_a_broken_cupy_spoils_only_the_gpu(tmp_path):
    (tmp_path / "cupy.py").write_text("raise OSError('libcuda.so is damaged')")
    code = """
print(recovered(0), sg.solve(A, abs(A[:, 0]), 1, device="auto").device)
try:
    sg.solve(A, abs(A[:, 0]), 1, device="cuda")
except RuntimeError as error:
    print(error)
"""
    first, second = run_python(SETUP + code, PYTHONPATH=str(tmp_path)).splitlines()
    assert first == "True cpu"
    assert "libcuda.so is damaged" in second
    assert '"cuda12" or "cuda13" extra' in second
