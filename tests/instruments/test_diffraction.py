"""`sg.diffraction`."""

import dask.array as da
import numpy as np
import pytest

import sparta_gpu as sg
from bench import patterns
from bench.problems import sparse_signal
from sparta_gpu import cli
from sparta_gpu.arrays.backend import to_host

POINTS = {"k": 5, "signal": "nonnegative"}


def points(count, shape=(12, 13), center=(5, 8), oversample=1):
    rng, axes = np.random.default_rng(0), tuple(range(-len(shape), 0))
    X = np.array([sparse_signal(rng, shape, 5, "nonnegative") for _ in range(count)])
    X += X > 0
    return X, np.roll(abs(sg.Fourier(shape, oversample=oversample) @ X), center, axes)


@pytest.mark.slow
def test_a_batch_with_zero_frequency_anywhere(place):
    X, Y = points(2)
    given = place(Y.copy())
    result = sg.diffraction(given, **POINTS)
    assert (result.settings["center"], type(result.x)) == ([5, 8], type(given))
    assert max(map(patterns.error, to_host(result.x), X)) < 1e-6
    np.testing.assert_array_equal(to_host(given), Y)


def test_the_call_and_the_command_give_the_same_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts, valid, x = patterns.cluster(1, (48, 48))
    counts, valid = (np.roll(a, (27, 22), (0, 1)) for a in (counts * valid, valid))
    np.savez("in.npz", counts=counts, valid=valid)
    line = "diffraction in.npz:counts --valid in.npz:valid --signal nonnegative -o out.npz"
    assert cli.main(line.split()) == 0
    result = sg.diffraction(np.ma.array(counts, mask=~valid), signal="nonnegative")
    stored = sg.load_result("out.npz")
    assert (stored.settings, stored.iterations) == (result.settings, result.iterations)
    np.testing.assert_array_equal(stored.x, result.x)
    assert result.settings["measured"] == "intensity"
    assert patterns.error(result.x, x) < 0.03


@pytest.mark.parametrize("given", [{"center": (1, 2, 3)}, {"ndim": 3}])
def test_an_oversampled_volume(given):
    (x,), (y,) = points(1, (5, 6, 4), (1, 2, 3), 2)
    assert patterns.error(sg.diffraction(y, oversample=2, **POINTS, **given).x, x) < 1e-6


def test_a_dask_array_and_an_empty_batch():
    X, Y = points(3)
    result = sg.diffraction(da.from_array(Y, (2, 12, 13)), **POINTS).compute()
    assert max(map(patterns.error, result.x, X)) < 1e-6
    assert sg.diffraction(Y[:0]).x.shape == (0, 12, 13)


def test_a_centre_between_pixels_is_named_and_the_warning_points_at_the_caller():
    (x,), _ = points(1)
    y = abs(sg.Fourier(x.shape) @ (x * np.exp(1j * np.pi * np.arange(13) / 13)))
    with pytest.warns(sg.RecoveryWarning, match="between pixels") as caught:
        sg.diffraction(y, **POINTS, max_iter=100)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"center": (3, 13)}, "not a pixel"),
        ({"center": (1.5, 2)}, "center must be a whole number"),
        ({"ndim": 3}, "3 axes"),
        ({"oversample": 5}, "does not divide"),
        ({"offset": 1}, "diffraction takes no 'offset'"),
        ({"measured": "counts"}, "measured must be"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        sg.diffraction(points(1)[1][0], **options)
