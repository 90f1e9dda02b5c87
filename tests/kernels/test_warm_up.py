"""Solving with an empty cache, while another process compiles the kernels."""

import sys

import psutil
import pytest

from helpers import run_python

SETUP = """
import time, numpy as np, sparta_gpu as sg
from sparta_kernels.cpu import compiler, selection, warm_up
rng = np.random.default_rng(0)
A, x = rng.standard_normal((250, 1000)), rng.standard_normal(1000) * (np.arange(1000) < 10)
y = abs(A @ x + 0.02 * rng.standard_normal(250))
top_k = selection._short_rows
warm_up.MAX_SECONDS = float("inf")
"""


@pytest.fixture
def cold(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "SPARTA_COMPILE": ""}
    return lambda code: run_python(SETUP + code, **cache).split()


def test_a_first_solve_compiles_nothing_and_gives_the_same_answer(cold, tmp_path):
    code = """
warm_up.START_SECONDS = float("inf")
print(*sg.solve(A, y).x, *sg.solve(np.stack([A, A[::-1]]), np.stack([y, y[::-1]])).x.ravel())
"""
    plain, fused = (
        [float(value) for value in words]
        for words in (cold(code), run_python(SETUP + code).split())
    )
    assert plain == pytest.approx(fused, abs=1e-12) and any(plain)
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_kernel_arrives_from_the_other_process(cold):
    code = """
from sparta_gpu.arrays.backend import HOST
z, one, warm_up.START_SECONDS = x[None], np.ones(1), 0
while not top_k.signatures:
    kept = HOST.kernels.threshold_step(z, z, 0 * one, np.array([3]), 0 * one, False)
    assert np.count_nonzero(kept) == 3
    time.sleep(0.02)
print(len(top_k.stats.cache_hits), len(top_k.stats.cache_misses))
"""
    assert cold(code) == ["1", "0"]


@pytest.mark.slow
def test_without_the_other_process_a_slow_twin_is_replaced_here(cold):
    code = """
compiler._process._can_start, warm_up.MAX_SECONDS = False, 0.002
while not top_k.signatures:
    assert sg.solve(A, y).success
print(len(top_k.stats.cache_misses), compiler._process._child)
"""
    assert cold(code) == ["1", "None"]


@pytest.mark.skipif(sys.platform == "win32", reason="there is no fork")
@pytest.mark.parametrize("end", ["", "import os; os._exit(0)"])
@pytest.mark.slow
def test_a_fork_and_an_exit_during_compilation_leave_no_process(cold, end):
    code = """
import multiprocessing
def recovered(_): return sg.solve(A, y).success
warm_up.START_SECONDS = 0
recovered(0)
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(sum(pool.map(recovered, range(4))))
print(recovered(0), compiler._process._child.poll(), compiler._process._child.pid, flush=True)
"""
    *printed, pid = cold(code + end)
    assert printed == ["4", "True", "None"]
    left = [process for process in psutil.process_iter() if process.pid == int(pid)]
    _, alive = psutil.wait_procs(left, 5)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)


@pytest.mark.skipif(sys.platform == "win32", reason="there are no process groups")
def test_the_other_process_escapes_ctrl_c_and_fails_without_a_trace(cold):
    code = """
import os, psutil
compiler.request(compiler.Order("math", "no_such_kernel", (), True))
child = compiler._process._child
print(os.getpgid(child.pid) != os.getpgid(0))
while child.returncode is None:
    time.sleep(0.02)
print(child.returncode, psutil.pid_exists(child.pid))
"""
    assert cold(code) == ["True", "1", "False"]
