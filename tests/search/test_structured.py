"""Operators under which a close fit need not be the answer."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import sparta_gpu as sg
from bench.honesty import kinds, trials
from bench.problems import dense_problem, gaussian, quarter_masks, sparse_signal, with_hot_pixels
from helpers import error, image_problem, quietly
from sparta_gpu.problem.model.matrix import MatrixModel
from sparta_gpu.search.incumbent import Incumbent
from sparta_gpu.search.multistart import MultiStart

BRIEFLY = sg.Auto(restarts=4)
SEEDS = range(4)


def sparse_matrix(rng):
    A = scipy.sparse.csr_array(1.0 * (rng.random((300, 256)) < 0.03))
    return A, sparse_signal(rng, 256, 10, "nonnegative"), {"signal": "nonnegative"}


def short_time(rng):
    window = np.r_[np.hanning(34)[1:-1], np.zeros(96)]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(32), np.arange(128)) / 32)
    A = np.vstack([waves * np.roll(window, start) for start in range(0, 128, 8)])
    return A, sparse_signal(rng, 128, 30, "complex"), {"k": 30}


def dictionary(rng):
    atoms = np.exp(2j * np.pi * np.outer(np.arange(64), np.arange(256)) / 256)
    return gaussian(rng, (200, 64), True) @ atoms, sparse_signal(rng, 256, 4, "complex"), {}


def dense_signal(rng):
    return kinds.phases(rng, (256, 64)), gaussian(rng, 64, True), {}


def bright_points(rng):
    A = sg.CodedDiffraction(quarter_masks(rng, 2, (32, 32)))
    return A, sparse_signal(rng, (32, 32), 12), {"signal": "real"}


@pytest.mark.parametrize(
    "case", [sparse_matrix, short_time, dictionary, dense_signal, bright_points]
)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_search_does_not_give_up(case, seed):
    A, x, told = case(np.random.default_rng(seed))
    assert error(sg.solve(A, abs(A @ x), **told), x) < 1e-5


@pytest.mark.parametrize("case", [short_time, dictionary, bright_points])
@pytest.mark.slow
def test_noisy_answers_stand_and_local_minima_do_not(case):
    runs = []
    for seed in SEEDS:
        A, x, told = case(rng := np.random.default_rng(seed))
        y = abs(A @ x)
        y = y + 0.01 * np.sqrt(np.mean(y**2)) * rng.standard_normal(y.shape)
        result = quietly(A, y, **told, method=sg.Auto(restarts=12))
        runs.append((result.success, error(result, x) < 0.1))
    assert (True, False) not in runs
    assert runs.count((True, True)) >= 3


def masked_dft(rng):
    A = scipy.linalg.dft(64, "sqrtn") * kinds.phases(rng, 64)
    return A, sparse_signal(rng, 64, 4, "complex")


def equal_columns(rng):
    A, x = gaussian(rng, (200, 256)), sparse_signal(rng, 256, 4)
    A[:, np.flatnonzero(x == 0)[0]] = A[:, abs(x).argmax()]
    return A, x


def unlinked_parts(rng):
    A = scipy.linalg.block_diag(*gaussian(rng, (4, 40, 10)))
    return A, np.tile(np.eye(10)[3] + np.eye(10)[7], 4) * rng.uniform(1, 2, 40)


def two_uneven_parts(rng):
    A = scipy.linalg.block_diag(gaussian(rng, (250, 40)), gaussian(rng, (50, 8)))
    return A, np.isin(np.arange(48), [1, 5, 9, 41, 45]) * rng.uniform(1, 2, 48)


def real_but_for_phases(rng, rows=1, columns=1):
    turns = np.exp(1j * rows * gaussian(rng, (200, 1)) + 1j * columns * gaussian(rng, 100))
    return gaussian(rng, (200, 100)) * turns, sparse_signal(rng, 100, 5, "complex")


def real_in_a_complex_dtype(rng):
    return real_but_for_phases(rng, 0, 0)


TWINNED = [masked_dft, equal_columns, unlinked_parts, two_uneven_parts]


@pytest.mark.parametrize("case", [*TWINNED, real_but_for_phases, real_in_a_complex_dtype])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_the_truth_itself_is_not_claimed_if_it_has_a_twin(place, case, noise):
    A, x = case(rng := np.random.default_rng(0))
    y = abs(A @ x) * (1 + noise * rng.standard_normal(len(A)))
    assert quietly(place(A), place(y), x0=place(x)).status == "ambiguous"


def test_rivals_survive_an_eigensolver_that_does_not_converge(monkeypatch):
    def fail(*_, **__):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    for name in ("eigh", "pinv", "svd"):
        monkeypatch.setattr(np.linalg, name, fail)
    A, x = unlinked_parts(np.random.default_rng(0))
    assert quietly(A, abs(A @ x), x0=x).status == "ambiguous"
    A, x, _ = dictionary(np.random.default_rng(0))
    assert error(sg.solve(A, abs(A @ x)), x) < 1e-5


def test_a_twin_is_found_despite_hot_pixels():
    A, x = masked_dft(rng := np.random.default_rng(0))
    assert quietly(A, with_hot_pixels(rng, abs(A @ x)), 4, x0=x).status == "ambiguous"


@pytest.mark.parametrize("method", ["auto", "sparta"])
def test_a_twin_is_found_through_a_pair_of_functions(method):
    A, x, y = image_problem(0, (16, 16), 2, 2, "real")
    pair = sg.as_operator((A.forward, A.adjoint), in_shape=x.shape)
    assert quietly(pair, y, 2, signal="real", x0=x, method=method).status == "ambiguous"


def test_bright_and_dark_frames_are_no_evidence():
    rng = np.random.default_rng(0)
    masks = quarter_masks(rng, 3, (16, 16)) * np.array([0.03, 1, 30])[:, None, None]
    A = sg.CodedDiffraction(masks)
    y = rng.permuted(abs(A @ gaussian(rng, (16, 16), True)).reshape(3, -1), axis=1)
    pair = sg.as_operator((A.forward, A.adjoint), in_shape=(16, 16))
    result = quietly(pair, y.reshape(masks.shape), method=BRIEFLY)
    assert "which a wrong answer could reach" in result.message


@pytest.mark.parametrize("gain, blur", [(0.01, 0), (0, 0.05)])
def test_small_faults_of_calibration_cost_no_success(gain, blur):
    rng = np.random.default_rng(0)
    masks, x = quarter_masks(rng, 2, (48, 48)), sparse_signal(rng, (48, 48), 70, "nonnegative")
    y = abs(sg.CodedDiffraction(masks) @ x) ** 2 * (1 + gain * np.array([-1, 1]))[:, None, None]
    A = sg.CodedDiffraction(masks * np.exp(1j * blur * rng.standard_normal(masks.shape)))
    result = sg.solve(A, y, signal="nonnegative", measured="intensity")
    assert error(result, x) < 0.02
    assert result.iterations < 100


def test_frames_that_are_centred_untold_are_noticed():
    A, x, _ = image_problem(0, (32, 32), 2, 40, "nonnegative")
    result = quietly(A, np.fft.fftshift(abs(A @ x), axes=(1, 2)), method=BRIEFLY)
    assert not result.success
    assert "`centered`" in result.message


def test_an_entry_that_lights_readings_of_its_own_is_missed():
    A, x, told = sparse_matrix(np.random.default_rng(0))
    x = np.where(x > 0, 0.3, 0)
    x[np.flatnonzero(x)[:8]] = 1
    assert quietly(A, A @ x, 8, **told, x0=np.floor(x)).status == "underfit"


@pytest.mark.parametrize("seed", [1, 2])  # where the fit has the signs of most readings right
def test_a_tail_under_a_mean_is_not_taken_for_noise(seed):
    A, x, _ = dense_problem(seed, 600, 600, 3, "0/1")
    x = x + 0.4 * np.linalg.norm(x) * gaussian(np.random.default_rng(1), 600) / np.sqrt(600)
    assert quietly(A, abs(A @ x), method=BRIEFLY).status == "underfit"


def test_the_message_gives_the_residual_over_all_readings():
    A, x, y = dense_problem(0, 400, 200, 5)
    hot = with_hot_pixels(np.random.default_rng(0), y)
    result = sg.solve(A, hot)
    whole = float(
        re.search(r"outliers: 20; with them the residual is ([\d.]+)\.", result.message)[1]
    )
    assert whole == pytest.approx(np.linalg.norm(hot - y) / np.linalg.norm(hot), abs=0.01)
    assert error(result, x) < 1e-6


def test_a_dense_fit_does_not_hide_a_dark_level():
    H = sg.Propagation((24, 24), wavelength=0.5, pixel=1, distance=[25, 50])
    y = abs(2 + H @ sparse_signal(np.random.default_rng(0), (24, 24), 10)) ** 2 + 1.2
    result = quietly(H, y, offset=2.0, signal="real", measured="intensity", method=BRIEFLY)
    assert not result.success
    assert 'dark="fit"' in result.message


def test_a_twin_is_sought_within_the_support():
    A, x, y = image_problem(0, (16, 16), 2, 2, "real")
    support = (x != 0) | (np.random.default_rng(0).random(x.shape) < 0.5)
    assert quietly(A, y, 2, signal="real", x0=x, support=support).status == "ambiguous"


def test_a_sign_that_only_clipped_readings_would_settle_is_not_claimed():
    setup, y, told, x, *_ = trials.draw("sparse matrix", 3000440)
    result = quietly(setup.A, y, **told, method=sg.Auto(restarts=20))
    np.testing.assert_allclose(abs(result.x), abs(x), atol=1e-6)
    assert result.status == "ambiguous"


@pytest.mark.parametrize("k", [6, None])
def test_a_few_local_columns_among_generic_ones_are_not_taken_for_outliers(k):
    rng = np.random.default_rng(0)
    local = np.kron(np.eye(30), np.ones((10, 1))) * gaussian(rng, (300, 1)) * np.sqrt(30)
    A, x = np.c_[gaussian(rng, (300, 400)), local], np.r_[sparse_signal(rng, 400, 5), np.eye(30)[7]]
    result = sg.solve(A, abs(A @ x), k)
    assert error(result, x) < 1e-6
    assert "outliers" not in result.message


def test_an_entry_that_clips_all_its_own_readings_is_unobserved(place):
    rng = np.random.default_rng(0)
    A, x = 1.0 * (rng.random((900, 256)) < 0.03), sparse_signal(rng, 256, 10, "nonnegative")
    x[x.argmax()] = 20
    told = {"signal": "nonnegative", "detector": sg.Detector(saturation=15), "method": BRIEFLY}
    assert quietly(place(A), place(np.minimum(A @ x, 15)), **told).status == "unobserved"


def test_a_correction_that_wins_only_by_its_rivals_still_refutes_a_success():
    assert not trials.trial("banded, as an operator", 6000454, 20).claimed


def test_entries_that_only_invalid_readings_see_are_unobserved(place):
    A, x = unlinked_parts(np.random.default_rng(0))
    A, x, valid = A[:80, :20], x[:20], np.arange(80) < [[40], [79]]
    Y = np.tile(abs(A @ x), (2, 1))
    result = quietly(place(A), place(Y), valid=place(valid), method=BRIEFLY)
    assert list(result.status) == ["unobserved", "ambiguous"]
    assert "50.0% of the signal's entries" in result.message[0]


def test_empty_columns_outside_the_support_do_not_lower_the_rank():
    A, x, y = dense_problem(0, 600, 200, 30)
    result = sg.solve(np.c_[A, 0 * A], y, 30, support=np.arange(400) < 200)
    assert error(result, np.r_[x, 0 * x]) < 1e-6


def test_one_noisy_entry_is_its_own_conjugate():
    A, x = gaussian(rng := np.random.default_rng(0), (200, 50)), 1j * np.eye(50)[3]
    y = abs(A @ x) * (1 + 0.01 * rng.standard_normal(200))
    assert error(sg.solve(A, y, 1, signal="complex"), x) < 0.01


def test_channels_that_share_no_reading_have_a_free_phase():
    masks = kinds.phases(rng := np.random.default_rng(0), (4, 2, 256))
    A = sg.as_operator(
        (
            lambda x: np.fft.fft(masks * x, norm="ortho"),
            lambda u: (masks.conj() * np.fft.ifft(u, norm="ortho")).sum(axis=0),
        ),
        in_shape=(2, 256),
    )
    x = sparse_signal(rng, (2, 256), 24, "complex")
    assert quietly(A, abs(A @ x), x0=x).status == "ambiguous"


def test_real_kernels_applied_by_ffts_cannot_tell_a_conjugate():
    H = np.fft.fft(gaussian(rng := np.random.default_rng(0), (3, 128)))
    A = sg.as_operator(
        (
            lambda x: np.fft.ifft(H * np.fft.fft(x)),
            lambda u: np.fft.ifft(H.conj() * np.fft.fft(u)).sum(axis=0),
        ),
        in_shape=128,
    )
    x = sparse_signal(rng, 128, 20, "complex")
    assert quietly(A, abs(A @ x), x0=x).status == "ambiguous"


@pytest.mark.parametrize("seed", [1, 5, 7])
def test_answers_that_differ_in_a_faint_entry_under_heavy_noise_are_one(seed):
    rng, x = np.random.default_rng(seed), np.zeros(500)
    A = rng.standard_normal((200, 500))
    x[rng.choice(500, 8, replace=False)] = rng.standard_normal(8)
    y = abs(A @ x)
    assert error(sg.solve(A, y + 0.3 * np.sqrt(np.mean(y**2)) * gaussian(rng, 200), 8), x) < 0.25


def test_reweighting_keeps_a_rival_that_the_search_found(monkeypatch):
    A, x, _ = dense_problem(0, 300, 100, 5)
    A = A * np.exp(0.6 * gaussian(rng := np.random.default_rng(0), (300, 1)))
    y = abs(A @ x) + 0.1 * gaussian(rng, 300)
    assert sg.solve(A, y, 5).success
    confirm, restate, restated = MultiStart.confirm, Incumbent.restate, []

    def with_a_rival(search, *arguments):
        confirm(search, *arguments)
        search.incumbents[0].note(has_twin=True)

    monkeypatch.setattr(MultiStart, "confirm", with_a_rival)
    monkeypatch.setattr(Incumbent, "restate", lambda *given: restated.append(restate(*given)))
    assert quietly(A, y, 5).status == "ambiguous"
    assert restated


@pytest.mark.parametrize("seed", [32, 50, 81, 403, 481, 521])
def test_close_atoms_are_found_although_the_first_pick_lies_between_them(seed):
    A, x, _ = dictionary(np.random.default_rng(seed))
    assert error(sg.solve(A, abs(A @ x)), x) < 1e-5


def test_a_dictionary_in_single_precision():
    A, x, _ = dictionary(np.random.default_rng(0))
    assert error(sg.solve(A.astype(np.complex64), abs(A @ x).astype(np.float32)), x) < 1e-3


def test_a_loose_fit_whose_residual_bends_is_not_the_end_of_the_search():
    setup, y, told, x, explained, _ = trials.draw("0/1", 4001767)
    assert error(sg.solve(setup.A, y, **told), x) < 2 * explained


@pytest.mark.parametrize("seed", [7006, 7021])
def test_a_misplaced_copy_that_is_spread_over_many_entries_is_not_claimed(seed):
    rng, x = np.random.default_rng(seed), np.zeros(256)
    A = np.vstack([scipy.linalg.hadamard(256) * rng.choice([-1.0, 1.0], 256) for _ in range(2)])
    x[rng.choice(256, 8, replace=False)] = rng.standard_normal(8)
    result = quietly(A, abs(A @ x))
    assert not result.success or error(result, x) < 1e-6


@pytest.mark.parametrize(("k", "flat"), [(1, False), (3, False), (3, True), (14, True)])
def test_a_twin_is_found_among_the_places_that_a_sample_of_rows_suggests(place, k, flat):
    rng = np.random.default_rng(k)
    A, x = rng.choice([-1.0, 1.0], (400, 300)), np.zeros(300)
    x[:k] = np.r_[1, rng.uniform(0.1, 0.3, k - 1)]
    A = A if flat else A * abs(gaussian(rng, A.shape))
    assert quietly(place(A), place(abs(A @ x)), k, x0=place(x)).success
    A[:, 200 : 200 + k] = A[:, :k] * rng.choice([-1, 1], (400, 1))
    assert quietly(place(A), place(abs(A @ x)), k, x0=place(x)).status == "ambiguous"


def test_only_a_shortlist_of_places_is_tried_on_the_whole_matrix(monkeypatch):
    rng, rows, adjoint = np.random.default_rng(0), [], MatrixModel.adjoint
    monkeypatch.setattr(
        MatrixModel, "adjoint", lambda self, u: rows.append(len(u)) or adjoint(self, u)
    )
    A, x = rng.choice([-1.0, 1.0], (400, 600)), sparse_signal(rng, 600, 5)
    assert sg.solve(A, abs(A @ x), 5, x0=x).success
    assert sum(rows) < 60
