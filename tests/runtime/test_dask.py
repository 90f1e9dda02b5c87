"""Dask arrays, and a real cluster of two worker processes on loopback."""

import os
import signal
import time

import dask.array as da
import distributed
import numpy as np
import pytest
import threadpoolctl

import sparta_gpu as sg
from bench import harness, tiles
from helpers import batch_problem, image_problem, run_python
from sparta_gpu.cli import main
from sparta_kernels.cpu.threads import thread_count

A, X, Y = batch_problem(48)


class Witness(sg.Operator):
    """A unitary operator that notes where it is unpickled and on how many threads it runs."""

    in_shape, out_shape = (64,), (4, 64)

    def __init__(self, folder):
        self.inner, self.folder = image_problem(0, (64,), 4, 3, "complex")[0], folder

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.folder / "arrivals", "a") as file:
            print(os.getpid(), file=file)

    def forward(self, x):
        if not hasattr(self, "seen"):
            self.seen = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
            (self.folder / f"threads-{os.getpid()}").write_text(
                str(max(thread_count(), *self.seen))
            )
        return self.inner.forward(x)

    def adjoint(self, y):
        return self.inner.adjoint(y)


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as client:
        client.wait_for_workers(2)
        yield client


def assert_same(result, wanted):
    np.testing.assert_allclose(result.x, wanted.x, atol=1e-9)
    for name in ("status", "k", "iterations"):
        np.testing.assert_array_equal(getattr(result, name), getattr(wanted, name))


def test_results_are_lazy_and_keep_their_shape():
    touched, rng = [], np.random.default_rng(0)
    frames, valid = Y.reshape(6, 8, 120).copy(), rng.random((6, 8, 120)) < 0.9
    frames[2, 3] = np.nan
    y = da.from_array(frames, (2, 4, 50)).map_blocks(
        lambda block: touched.append(1) or block, meta=frames[:0]
    )
    lazy = sg.solve(A, y, valid=valid, offset=np.zeros(120))
    assert (lazy.x.shape, lazy.success.shape, touched) == ((6, 8, 80), (6, 8), [])
    assert "not computed" in repr(lazy)
    with pytest.warns(sg.RecoveryWarning, match="1 of 48"):
        assert_same(lazy.compute(), sg.solve(A, frames, valid=valid, offset=np.zeros(120)))
    assert len(touched) == y.npartitions
    single = sg.solve(A, da.from_array(Y[0])).compute()
    assert (single.success, single.kernels, single.history.ndim) == (True, "numba", 1)
    assert isinstance(single.status, str)


@pytest.mark.slow
def test_a_cluster_gets_the_operator_once_and_keeps_to_its_threads(client, tmp_path):
    operator = Witness(tmp_path)
    y = np.tile(image_problem(0, (64,), 4, 3, "complex")[2], (24, 1, 1))
    result = sg.solve(operator, da.from_array(y, (2, 4, 64)), 3).compute()
    workers = sorted(map(str, client.run(os.getpid).values()))
    arrivals = [pid for pid in (tmp_path / "arrivals").read_text().split() if pid in workers]
    assert sorted(arrivals) == workers
    assert {path.read_text() for path in tmp_path.glob("threads-*")} == {"1"}
    assert_same(result, sg.solve(operator, y, 3))


def test_threads_in_one_process_are_not_oversubscribed(tmp_path):
    y = np.tile(image_problem(0, (64,), 4, 3, "complex")[2], (4, 1, 1))
    before = threadpoolctl.threadpool_info()
    sg.solve(Witness(tmp_path), da.from_array(y, (1, 4, 64)), 3).compute(scheduler="threads")
    assert (tmp_path / f"threads-{os.getpid()}").read_text() == "1"
    assert [pool for pool in before if pool not in threadpoolctl.threadpool_info()] == []


def test_the_limit_is_lifted_by_whichever_task_ends_last():
    code = """
    from concurrent.futures import ThreadPoolExecutor
    from threadpoolctl import threadpool_info
    from sparta_gpu.runtime.threads import one_thread
    threads = lambda: print(max(pool["num_threads"] for pool in threadpool_info()))
    tasks = [(ThreadPoolExecutor(1), one_thread()) for _ in range(2)]
    threads()
    for thread, task in tasks:
        thread.submit(task.__enter__).result()
    for thread, task in tasks:
        threads()
        thread.submit(task.__exit__, None, None, None).result()
    threads()
    """
    before, *during, after = run_python(code, OPENBLAS_NUM_THREADS="2").split()
    assert (during, after) == (["1", "1"], before)


def test_the_command_line_on_a_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("Y.npy", Y)
    line = f"solve Y.npy --matrix A.npy --chunk 5 -o x.npz --scheduler {cluster.scheduler_address}"
    wanted = sg.solve(A, Y)
    monkeypatch.delattr("sparta_gpu.runtime.batch.solve_frames")  # so nothing can be solved here
    assert main(line.split()) == 0
    assert_same(sg.load_result("x.npz"), wanted)


@pytest.mark.slow
def test_the_tiles_of_a_hologram_on_a_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", tiles.discs(1, 384, 40)[0])
    line = "hologram y.npy --wavelength 0.5 --pixel 1 --distance 40 --max-memory 14000000 -o"
    assert main(f"{line} here.npy".split()) == 0
    monkeypatch.delattr("sparta_gpu.runtime.batch.solve_frames")  # so nothing can be solved here
    assert main(f"{line} there.npy --scheduler {cluster.scheduler_address}".split()) == 0
    assert sg.relative_error(np.load("there.npy"), np.load("here.npy")) < 1e-4


def large_problem():
    """A matrix that each worker makes for itself."""
    A = da.random.default_rng(0).standard_normal((800, 20_000), chunks=(100, -1), dtype="f4")
    x = np.zeros(20_000, "f4")
    x[[3, 700, 15_000, 19_999]] = 1, -2, 1.5, 0.5
    return A, x, abs(A @ x).compute()


def test_one_problem_on_a_cluster_leaves_its_matrix_on_the_workers(client):
    A, x, y = large_problem()
    operator, results = sg.as_operator(A), []
    sg.solve(sg.as_operator(A), y, 4)  # so that nothing is compiled or imported meanwhile
    held = harness.peak_bytes(lambda: results.append(sg.solve(operator, y, 4)))
    assert results[0].success and sg.relative_error(results[0].x, x) < 1e-5
    assert held < A.nbytes / 3
    assert sum(client.nbytes(summary=False).values()) >= A.nbytes


def test_a_dask_matrix_may_be_used_within_the_tasks_of_every_worker(client):
    A, _, y = large_problem()
    tasks = [client.submit(lambda: sg.solve(A, y, 4).status, pure=False) for _ in range(2)]
    assert [task.result(120) for task in tasks] == ["converged"] * 2


@pytest.mark.slow
def test_a_dask_matrix_outlives_a_restart(client):
    A, _, y = large_problem()
    assert sg.solve(operator := sg.as_operator(A), y, 4).success
    client.restart()
    assert sg.solve(operator, 2 * y, 4).success


@pytest.mark.slow
def test_one_problem_survives_the_loss_of_a_worker(client):
    (A, _, y), victims = large_problem(), [min(client.run(os.getpid).values())]

    def kill(progress):
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    y = abs(y + 0.1 * np.random.default_rng(0).standard_normal(y.shape, "f4"))
    result = sg.solve(A, y, callback=kill)
    assert not victims and result.iterations > 1
    assert result.success and sg.relative_error(result.x, sg.solve(A.compute(), y).x) < 1e-3


@pytest.mark.slow
def test_a_worker_is_killed_midway(client, tmp_path):
    def fatal(block, block_id=None):
        if block_id[0] == 6 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
        return block

    y = da.from_array(Y, (4, 120)).map_blocks(fatal, meta=Y[:0])
    assert_same(sg.solve(A, y).compute(), sg.solve(A, Y))
    assert (tmp_path / "killed").exists()
