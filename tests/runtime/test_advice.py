"""Advice names a correction that has been tried."""

import re

import numpy as np
import pytest
from scipy import ndimage

import sparta_gpu as sg
from bench import cameras, patterns, problems
from helpers import error, quietly
from sparta_gpu.runtime import chunk

BRIEFLY = sg.Auto(restarts=2)


@pytest.mark.parametrize("seed", range(2 * len(cameras.MISTAKES)))
def test_each_mistake_gets_its_own_advice_or_none(seed):
    mistake, said = cameras.advice(seed, restarts=2)
    assert said == "right", mistake


@pytest.mark.parametrize("dark", [0, 1])
@pytest.mark.parametrize("measured", ["intensity", "amplitude"])
@pytest.mark.slow
def test_slight_blur_is_told_from_a_dark_level(dark, measured):
    rng, A, _, y = cameras.stars(2)
    y = ndimage.gaussian_filter(y, (0, 0.42, 0.42), mode="wrap") + dark * y.mean()
    valid = rng.random(y.shape) > 0.05
    y = np.where(valid, y if measured == "intensity" else np.sqrt(y), np.nan)
    settings = {"measured": measured, "signal": "nonnegative", "valid": valid, "method": BRIEFLY}
    message = quietly(A, y, **settings).message
    assert ('Detector(blur="fit")' in message) == (dark == 0)
    assert dark or "dark=" not in message


def test_following_the_advice_works():
    _, A, x, y = cameras.matrix(0)
    y = np.minimum(y, np.quantile(y, 0.6))
    message = quietly(A, y, measured="intensity", method=BRIEFLY).message
    level = float(re.search(r"saturation=(.*)\)", message)[1])
    assert (
        error(sg.solve(A, y, measured="intensity", detector=sg.Detector(saturation=level)), x)
        < 1e-7
    )


def test_unsolved_fourier_amplitudes_are_not_called_squared():
    A, y, _ = patterns.spikes(0, 30)
    assert "measured=" not in quietly(A, y, 30, signal="real", method=BRIEFLY).message


@pytest.mark.parametrize("seed", [1, 5])
@pytest.mark.parametrize(
    ("mistake", "correction"),
    [
        (np.sqrt, 'measured="amplitude"'),
        (lambda counts: counts + 45, 'dark="fit"'),
        (lambda counts: np.minimum(counts, np.quantile(counts, 0.85)), "saturation="),
    ],
)
@pytest.mark.slow
def test_a_confirmed_fourier_answer_still_gets_its_correction(mistake, correction, seed):
    A, y, _ = patterns.spikes(seed, 8)
    counts = np.random.default_rng(seed).poisson(200 * y**2 / np.mean(y**2))
    settings = {"measured": "intensity", "signal": "real", "method": sg.Auto(restarts=6)}
    assert correction in quietly(A, mistake(counts), 8, **settings).message


@pytest.mark.parametrize(
    "matrix, m, n, k", [("0/1", 400, 32, 32), ("±1", 300, 32, 32), ("real", 300, 200, 8)]
)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_real_inputs_with_a_complex_answer_are_noticed(matrix, m, n, k, noise):
    rng = np.random.default_rng(0)
    A = problems.MATRICES[matrix](rng, m, n)
    X = np.array([problems.sparse_signal(rng, n, k, "complex") for _ in range(4)])
    Y = problems.with_noise(0, abs(X @ A.T), noise)
    result = quietly(A, Y, method=sg.Auto(restarts=4))
    assert not result.success.any()
    assert all('try signal="complex"' in message for message in result.message)

    result = quietly(A, Y[0], signal="complex", method=sg.Auto(restarts=4))
    assert (result.status, "only up to its conjugate" in result.message) == ("ambiguous", True)
    assert min(sg.relative_error(result.x, x) for x in (X[0], X[0].conj())) < 1e-6 + 2 * noise


@pytest.mark.parametrize("seed, row", [(0, 21), (1, 10)])
def test_a_complex_answer_is_noticed_where_the_real_fit_is_a_local_minimum(seed, row):
    rng = np.random.default_rng(seed)
    A, X = 1.0 * rng.integers(0, 2, (400, 32)), rng.standard_normal((24, 32, 2)).view(complex)
    result = quietly(A, abs(A @ X[row, :, 0]) ** 2, measured="intensity")
    assert (result.success, 'try signal="complex"' in result.message) == (False, True)


def test_some_complex_inputs_settle_the_conjugate():
    rng = np.random.default_rng(0)
    A = np.vstack([rng.integers(0, 2, (400, 32)), np.exp(2j * np.pi * rng.random((32, 32)))])
    x = problems.sparse_signal(rng, 32, 32, "complex")
    assert sg.relative_error(sg.solve(A, abs(A @ x)).x, x) < 1e-6


def test_a_real_answer_under_on_off_inputs_is_still_a_success():
    A, x, y = problems.dense_problem(0, 400, 32, 32, "0/1")
    counts = problems.with_photon_noise(np.random.default_rng(0), y, 100)
    result = sg.solve(A, counts, measured="intensity")
    assert sg.relative_error(result.x, x) < 0.05
    assert "complex" not in result.message


@pytest.mark.parametrize("signal", [None, "real", "nonnegative"])
@pytest.mark.parametrize("shape, centered", [((32, 32), False), ((31, 33), True)])
@pytest.mark.slow
def test_a_plain_pattern_with_zero_frequency_elsewhere_is_named(signal, shape, centered):
    x = np.zeros(shape)
    x[12:19, 10:18] = np.random.default_rng(0).uniform(0.5, 1, (7, 8))
    y = abs(sg.Fourier(shape, centered=not centered) @ x)
    result = quietly(
        sg.Fourier(shape, centered=centered), y, signal=signal, method=sg.Auto(restarts=7)
    )
    assert (result.success, "centered" in result.message) == (False, True)


def test_a_dark_frame_or_a_fit_within_the_tolerance_is_not_solved_again(monkeypatch):
    monkeypatch.setattr(chunk, "advise", lambda *_: pytest.fail("corrections were tried"))
    rng = np.random.default_rng(0)
    A = sg.CodedDiffraction(rng.choice([1, 1j, -1, -1j], (3, 16, 16)))
    x = rng.standard_normal((16, 16)) * (rng.random((16, 16)) < 0.2)
    assert sg.solve(A, np.zeros(A.out_shape)).status == "converged"
    assert sg.solve(A, abs(A @ x + 1), offset=1.0, tol=0.05, prior=sg.L1()).status == "converged"
