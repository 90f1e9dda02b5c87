"""Many signals in one call, and watching a solve."""

import importlib
import signal
import sys
import threading
import time

import numpy as np
import pytest

import sparta_gpu as sg
from helpers import METHODS, batch_problem, image_problem, quietly
from sparta_gpu.arrays.backend import to_host
from sparta_gpu.runtime import batch
from sparta_gpu.runtime.parts import solve_in_parts
from sparta_gpu.runtime.progress import Monitor
from sparta_kernels.cpu.threads import thread_limit


@pytest.mark.parametrize("method", METHODS)
def test_a_member_does_not_depend_on_its_neighbours(place, method):
    A, _, Y = batch_problem(4, 60 if method == "auto" else 400, 100, 5)
    Y[1] += 0.05 * np.random.default_rng(0).standard_normal(Y.shape[1])
    Y[2, :2] = 100
    settings = {"method": method, "max_iter": 48}
    together = quietly(place(A), place(Y), **settings)
    for i, y in enumerate(Y):
        alone = quietly(place(A), place(y), **settings)
        np.testing.assert_allclose(to_host(together.x)[i], to_host(alone.x), atol=1e-7)
        assert (together.status[i], together.k[i]) == (alone.status, alone.k)
        assert together.iterations[i] == alone.iterations == len(together.history[i])


def test_dark_and_unusable_frames(place):
    A, X, Y = batch_problem(6)
    Y[1], Y[3, 5], Y[4, 0] = 0, np.nan, -np.inf
    with pytest.warns(sg.RecoveryWarning, match="2 of 6 signals") as caught:
        result = sg.solve(place(A), place(Y.reshape(2, 3, -1)), 3)
    assert [warning.filename for warning in caught] == [__file__]
    assert result.success.tolist() == [[True, True, True], [False, False, True]]
    assert result.status[1, 0] == "invalid"
    x = to_host(result.x).reshape(6, -1)
    assert not x[[1, 3, 4]].any()
    assert sg.relative_error(x[[0, 2, 5]], X[[0, 2, 5]], ndim=1).max() < 1e-8


def test_a_dark_frame_alone_and_an_empty_batch():
    A, _, Y = batch_problem(1)
    assert not sg.solve(A, Y[0] * 0).x.any()
    assert not sg.solve(A, np.ones(120), offset=1).x.any()
    empty = sg.solve(A, Y[:0])
    assert (empty.x.shape, empty.success.shape) == ((0, 80), (0,))


def test_finished_members_stop_costing_work():
    A, X, Y = batch_problem(5)
    starts, worked = X * np.array([1, 1.3, 1, 1 + 1e-7, 1])[:, None], []
    result = sg.solve(
        A, Y, 3, method="sparta", x0=starts, callback=lambda p: worked.append(p.signals.tolist())
    )
    assert (worked[0], worked[-1]) == ([1, 3], [1])
    assert sum(map(len, worked)) == result.iterations.sum()


def test_arguments_may_differ_by_member(place):
    A, X, _ = batch_problem(3)
    rng = np.random.default_rng(0)
    offset, valid = rng.standard_normal((3, 120)), rng.random((3, 120)) < 0.8
    Y = np.where(valid, abs(X @ A.T + offset), np.nan)
    result = sg.solve(
        place(A), place(Y), offset=place(offset), valid=place(valid), max_memory=40_000
    )
    np.testing.assert_allclose(to_host(result.x), X, atol=1e-7)


def test_a_batch_is_cut_to_the_budget_and_shrinks_when_memory_runs_out(monkeypatch):
    module, sizes = importlib.import_module("sparta_gpu.runtime.batch"), []
    solve_chunk, (A, X, Y) = module.solve_chunk, batch_problem(9)

    def cramped(request, backend, frames, *rest):
        sizes.append(len(frames.y))
        if len(frames.y) > room:
            raise MemoryError
        return solve_chunk(request, backend, frames, *rest)

    monkeypatch.setattr(module, "solve_chunk", cramped)
    room = 2
    assert sg.relative_error(sg.solve(A, Y, max_memory=100_000).x, X, ndim=1).max() < 1e-8
    assert 2 < sizes[0] < 9
    assert sum(size for size in sizes if size <= 2) == 9
    room = 0
    with pytest.raises(MemoryError, match="single signal, which needs about"):
        sg.solve(A, Y)


def test_a_job_that_cannot_fit_is_refused_at_once():
    side = 1 << 17
    A = sg.Propagation((side, side), wavelength=1, pixel=1, distance=1)
    with pytest.raises(MemoryError, match=r"needs about \d+\.\d TB"):
        sg.solve(A, np.broadcast_to(1.0, (side, side)), offset=1)


def test_a_callback_can_stop_the_solve():
    A, _, y = image_problem(0, (16, 16), 2, 8, "real")
    seen = []
    with pytest.warns(sg.RecoveryWarning, match="Stopped"):
        result = sg.solve(
            A, y, signal="real", callback=lambda p: seen.append(p) or p.iteration == 2
        )
    assert (result.status, result.iterations) == ("stopped", 2)
    assert [p.residual for p in seen] == result.history.tolist()
    assert seen[0].x.shape == (16, 16)


def test_the_progress_bar(capsys):
    A, _, Y = batch_problem(4)
    sg.solve(A, Y)
    assert capsys.readouterr().err == ""
    sg.solve(A, Y, progress=True)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.parametrize("threads", [2, 3])
def test_a_batch_in_a_part_for_each_core_gives_the_same(monkeypatch, threads):
    rng, solve_chunk, sizes = np.random.default_rng(0), batch.solve_chunk, []
    A = rng.standard_normal((80, 100))
    Y = np.abs((rng.standard_normal((200, 100)) * (np.arange(100) < 3)) @ A.T)
    Y[150] = np.nan

    def counted(request, backend, frames, *rest):
        sizes.append(len(frames.y))
        return solve_chunk(request, backend, frames, *rest)

    with thread_limit(1):
        whole = quietly(A, Y, 3)
    monkeypatch.setattr(batch, "solve_chunk", counted)
    with thread_limit(threads):
        parts = quietly(A, Y, 3)
    assert len(sizes) == threads and sum(sizes) == 200
    assert parts.status.tolist() == whole.status.tolist() and parts.status[150] == "invalid"
    np.testing.assert_allclose(parts.x, whole.x, atol=1e-7)


def test_the_parts_of_a_batch_add_up_on_its_bar():
    with Monitor(progress=True, count=30) as monitor:
        monitor.finished(10)
        first, second = monitor.side_by_side(2)
        for part, done in ((first, 2), (second, 5), (first, 4)):
            part.solved(done)
        assert monitor._bar.n == 19


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal to a thread")
def test_an_interrupt_while_waiting_for_a_part_stops_that_part():
    first_is_done, stopped = threading.Event(), []

    def solve(start, stop, monitor):
        if start == 0:
            first_is_done.set()
            return
        first_is_done.wait()
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        deadline = time.monotonic() + 20
        while not monitor.stopped and time.monotonic() < deadline:
            time.sleep(0.01)
        stopped.append(monitor.stopped)

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        solve_in_parts(solve, 0, 2, Monitor().side_by_side(2))
    signal.signal(signal.SIGUSR1, before)
    assert stopped == [True]
