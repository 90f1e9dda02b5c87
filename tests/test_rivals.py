"""Each rival in `bench.rivals` solves an easy problem and fails an impossible one."""

import numpy as np
import pytest

import sparta_gpu as sg
from bench import patterns
from bench.problems import dense_problem
from bench.rivals import gespar, trials
from bench.rivals.phasemax import sparse_phasemax, theorem_weight


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_gespar_recovers_twelve_spikes(seed):
    assert trials.trial(trials.fourier(64, 12), "GESPAR", seed)[0] < 1e-6


@pytest.mark.slow
def test_gespar_fails_on_a_dense_signal():
    _, y, x = patterns.spikes(0, 32, 32)  # many signals have these magnitudes
    assert patterns.error(gespar.gespar(y, 32, swaps=50), x) > 0.1


def test_the_autocorrelation_leaves_only_the_places_and_their_mirror():
    x = np.zeros(32)
    x[[5, 6, 9, 25]] = 3, -4, 3.5, 3.2
    fixed, free = gespar.places(np.abs(np.fft.fft(x, 64)) ** 2)
    assert (fixed.tolist(), free.tolist()) == ([0, 20], [1, 4, 16, 19])


def test_cprl_needs_fewer_readings_than_unknowns_but_more_than_nonzeros():
    pytest.importorskip("cvxpy")
    assert trials.trial(trials.gaussian(20, 16, 2), "CPRL", 0)[0] < 1e-3
    assert trials.trial(trials.gaussian(20, 4, 6), "CPRL", 0)[0] > 0.1


def test_sparse_phasemax_improves_on_its_anchor():
    A, x, y = dense_problem(0, 80, 100, 3)
    anchor = x + 0.03 * np.linalg.norm(x) * np.random.default_rng(1).standard_normal(100)
    assert sg.relative_error(anchor, x) > 0.2
    assert sg.relative_error(sparse_phasemax(A, y, anchor, theorem_weight(anchor, x)), x) < 1e-8
    assert not sparse_phasemax(A, y, anchor, 0).any()  # plain PhaseMax is unbounded at m < n


def test_sparse_phasemax_needs_more_readings_than_nonzeros():
    assert trials.trial(trials.gaussian(100, 200, 3), "SparsePhaseMax", 0)[0] < 1e-8
    assert trials.trial(trials.gaussian(100, 4, 6), "SparsePhaseMax", 0)[0] > 0.1
