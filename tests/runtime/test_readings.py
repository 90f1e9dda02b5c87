"""Markers for detector gaps are set aside; noise and clipping are not."""

import dask.array as da
import numpy as np
import pytest

import sparta_gpu as sg
from bench import patterns
from helpers import batch_problem
from sparta_gpu.runtime.frames import Frames
from sparta_gpu.runtime.readings import holds_counts, set_gaps_aside

COUNTS = np.fft.fftshift(patterns.cluster(1, (48, 48))[0]).astype(np.int64)
GAPS = np.zeros(COUNTS.shape, bool)
GAPS[20:22] = GAPS[:, 30] = True


def gaps_in(y, saturation=None):
    frames, _ = set_gaps_aside(Frames(y.reshape(1, -1), None, None, None), y.shape, saturation)
    return np.zeros(y.shape, bool) if frames.valid is None else ~frames.valid.reshape(y.shape)


@pytest.mark.parametrize(
    "marker, dtype",
    [(-1, "i4"), (-2, "f8"), (2**32 - 1, "u4"), (2**32 - 1, "f4"), (65535, "u2"), (-32768, "i2")],
)
def test_gaps(marker, dtype):
    y = np.where(GAPS, marker, np.minimum(COUNTS, 30_000)).astype(dtype)
    np.testing.assert_array_equal(gaps_in(y), GAPS)


def test_bad_pixels_beside_gaps_and_gaps_among_noise_or_clipping():
    y, wanted = np.where(GAPS, -1, COUNTS), GAPS.copy()
    y[5, 7], y[26, 23], wanted[5, 7], wanted[26, 23] = -2, 2**32 - 1, True, True
    np.testing.assert_array_equal(gaps_in(y), wanted)
    noisy = np.round(COUNTS + np.random.default_rng(0).normal(0, 3, COUNTS.shape))
    np.testing.assert_array_equal(gaps_in(np.where(GAPS, -1, noisy)), GAPS)
    clipped = np.minimum(COUNTS * (200_000 / COUNTS.max()), 65535).round()
    np.testing.assert_array_equal(gaps_in(np.where(GAPS, 65535, clipped)), GAPS)
    assert not gaps_in(clipped).any()
    assert not gaps_in(np.where(COUNTS.max() == COUNTS, 65535, 1), saturation=65535).any()


@pytest.mark.parametrize("sigma", [0.3, 0.5, 0.7, 1, 3, 30])
@pytest.mark.parametrize("shape", [(48, 48), (2304,), (2, 24, 48)])
def test_negative_noise_is_kept(sigma, shape):
    noise = np.random.default_rng(0).normal(0, sigma, COUNTS.shape)
    y = np.round(COUNTS // 100 + noise).reshape(shape)
    assert y.min() < 0 and not gaps_in(y).any()


def test_solve_sets_gaps_aside_and_says_so(place):
    A, X, Y = batch_problem(2)
    y = np.round(1e4 * Y**2)
    y[1, 30:70] = -1
    for given in (place(y), da.from_array(y, (1, 120))):
        result = sg.solve(A, given, 3, measured="intensity").compute()
        assert sg.relative_error(result.x, 100 * X, ndim=1).max() < 1e-3
        assert ["gaps" in message for message in result.message] == [False, True]
    assert (y[1, 30:70] == -1).all()


def test_doubtful_markers_are_kept_and_named():
    A, _, Y = batch_problem(1)
    y = np.round(30 * Y[0] ** 2)
    y[y.argmin()] = -1
    result = sg.solve(A, y, 3, measured="intensity")
    np.testing.assert_array_equal(result.x, sg.solve(A, y.clip(0), 3, measured="intensity").x)
    assert "-1 or -2" in result.message and "`valid`" in result.message


def test_a_failure_with_an_inverted_mask_says_so():
    A, _, Y = batch_problem(2)
    good = np.arange(120) >= 6
    with pytest.warns(sg.RecoveryWarning):
        result = sg.solve(A, Y, 3, valid=np.stack([good, ~good]))
    assert ["Only 6 of the 120 readings" in text for text in result.message] == [False, True]


def test_which_floats_are_counts():
    assert holds_counts(np.array([0, 3, np.nan, 1e9], np.float32))
    for others in ([0, 3, 0.5], [0, 0], [1e9, 3.3e9]):
        assert not holds_counts(np.array(others, np.float32))
