"""A camera that blurs."""

import numpy as np
import pytest
from scipy import ndimage

import sparta_gpu as sg
from bench import cameras
from helpers import quietly
from sparta_gpu.arrays.backend import to_host

STARS = {"measured": "intensity", "signal": "nonnegative"}


def blurred(y, width, mode="wrap"):
    return ndimage.gaussian_filter(y, width, mode=mode, axes=(-2, -1))


@pytest.mark.parametrize("width", [0.4, 0.7, 1.0])
@pytest.mark.parametrize("told", [False, True])
def test_a_blur_is_undone_whether_given_or_fitted(width, told):
    _, A, x, y = cameras.stars(1)
    camera, y = sg.Detector(blur=width if told else "fit"), blurred(y, width)
    result = sg.solve(A, y, detector=camera, **STARS)
    assert result.success and sg.relative_error(result.x, x) < 1e-4
    assert sg.relative_error(result.predict(), y) < 1e-4
    assert told or result.fitted["blur"] == pytest.approx(width, abs=0.005)


@pytest.mark.slow
def test_a_wide_blur_of_clean_frames_is_mostly_undone_at_the_first_try():
    settings = {"detector": sg.Detector(blur="fit"), "measured": "intensity", "max_iter": 300}
    scenes = (cameras.stars(seed)[1:] for seed in range(8))
    errors = [
        sg.relative_error(quietly(A, blurred(y, 0.85), **settings).x, x) for A, x, y in scenes
    ]
    assert np.count_nonzero(np.less(errors, 1e-4)) >= 6


def test_a_fitted_kernel_need_not_be_gaussian():
    (_, A, x, y), taps = cameras.stars(2), np.array([0.05, 0.05, 0.15, 0.5, 0.15, 0.05, 0.05])
    y = ndimage.convolve1d(ndimage.convolve1d(y, taps, 1, mode="wrap"), taps, 2, mode="wrap")
    result = sg.solve(A, y, detector=sg.Detector(blur="fit"), **STARS)
    assert result.success and sg.relative_error(result.x, x) < 1e-5
    np.testing.assert_allclose(result.fitted["blur_kernel"], np.pad(taps, 13), atol=1e-5)


def test_each_signal_of_a_batch_has_its_own_blur(place):
    _, A, x, y = cameras.stars(3, side=32)
    y = np.sqrt([blurred(y, 0.4), blurred(y, 0.7)])
    result = sg.solve(A, place(y), signal="nonnegative", detector=sg.Detector(blur="fit"))
    np.testing.assert_allclose(result.fitted["blur"], [0.4, 0.7], atol=0.01)
    assert sg.relative_error(to_host(result.x), np.stack([x, x])) < 1e-4


def test_it_works_beside_the_other_effects():
    rng, A, x, y = cameras.stars(4)
    scale, exposure = 300 / y.mean(), np.array([0.8, 1.2])[:, None, None]
    counts = np.minimum(rng.poisson(exposure * scale * blurred(y, 0.6) + 50), 900)
    camera = sg.Detector("fit", "fit", 900, True, "fit")
    result = sg.solve(A, counts, detector=camera, valid=rng.random(y.shape) > 0.02, **STARS)
    assert result.success and sg.relative_error(result.x, x * scale**0.5) < 0.06
    assert result.fitted["blur"] == pytest.approx(0.6, abs=0.04)
    np.testing.assert_allclose(result.fitted["exposure"], [0.8, 1.2], atol=0.03)


def test_sharp_frames_are_left_sharp():
    _, A, x, y = cameras.stars(5)
    result = sg.solve(A, y, detector=sg.Detector(blur="fit"), **STARS)
    assert sg.relative_error(result.x, x) < 1e-6 and result.fitted["blur"] < 0.25


def test_a_given_blur_sharpens_a_hologram():
    rng, optics = np.random.default_rng(0), {"wavelength": 0.5, "pixel": 1.0, "distance": 60}
    places = np.indices((96, 96)) - rng.uniform(20, 76, (6, 2, 1, 1))
    x = -0.6 * (np.linalg.norm(places, axis=1) < 2.5).any(axis=0)
    frame = blurred(np.abs(1 + sg.Propagation(x.shape, **optics) @ x) ** 2, 0.9, "reflect")
    frame += 0.003 * rng.standard_normal(x.shape)
    plain, told = (sg.hologram(frame, **optics, detector=sg.Detector(blur=b)) for b in (None, 0.9))
    assert sg.relative_error(told.x, x) < 0.7 * sg.relative_error(plain.x, x)


@pytest.mark.slow
def test_shuffled_frames_are_not_claimed():
    rng, A, _, y = cameras.stars(6, side=32)
    camera, y = sg.Detector(blur="fit"), blurred(rng.permuted(y, axis=-1), 1)
    with pytest.warns(sg.RecoveryWarning):
        sg.solve(A, y, detector=camera, method=sg.Auto(restarts=1), **STARS)


def test_a_detector_without_it_reads_as_in_earlier_releases():
    assert (
        repr(sg.Detector(1)) == "Detector(dark=1.0, exposure=None, saturation=None, photons=False)"
    )
    assert repr(sg.Detector(blur="fit")).endswith("photons=False, blur='fit')")


@pytest.mark.parametrize("blur, words", [("fitted", "fit"), (-1, "positive"), (1, "images")])
def test_bad_settings_are_named(blur, words):
    with pytest.raises(ValueError, match=words):
        sg.solve(np.eye(4), np.ones(4), detector=sg.Detector(blur=blur))


def test_an_empty_batch_predicts_nothing():
    _, A, _, y = cameras.stars(3, side=32)
    result = sg.solve(A, y[None][:0], detector=sg.Detector(blur="fit"), **STARS)
    assert result.predict().shape == (0, *y.shape)
