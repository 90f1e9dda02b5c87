"""`Result.predict`."""

import dataclasses
import pickle

import dask.array as da
import numpy as np
import pytest

import sparta_gpu as sg
from bench import cameras, patterns, problems, scenes
from helpers import dots, moving_dots
from sparta_gpu.arrays.backend import to_host

OPTICS = scenes.CELLS | {"distance": 40}


def miss(predicted, y):
    """Relative to the contrast of y."""
    return np.linalg.norm(to_host(predicted) - y) / np.linalg.norm(y - y.mean())


@pytest.mark.parametrize("measured, power", [("amplitude", 1), ("intensity", 2)])
def test_readings_that_were_not_valid_are_predicted(place, measured, power):
    A, x, _ = problems.dense_problem(0, 120, 40, 3, "complex")
    y = np.abs(np.array([x, 2 * x]) @ A.T + 0.5) ** power
    valid = np.arange(120) % 5 > 0
    result = sg.solve(place(A), place(y * valid), 3, measured=measured, offset=0.5, valid=valid)
    assert type(result.predict()) is type(result.x)
    assert miss(result.predict(), y) < 1e-5


def test_the_shape_is_that_of_the_readings_given():
    A, _, y = problems.dense_problem(0, 120, 40, 3)
    assert sg.solve(A, y[:, None], 3).predict().shape == (120, 1)
    assert sg.solve(A, np.zeros((0, 120)), 3).predict().shape == (0, 120)


@pytest.mark.parametrize("levels", [("fit", "fit"), ([0.01, 0.02], [1, 2])])
def test_the_detector_is_included(levels):
    _, A, _, y = cameras.stars(0, 32)
    y = np.minimum(y * [[[1]], [[2]]] + [[[0.01]], [[0.02]]], level := 3 * y.mean() + 0.02)
    result = sg.solve(A, y, measured="intensity", detector=sg.Detector(*levels, level))
    assert miss(result.predict(), y) < 1e-3


def test_a_far_field_pattern_keeps_its_centre():
    counts, valid, _ = patterns.cluster(1, (48, 48))
    counts, valid = (np.roll(v, (21, 26), (0, 1)) for v in (counts, valid))
    result = sg.diffraction(counts, valid=valid, signal="nonnegative")
    assert miss(result.predict()[valid], counts[valid]) < 0.02


@pytest.mark.slow
def test_a_hologram_has_its_light_and_the_objects_beyond_the_frame(place):
    frame, _ = scenes.cells(0, 128, 8)
    valid = np.ones(frame.shape, bool)
    valid[:6, 40:80] = False
    result = sg.hologram(
        place(frame * valid + 50),
        **scenes.CELLS,
        distance=400,
        valid=valid,
        detector=sg.Detector(dark=50),
    )
    predicted = to_host(result.predict()) - 50
    assert np.mean((predicted - frame) ** 2) < 2 * frame.mean()  # twice the photon noise
    assert miss(predicted[~valid], frame[~valid]) < 0.5


def test_a_movie_has_its_background_also_on_dask():
    movie = moving_dots()[0]
    told = {"background": "median", "k": 9, "valid": np.eye(48, 57) == 0}
    result = sg.hologram(movie, **OPTICS, **told)
    assert miss(result.predict()[:, told["valid"]], movie[:, told["valid"]]) < 0.1
    assert np.isfinite(result.predict()).all()
    lazy = sg.hologram(da.from_array(movie, (3, -1, -1)), **OPTICS, **told)
    np.testing.assert_allclose(lazy.compute().predict(), result.predict(), rtol=1e-3)


def test_a_lazy_solve():
    A, _, y = problems.dense_problem(0, 120, 40, 3)
    y = np.array([y, 2 * y, 3 * y])
    assert miss(sg.solve(A, da.from_array(y, 2), 3).predict(), y) < 1e-6


def test_a_stored_result_says_why_it_cannot(tmp_path):
    result = sg.hologram(dots(40)[0], **OPTICS, k=27)
    assert type(result) is sg.Result and len(vars(result)) == len(dataclasses.fields(result))
    sg.save_result(result, tmp_path / "x.npz")
    for stored in (pickle.loads(pickle.dumps(result)), sg.load_result(tmp_path / "x.npz")):
        with pytest.raises(ValueError, match="no longer has its operator"):
            stored.predict()
