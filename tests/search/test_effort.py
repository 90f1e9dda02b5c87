"""Work is spent where it can help, and what saves work costs no accuracy."""

from unittest import mock

import numpy as np
import pytest

import sparta_gpu as sg
from bench import patterns
from bench.plain_projections import plain_projections
from bench.problems import (
    MATRICES,
    dense_problem,
    gaussian,
    quarter_masks,
    sparse_signal,
    with_noise,
)
from helpers import batch_problem, error, quietly
from sparta_gpu import tuning
from sparta_gpu.methods import auto
from sparta_gpu.problem.model import base as model
from sparta_gpu.runtime import chunk
from sparta_gpu.runtime.memory import bytes_per_signal
from sparta_gpu.runtime.request import check_request
from sparta_gpu.search import multistart
from sparta_kernels.cpu import CpuKernels


@pytest.fixture
def widths(monkeypatch):
    """The number of rows in each attempt."""
    seen, enter = [], multistart.MultiStart.enter

    def counted(self, outcome):
        seen.append(len(outcome.problem.members))
        enter(self, outcome)

    monkeypatch.setattr(multistart.MultiStart, "enter", counted)
    monkeypatch.setattr(chunk, "needs_advice", lambda *_: False)
    return seen


def hopeless():
    A, _, y = dense_problem(0, 60, 200, 5)
    return A, np.random.default_rng(0).permutation(y), 5


def test_restarts_run_side_by_side_within_their_budget(widths):
    quietly(*hopeless(), method=sg.Auto(restarts=45))
    assert (sum(widths), max(widths)) == (46, 24)


def test_starts_side_by_side_keep_within_max_memory(widths):
    A, y, k = hopeless()
    each = bytes_per_signal(check_request(sg.as_operator(A), y.dtype, k=k))
    quietly(A, y, k, method=sg.Auto(restarts=45), max_memory=3 * each)
    assert (sum(widths), max(widths)) == (46, 3)


def test_a_callback_sees_one_start_at_a_time(widths):
    quietly(*hopeless(), method=sg.Auto(restarts=12), callback=lambda *_: None)
    assert widths == [1] * 13


def test_side_by_side_or_not_the_same_signals_are_recovered():
    A, _, Y = batch_problem(8, 45, 300, 6)
    apart = quietly(A, Y, 6, method=sg.Auto(restarts=45), max_iter=10**6)
    together = [quietly(A, y, 6, method=sg.Auto(restarts=45)) for y in Y]
    assert [one.success for one in together] == apart.success.tolist()
    assert max(one.iterations for one in together if one.success) > 200


def test_plain_noise_gets_neither_restarts_nor_corrections(monkeypatch):
    advised = []
    monkeypatch.setattr(chunk, "advise", lambda *given: advised.append(1) or given[3])
    A, X, Y = batch_problem(64, 600, 1000, 10)
    result = sg.solve(A, Y + 0.3 * np.random.default_rng(1).standard_normal(Y.shape))
    assert sg.relative_error(result.x, X, ndim=1).max() < 0.05
    assert np.quantile(result.iterations, 0.9) < 8
    assert len(advised) <= 1


@pytest.mark.parametrize("seed", [2, 3])
def test_a_solved_crystal_is_not_searched_again_under_a_correction_that_spoils_it(
    monkeypatch, seed
):
    runs, recover = [], chunk.recover
    monkeypatch.setattr(chunk, "recover", lambda *given: runs.append(given[3]) or recover(*given))
    counts, valid, _ = patterns.crystal(seed, 20)
    assert sg.solve(sg.Fourier(counts.shape), counts, 160, valid=valid, **patterns.COUNTS).success
    assert 0 < sum(len(run.histories[0]) for run in runs[1:]) < 50


def test_corrections_that_do_not_help_a_noisy_success_get_no_rivals(monkeypatch):
    contests, tried, recover = [], [], chunk.recover
    monkeypatch.setattr(chunk, "recover", lambda *given: tried.append(1) or recover(*given))
    monkeypatch.setattr(
        auto, "MultiStart", lambda *a: contests.append(1) or multistart.MultiStart(*a)
    )
    rng = np.random.default_rng(0)
    A, x = MATRICES["±1"](rng, 300, 400), sparse_signal(rng, 400, 6)
    assert error(sg.solve(A, with_noise(0, abs(A @ x))), x) < 0.05
    assert len(tried) > len(contests) == 1


def near_planes():
    """Grains in the first plane of a volume whose other two planes are nearly one."""
    rng = np.random.default_rng(0)
    V = sg.Volume((48, 48), wavelength=0.5, pixel=2, depths=[200, 400, 403])
    x = np.zeros(V.in_shape)
    x[0].flat[rng.choice(x[0].size, 30, replace=False)] = -0.5
    return V, x, np.abs(1 + V @ x) + 0.005 * rng.standard_normal(V.out_shape)


def test_a_convex_fit_beside_a_reference_wave_needs_no_confirmation(widths):
    V, x, y = near_planes()
    assert error(sg.solve(V, y, offset=1, prior=sg.L1()), x) < 0.05
    assert widths == [1]


def test_rivals_write_out_an_operators_columns_a_block_at_a_time(monkeypatch):
    V, x, y = near_planes()
    heights, forward = [], model.Model.forward
    monkeypatch.setattr(tuning.Budget, "block_entries", 4 * x.size)
    monkeypatch.setattr(
        model.Model, "forward", lambda self, z: heights.append(len(z)) or forward(self, z)
    )
    assert error(sg.solve(V, y, 30, offset=1, max_iter=10**6), x) < 0.05
    assert max(heights) == 4


def test_a_descent_ends_at_its_first_step_that_changes_nothing():
    A, _, y = dense_problem(0, 600)
    *moving, last = np.abs(np.diff(np.log(sg.solve(A, with_noise(0, y)).history)))
    assert last < 1e-3 < min(moving)


def test_many_equal_entries_get_an_eigenvector_start_before_message_passing():
    rng = np.random.default_rng(0)
    A = gaussian(rng, (1400, 800))
    X = np.array([sparse_signal(rng, 800, 25, "equal") for _ in range(40)])
    first, second = (quietly(A, abs(X @ A.T), 25, method=sg.Auto(restarts=r)) for r in (0, 1))
    assert second.success.sum() >= first.success.sum() + 5
    assert second.iterations.max() < 25


def test_leaving_out_faint_rows_costs_no_accuracy_and_is_the_same_in_a_batch(monkeypatch):
    A, X, Y = batch_problem(12, 600, 7000, 10)
    Y = np.array([with_noise(seed, y, 0.2) for seed, y in enumerate(Y)])
    thinned = sg.solve(A, Y, 10)
    np.testing.assert_allclose([sg.solve(A, y, 10).x for y in Y[:4]], thinned.x[:4], atol=1e-9)
    monkeypatch.setattr(tuning.HTP, "faint_misfit", 0.0)
    ours, whole = (sg.relative_error(r.x, X, ndim=1) for r in (thinned, sg.solve(A, Y, 10)))
    assert abs(ours - whole).max() > 0
    assert ours.mean() < 1.05 * whole.mean()


@pytest.mark.parametrize("unit", [1, 1e-60])
def test_single_precision_directions_cost_a_batch_no_accuracy(unit):
    A, X, Y = batch_problem(400, 200, 100, 4)
    assert sg.relative_error(sg.solve(unit * A, Y, 4).x * unit, X, ndim=1).max() < 1e-8


@pytest.mark.parametrize("unit", [1, 1e-60])
def test_single_precision_directions_cost_an_image_no_accuracy(unit):
    rng = np.random.default_rng(0)
    x = sparse_signal(rng, (256, 256), 1000, "nonnegative")
    A = sg.CodedDiffraction(unit * quarter_masks(rng, 1, x.shape))
    result = sg.solve(A, abs(A @ x), 1000, signal="nonnegative", tol=1e-13)
    assert error(result, x) < 1e-12


def test_dense_rows_keep_every_entry_and_sparse_ones_do_not():
    rng = np.random.default_rng(0)
    A, X = MATRICES["unit phases"](rng, 512, 64), gaussian(rng, (12, 64), True)
    X[8:, 6:] = 0
    Y = abs(X @ A.T)
    Y = Y + 0.05 * Y.mean(axis=1, keepdims=True) * rng.standard_normal(Y.shape)
    result = sg.solve(A, Y)
    ours, theirs = (sg.relative_error(Z, X, ndim=1) for Z in (result.x, plain_projections(A, Y)))
    assert result.k[:8].tolist() == [64] * 8
    assert result.k[8:].max() < 10
    assert (ours < 1.03 * theirs).all()


def test_a_shortlist_finds_k_as_the_whole_gradient_does(monkeypatch):
    A, _, y = dense_problem(0, 900, 5000, 8)
    y = y + 0.05 * np.random.default_rng(0).standard_normal(900)
    with mock.patch.object(
        CpuKernels, "back_within", autospec=True, side_effect=CpuKernels.back_within
    ) as gather:
        short = sg.solve(A, y)
    monkeypatch.setattr(tuning.HTP, "shortlist", (48, 3, 0))
    whole = sg.solve(A, y)
    assert gather.called and short.success and sg.relative_error(short.x, whole.x) < 0.01


@pytest.mark.slow
def test_a_callback_sees_message_passing_in_the_callers_units(monkeypatch):
    A, x, y = dense_problem(0, 300, 400, 30, "real", "equal")
    monkeypatch.setattr(tuning.Budget, "single_readings", 1)
    seen = []
    sg.solve(1e6 * A, np.tile(1e6 * y, (80, 1)), 30, callback=lambda step: seen.append(step.x[0]))
    rough = [np.linalg.norm(z) / np.linalg.norm(x) for z in seen if z.dtype == "f8" and z.all()]
    assert rough and 0.5 < max(rough) < 1.5


def test_one_stray_reading_in_a_large_frame_calls_for_no_advice(monkeypatch):
    A, _, y = dense_problem(0, 20_000, 50, 5)
    y = y + 0.02 * np.random.default_rng(0).standard_normal(y.size)
    y[7] += 1
    monkeypatch.setattr(chunk, "advise", None)
    assert "set aside as outliers: 1;" in sg.solve(A, y).message
