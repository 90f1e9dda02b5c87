"""`sequence=True`."""

import dask.array as da
import numpy as np
import pytest

import sparta_gpu as sg
from bench import cameras, scenes
from bench.problems import sparse_signal
from helpers import dots, quietly
from sparta_gpu.arrays.backend import to_host

A, X, Y = cameras.drifting(0, 12)
BRIEFLY = {"measured": "intensity", "method": sg.Auto(restarts=0), "sequence": True}


def jumps(x):
    """The largest step from frame to frame, over that of the truth."""
    return (
        np.linalg.norm(np.diff(x, axis=0), axis=1).max()
        / np.linalg.norm(np.diff(X, axis=0), axis=1).max()
    )


def with_one_start(index):
    x0 = np.ones_like(X)
    x0[index] = 1j * X[index]
    return x0


@pytest.mark.parametrize("index", [0, 7, 11])
def test_one_recovered_frame_brings_all_the_others(index):
    x0 = with_one_start(index)
    assert quietly(A, Y, x0=x0, **BRIEFLY | {"sequence": False}).success.sum() == 1
    result = sg.solve(A, Y, x0=x0, max_memory=100_000, **BRIEFLY)
    assert sg.relative_error(result.x, X, ndim=1).max() < 1e-7
    assert jumps(result.x) < 1.01
    assert result.iterations.tolist() == [len(history) for history in result.history]


def test_bad_frames_are_passed_over_on_every_backend(place):
    y = Y[:6].copy()
    y[2], y[3] = np.nan, 0
    result = quietly(place(A), place(y), x0=place(with_one_start(0)[:6]), **BRIEFLY)
    assert result.success.tolist() == [True, True, False, True, True, True]
    np.testing.assert_allclose(to_host(result.x)[5], 1j * X[5], atol=0.2)


def test_the_phase_is_continuous_where_the_sum_is_not():
    rng = np.random.default_rng(0)
    B, x = rng.standard_normal((60, 20)), np.zeros((7, 20))
    x[:, 0], x[:, 1], x[:, 2] = 1, np.linspace(-0.9, -2, 7), 0.3
    result = sg.solve(B, abs(x @ B.T), sequence=True)
    np.testing.assert_allclose(result.x, x, atol=1e-7)
    lazy = sg.solve(B, da.from_array(abs(x @ B.T), 4), sequence=True).compute()
    np.testing.assert_allclose(lazy.x, np.vstack([x[:4], -x[4:]]), atol=1e-7)


def test_fourier_frames_keep_their_place():
    x = (
        sparse_signal(np.random.default_rng(0), (16, 16), 6, "equal")
        * np.linspace(1, 1.3, 3)[:, None, None]
    )
    F = sg.Fourier((16, 16))
    first, *rest = sg.solve(F, abs(F @ x), signal="real", sequence=True).x
    np.testing.assert_allclose(rest, [1.15 * first, 1.3 * first], atol=1e-6)


def test_a_callback_sees_each_frame_and_can_stop_them_all():
    seen = []
    result = quietly(
        A, Y, x0=X * 1.1, callback=lambda p: seen.append(p.signals[0]) or seen[-1] == 3, **BRIEFLY
    )
    assert sorted(set(seen)) == [0, 1, 2, 3]
    assert result.status[4:].tolist() == ["stopped"] * 8


@pytest.mark.slow
def test_a_movie_of_holograms_takes_fewer_iterations():
    frames, x = scenes.movie(0, 4, 96, 6)
    alone, chained = (sg.hologram(frames, **scenes.CELLS, sequence=s) for s in (False, True))
    assert chained.iterations[1:].sum() < 0.8 * alone.iterations[1:].sum()
    assert np.linalg.norm(chained.x - x) < 1.05 * np.linalg.norm(alone.x - x)
    assert np.ptp(chained.fitted["distance"]) == 0


def test_a_movie_that_leaves_its_focus_is_noticed():
    (frames, _), optics = dots([40, 70]), {"wavelength": 0.532, "pixel": 1, "sequence": True}
    np.testing.assert_allclose(
        sg.hologram(frames, **optics).fitted["distance"], [40, 70], rtol=0.03
    )
    with pytest.warns(sg.RecoveryWarning, match="Signal 1: .*out of focus"):
        sg.hologram(frames, **optics, distance=40)
