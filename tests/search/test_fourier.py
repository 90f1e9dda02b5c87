"""Plain Fourier magnitudes. bench/fourier.py measures the same cases over more trials."""

import numpy as np
import pytest

import sparta_gpu as sg
from bench import fourier, patterns
from bench.patterns import COUNTS, error
from bench.problems import gaussian, sparse_signal
from helpers import quietly, single
from sparta_gpu.arrays.backend import to_host

BRIEFLY = sg.Auto(restarts=7)


@pytest.mark.parametrize("shape, oversample", [((7,), 2), ((4, 5), 1.5), ((3, 4, 2), 1)])
@pytest.mark.parametrize("centered", [False, True])
def test_the_operator_is_the_unitary_fft(place, shape, oversample, centered):
    A, x = (
        sg.Fourier(shape, oversample=oversample, centered=centered),
        gaussian(np.random.default_rng(0), shape),
    )
    wanted = np.fft.fftn(x, A.out_shape, range(x.ndim), norm="ortho")
    np.testing.assert_allclose(
        to_host(A @ place(x)), np.fft.fftshift(wanted) if centered else wanted, atol=1e-12
    )
    np.testing.assert_allclose(to_host(A.adjoint(A @ place(x))), x, atol=1e-12)


@pytest.mark.parametrize("is_complex", [False, True])
def test_align_undoes_a_shift_an_inversion_and_a_phase(place, is_complex):
    x = single(gaussian(np.random.default_rng(0), (5, 8), is_complex))
    for other in (x, x[::-1, ::-1].conj()):
        moved = place(np.roll(other, (2, 3), (0, 1)) * (1j if is_complex else -1))
        aligned = sg.align(moved, x)
        assert aligned.dtype == moved.dtype
        np.testing.assert_allclose(to_host(aligned), x, atol=1e-6)
    with pytest.raises(ValueError, match="shape"):
        sg.align(x, x.T)


@pytest.mark.parametrize("k", [18, 21])
def test_spikes_in_one_dimension(k):
    assert [fourier.spike_trial((seed, k, "cpu")) for seed in range(4)] == [(True, True)] * 4


@pytest.mark.parametrize("shape, oversample", [((24, 25), 1), ((12, 13), 2), ((8, 9, 7), 1)])
@pytest.mark.parametrize("signal, k", [("real", 9), ("nonnegative", None), ("complex", None)])
def test_scattered_points_come_back_exactly_and_centred(shape, oversample, signal, k):
    x = sparse_signal(np.random.default_rng(1), shape, 9, signal)
    x, A = x + np.sign(x), sg.Fourier(shape, oversample=oversample, centered=True)
    result = sg.solve(A, abs(A @ x), k, signal=signal)
    assert (result.status, result.k) == ("converged", 9)
    assert "cannot show a shift" in result.message
    assert error(result.x, x) < 1e-7
    if oversample == 1:
        mass = np.sum(abs(result.x.reshape(shape[0], -1)) ** 2, axis=1)
        turns = np.exp(2j * np.pi * (np.arange(shape[0]) - shape[0] // 2) / shape[0])
        assert abs(np.angle(mass @ turns)) <= np.pi / shape[0]


def test_a_noisy_batch_on_every_backend(place):
    rng, A = np.random.default_rng(0), sg.Fourier((16, 16))
    X = np.array([sparse_signal(rng, (16, 16), 8, "equal") for _ in range(2)])
    Y = single(abs(A @ X) + 0.005 * rng.standard_normal(X.shape))
    result = sg.solve(
        A, place(Y), 8, signal="real", valid=place(rng.random((16, 16)) < 0.95), method=BRIEFLY
    )
    assert result.x.dtype == place(Y).dtype
    assert max(map(error, to_host(result.x), X)) < 0.02


@pytest.mark.parametrize("k", [160, None])
def test_a_crystal(k):
    counts, valid, x = patterns.crystal(0, 20)
    result = sg.solve(sg.Fourier(x.shape), counts, k, valid=valid, **COUNTS)
    assert patterns.registered_error(result.x, x) < 0.3


def test_a_cluster_behind_a_beam_stop():
    assert fourier.cluster_trial((0, "cpu")) == (True, True)


@pytest.mark.parametrize("given", ["support", "k", "prior"])
def test_what_is_known_of_a_cluster_is_used(given):
    counts, valid, x = patterns.cluster(1, (48, 48))
    known = {
        "support": np.pad(np.ones((20, 20)), 14),
        "k": np.count_nonzero(x),
        "prior": sg.L1(0.5),
    }
    result = sg.solve(sg.Fourier(x.shape), counts, valid=valid, **COUNTS, **{given: known[given]})
    assert error(result.x, x) < 0.03
    assert given != "support" or not result.x[known["support"] == 0].any()


def test_a_dense_image_oversampled_twice(place):
    x, A = 1 + np.random.default_rng(0).random((6, 7)), sg.Fourier((6, 7), oversample=3)
    if place is not np.asarray:  # the search takes long where each operation is slow
        assert quietly(A, place(abs(A @ x)), signal="nonnegative", max_iter=1500).iterations <= 1500
    else:
        assert error(sg.solve(A, abs(A @ x), signal="nonnegative").x, x) < 1e-4


def test_one_dimensional_data_with_several_answers_are_ambiguous():
    A, x = sg.Fourier(18, oversample=2), np.zeros(18)
    x[[0, 1, 4, 10, 12, 17]] = 1  # Bloom's pair: 0, 1, 8, 11, 13, 17 has the same differences
    assert quietly(A, abs(A @ x), 6, signal="real").status == "ambiguous"
    dense = gaussian(np.random.default_rng(0), 18)
    for k in (18, None):
        assert quietly(A, abs(A @ dense), k, signal="real").status == "ambiguous"


def test_a_flat_mask_is_ambiguous_only_once_it_is_solved():
    x = sparse_signal(np.random.default_rng(0), (12, 12), 6, "nonnegative")
    A = sg.CodedDiffraction(np.array([2, 1j])[:, None, None] * np.ones((12, 12)))
    y = abs(A @ x)
    shuffled = np.random.default_rng(0).permuted(y, axis=2)
    result = quietly(A, np.array([y, shuffled]), 6, signal="nonnegative", method=BRIEFLY)
    assert result.status.tolist() == ["ambiguous", "poor_fit"]
    assert error(result.x[0], x) < 1e-7


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_shuffled_patterns_never_succeed(seed):
    assert fourier.shuffled_trial((seed, "cpu")) == (False, False)


@pytest.mark.parametrize("max_iter", [0, 1, 45, 700])
def test_a_run_cut_short_gives_its_best_and_no_success(max_iter):
    counts, valid, x = patterns.cluster(0, (48, 48))
    result = quietly(sg.Fourier(x.shape), counts, valid=valid, max_iter=max_iter, **COUNTS)
    assert (result.status, result.iterations <= max_iter) == ("max_iter", True)
    assert result.residual < (0.5 if max_iter > 1 else 1.01)


def test_a_callback_a_progress_bar_and_a_start(capsys):
    A, y, x = patterns.spikes(0, 21)
    seen = []
    result = quietly(
        A, y, 21, signal="real", progress=True, callback=lambda p: seen.append(p) or len(seen) == 5
    )
    assert (result.status, seen[-1].iteration, seen[-1].x.shape) == (
        "stopped",
        result.iterations,
        (64,),
    )
    assert "steps" in capsys.readouterr().err
    np.testing.assert_allclose(
        sg.solve(A, y, 21, signal="real", x0=1.02 * x, method=sg.Auto(restarts=0)).x, x, atol=1e-6
    )


def test_a_published_method_claims_no_near_miss():
    A, y, _ = patterns.spikes(0, 18)
    assert quietly(A, y, 18, signal="real", method="sparta").status == "poor_fit"


@pytest.mark.parametrize("seed", range(2))
def test_several_answers_are_found_without_k_and_in_a_long_signal(seed):
    block, A = (
        np.pad(np.random.default_rng(0).uniform(0.5, 2, 12), (10, 42)),
        sg.Fourier(64, oversample=2),
    )
    assert quietly(A, abs(A @ block), signal="real", seed=seed).status == "ambiguous"
    x, A = np.zeros(2048), sg.Fourier(2048, oversample=2)
    x[[0, 1, 4, 10, 12, 17]] = 1
    assert quietly(A, abs(A @ x), 6, signal="nonnegative", seed=seed).status == "ambiguous"


def test_too_small_a_k_is_no_success_and_a_single_point_is_one():
    x, A = sparse_signal(np.random.default_rng(0), (48, 48), 20, "equal") ** 2, sg.Fourier((48, 48))
    assert not quietly(A, abs(A @ x), 14, signal="nonnegative", method=BRIEFLY).success
    assert sg.solve(A, np.ones((48, 48)), 1, signal="nonnegative").x.max() == pytest.approx(48)


def test_a_start_fixes_the_place_of_a_noisy_answer():
    rng, A = np.random.default_rng(0), sg.CodedDiffraction(np.ones((1, 16, 16)), oversample=2)
    x = sparse_signal(rng, (16, 16), 5, "equal")
    result = quietly(A, abs(A @ x) + 1e-4 * rng.standard_normal((32, 32)), 5, signal="real", x0=x)
    np.testing.assert_allclose(result.x, x, atol=0.01)
