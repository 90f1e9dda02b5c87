"""`sg.hologram`. bench/holograms.py measures the same cases at full size."""

import re

import dask.array as da
import numpy as np
import pytest

import sparta_gpu as sg
from bench import scenes
from helpers import dots
from sparta_gpu.arrays.backend import to_host

FRAME, X = scenes.cells(0, 128, 8)
OPTICS, DISTANCE = scenes.CELLS, scenes.CELLS_DISTANCE


def miss(estimate, truth=X):
    return np.linalg.norm(to_host(estimate) - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("name", ["BEADS", "SPHERE"])
@pytest.mark.slow
def test_measured_frames_out_of_focus(data, name, factor):
    frame, distance = getattr(scenes, name.lower())(), getattr(scenes, f"{name}_DISTANCE")
    with pytest.warns(sg.RecoveryWarning, match="out of focus") as caught:
        sg.hologram(frame, **getattr(scenes, name), distance=factor * distance, max_iter=1)
    better = float(str(caught[0].message).split("sharpest at ")[1].split(";")[0])
    assert better == pytest.approx(distance, rel=0.1)


@pytest.mark.parametrize("distance", [DISTANCE, None, (300, 420)])
@pytest.mark.slow
def test_cells_under_uneven_light(distance):
    before = FRAME.copy()
    result = sg.hologram(FRAME, **OPTICS, distance=distance)
    assert (result.x.shape, result.x.dtype) == (FRAME.shape, np.complex64)
    assert miss(result.x) < 0.25
    assert result.fitted.get("distance", DISTANCE) == pytest.approx(DISTANCE, rel=0.02)
    assert ("distance" in result.fitted) == (distance != DISTANCE)
    np.testing.assert_array_equal(FRAME, before)


@pytest.mark.parametrize(
    "change, text",
    [
        ({"distance": 200}, "sharpest at (39|40)"),
        ({"distance": (600, 900)}, "sharpest at (39|40)"),
        ({"depths": [100, 150]}, "depths of 100 to 150"),
        ({"distance": 400e-6}, "units"),
        ({"distance": 400e3}, "units"),
        ({"distance": 400, "wavelength": 532e-9}, "units"),
        ({"distance": 400, "wavelength": 532}, "units"),
        ({"distance": 400, "pixel": 1e-6}, "units"),
    ],
)
@pytest.mark.slow
def test_a_wrong_length_is_no_success(change, text):
    with pytest.warns(sg.RecoveryWarning, match=text):
        assert sg.hologram(FRAME, **OPTICS | change, max_iter=2).status == "out_of_focus"


def test_frames_without_an_object_are_no_success():
    rng = np.random.default_rng(0)
    frames = np.array(
        [rng.poisson(1000, (64, 64)), rng.permuted(FRAME[:64, :64].ravel()).reshape(64, 64)]
    )
    for distance in (None, 100):
        with pytest.warns(sg.RecoveryWarning, match="2 of 2"):
            sg.hologram(frames, **OPTICS, distance=distance)


@pytest.mark.slow
def test_each_frame_of_a_movie_has_its_own_focus():
    frames, x = dots([40, 70, 70])
    frames = frames.astype(float)
    frames[2, 0, 0] = np.nan
    with pytest.warns(sg.RecoveryWarning, match="1 of 3"):
        results = (
            sg.hologram(frames, **OPTICS),
            sg.hologram(da.from_array(frames, 2), **OPTICS).compute(),
        )
    for result in results:
        np.testing.assert_allclose(result.fitted["distance"], [40, 70, np.nan], rtol=0.03)
        assert max(miss(estimate, x) for estimate in result.x[:2]) < 0.2


def test_two_distances_a_mask_a_support_and_a_callback(place):
    frames, x = dots([40, 70])
    valid, seen = np.ones(x.shape, bool), []
    valid[5:9] = frames[:, 5:9] = 0
    support = np.broadcast_to(np.arange(57) < 50, x.shape)
    options = {"valid": place(valid), "support": support, "callback": seen.append}
    result = sg.hologram(place(frames), **OPTICS, distance=[40, 70], **options)
    assert type(result.x) is type(place(x))
    assert miss(result.x, x) < 0.1
    assert seen[0].x.shape == x.shape
    assert not to_host(result.x)[:, 50:].any()


def test_a_frame_less_its_mean():
    x = np.zeros((64, 64))
    x[20:44, 30:40] = -1
    frame = abs(1 + sg.Propagation(x.shape, **OPTICS, distance=30) @ x) ** 2
    frame = np.random.default_rng(0).poisson(300 * frame)
    result = sg.hologram(frame - np.median(frame), **OPTICS, distance=30)
    assert "mean had been removed" in result.message
    assert miss(result.x, sg.hologram(frame, **OPTICS, distance=30).x) < 0.2


def test_particles_in_their_planes():
    optics = scenes.PARTICLES | {"depths": [300, 450, 600, 750]}
    frame, places = scenes.particles(0, 96, 10, optics)
    result = sg.hologram(frame, **optics)
    assert result.x.shape == (4, 96, 96)
    assert scenes.located(result.x, places) == (1, 0)


def test_with_k_it_is_top_k_on_the_frame_over_its_median():
    frame, _ = dots(40)
    H = sg.Propagation(frame.shape, **OPTICS, distance=40)
    wanted = sg.solve(H, frame / np.median(frame), 27, offset=1, measured="intensity")
    np.testing.assert_allclose(
        sg.hologram(frame, **OPTICS, distance=40, k=27).x, wanted.x, atol=1e-9
    )


@pytest.mark.parametrize(
    "change, text",
    [
        ({"distance": 5, "depths": [5]}, "not both"),
        ({"distance": (9, 5)}, "pass a list"),
        ({"distance": [4, 5, 6]}, "shape"),
        ({"distance": "far"}, "distance"),
        ({"depths": [5, 5]}, "differ"),
        ({"wavelength": 532}, "units"),
        ({"signal": "phase", "k": 5}, "prior of its own"),
        ({"signal": "phase", "distance": 0}, "above zero"),
        ({"pixel": -1}, "pixel"),
        ({"measured": "amplitude"}, "takes no 'measured'"),
    ],
)
def test_bad_arguments(change, text):
    with pytest.raises((ValueError, TypeError), match=text):
        sg.hologram(FRAME, **OPTICS | change)


def discs(count, radius, value, photons, distance=400):
    """A frame at a pixel of 2.2, its x, and the optics."""
    rng, x, optics = np.random.default_rng(1), np.zeros((96, 96), complex), OPTICS | {"pixel": 2.2}
    for row, column in rng.uniform(20, 76, (count, 2)):
        x[np.hypot(*(np.indices(x.shape) - [[[row]], [[column]]])) < radius] = value
    wave = 1 + sg.Propagation(x.shape, **optics, distance=distance, margin=48) @ np.pad(x, 48)
    return rng.poisson(photons * abs(wave) ** 2), x, optics


@pytest.mark.parametrize("photons", [500, 50_000])
def test_broad_phase_objects_keep_their_whole_phase(photons):
    frame, x, optics = discs(2, 8, np.exp(1j) - 1, photons)
    assert miss(sg.hologram(frame, **optics, distance=400).x, x) < 0.1


def test_a_dim_frame_is_still_a_success():
    frame, x, optics = discs(5, 3, -0.8, 100)
    assert miss(sg.hologram(frame, **optics, distance=400).x, x) < 0.2


def test_defects_do_not_mislead_the_focus():
    frame, x, optics = discs(5, 3, -0.8, 5000)
    frame[:, 50], frame[20, 70] = 0, 65_000
    valid = np.random.default_rng(0).random(frame.shape) < 0.9
    result = sg.hologram(frame * valid, **optics, valid=valid)
    assert result.fitted["distance"] == pytest.approx(400, rel=0.02)
    assert miss(result.x, x) < 0.15


def test_a_distance_that_is_a_little_off_is_remarked_on_and_one_further_off_fails():
    frame, _, optics = discs(5, 3, -0.8, 5000)
    assert re.search("sharpest at (39|40)", sg.hologram(frame, **optics, distance=422).message)
    with pytest.warns(sg.RecoveryWarning, match="out of focus"):
        sg.hologram(frame, **optics, distance=350)
