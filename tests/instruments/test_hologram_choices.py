"""What `sg.hologram` chooses by prediction: the model, the weight, and if one plane will do."""

import numpy as np
import pytest
from scipy import ndimage

import sparta_gpu as sg
from bench import measured_holograms as measured
from bench import scenes
from helpers import dots
from sparta_gpu.arrays.backend import to_host

OPTICS = scenes.CELLS
SPARSE, ABSORBING, CLEAR = 0, 1, 2


def frames_of(transmittance, distance, light=1.0, photons=3000):
    """The middle half of the field."""
    wave = sg.Propagation(transmittance.shape, **OPTICS, distance=distance) @ transmittance
    gap = len(transmittance) // 4
    seen = light * np.abs(wave[..., gap:-gap, gap:-gap]) ** 2
    return np.random.default_rng(0).poisson(photons * seen), transmittance[gap:-gap, gap:-gap]


def texture(side, width, seed=0):
    field = ndimage.gaussian_filter(
        np.random.default_rng(seed).standard_normal((side, side)), width
    )
    return field / field.std()


def dome(side=128, radius=18):
    squared = np.sum((np.indices((side, side)) - side / 2 + 3) ** 2, axis=0) / radius**2
    return ndimage.gaussian_filter(1.5 * np.maximum(1 - squared, 0), 1)


def test_objects_that_absorb_and_refract_are_sparse():
    result = sg.hologram(scenes.cells(0, 128, 8)[0], **OPTICS, distance=400)
    assert result.fitted["model"] == SPARSE and "sparse" in result.message
    assert 0 < result.fitted["held_out"] < 0.2 and result.fitted["weight"] > 0


@pytest.mark.parametrize(
    "seed", [4, 57, 20], ids=["rings peak short", "rings peak long", "wide blocks favour afar"]
)
@pytest.mark.slow
def test_the_focus_of_discs_is_precise(seed):
    frame, distance, x = scenes.discs(seed)
    result = sg.hologram(frame, **scenes.DISCS)
    assert result.fitted["distance"] == pytest.approx(distance, rel=0.015)
    assert result.success and sg.relative_error(result.x, x) < 0.15


def test_an_absorbing_object_that_fills_the_field():
    frame, truth = frames_of(np.where(texture(192, 4) > 0, 1.0, 0.6), 60)
    result = sg.hologram(frame, **OPTICS, distance=60)
    assert result.fitted["model"] == ABSORBING and result.x.dtype == np.complex64
    assert np.corrcoef(abs(1 + result.x).ravel(), truth.ravel())[0, 1] > 0.9


def test_an_opaque_object_gets_no_phase():
    frame, _ = frames_of(np.where(texture(192, 4, seed=1) > -0.8, 1.0, 0.0), 60)
    result = sg.hologram(frame, **OPTICS, distance=60)
    assert result.fitted["model"] == ABSORBING and np.min(1 + result.x.real) == 0


@pytest.mark.slow
def test_a_clear_cell_under_uneven_light(place):
    light = np.array([[[1.0]], [[0.7]]]) * np.linspace(0.8, 1.2, 64)
    frames, truth = frames_of(np.exp(1j * dome()), [40, 120], light)
    result = sg.hologram(place(frames), **OPTICS, distance=[40, 120])
    assert result.fitted["model"] == CLEAR
    assert scenes.phase_error(to_host(result.x), np.angle(truth)) < 0.1
    assert abs(np.median(np.angle(1 + to_host(result.x)))) < 0.05  # the glass


def test_a_phase_may_be_asked_for_and_given_a_support_and_a_start():
    frame, truth = frames_of(np.exp(4j * dome() / 1.5), 30)
    support = ndimage.binary_dilation(abs(truth - 1) > 1e-3, iterations=2)
    settings = {**OPTICS, "distance": 30, "signal": "phase"}
    result = sg.hologram(frame, **settings, support=support)
    np.testing.assert_allclose(abs(1 + result.x), 1, atol=1e-5)
    assert not result.x[~support].any() and result.settings["signal"] == "phase"
    assert sg.relative_error(result.x, truth - 1) < 0.2
    wrapped = sg.hologram(frame, **settings, support=support, x0=result.x)
    assert wrapped.iterations < result.iterations
    assert sg.relative_error(wrapped.x, result.x) < 0.05


def test_what_the_readings_leave_open_is_said():
    frames, _ = frames_of(np.exp(0.3j * texture(192, 2)), [0, 15])
    assert "rests on the prior" in sg.hologram(frames, **OPTICS, distance=[0, 15]).message


def test_a_beam_with_no_flat_reference():
    squared = np.sum((np.indices((128, 128)) - 62.0) ** 2, axis=0)
    frames, truth = frames_of(np.exp(-squared / 400 - 1j * squared / 250), [0, 150], photons=2e4)
    result = sg.hologram(frames, **OPTICS, distance=[0, 150])
    wave = 1 + result.x
    assert sg.relative_error(wave * np.linalg.norm(truth) / np.linalg.norm(wave), truth) < 0.1


def test_a_frame_at_distance_zero():
    frames, x = dots([0, 40])
    assert sg.relative_error(sg.hologram(frames, **OPTICS, distance=[0, 40]).x, x) < 0.1
    assert sg.relative_error(sg.hologram(frames[0], **OPTICS, distance=0).x, x) < 0.2


def test_the_weight_follows_the_noise():
    x = dots(40)[1]
    clean = abs(1 + sg.Propagation(x.shape, **OPTICS, distance=40) @ x) ** 2
    frames = [np.random.default_rng(0).poisson(photons * clean) for photons in (200, 200_000)]
    dim, bright = sg.hologram(np.array(frames), **OPTICS, distance=40).fitted["weight"]
    assert dim > 4 * bright


@pytest.mark.parametrize("given", [[20, 35], [40, 110], [70, 100]])
def test_wrong_distances_of_two_frames_are_named(given):
    with pytest.warns(sg.RecoveryWarning, match="out of focus"):
        sg.hologram(dots([40, 70])[0], **OPTICS, distance=given, max_iter=1)


def test_particles_at_many_depths_are_no_success_on_one_plane():
    optics = scenes.PARTICLES | {"depths": np.linspace(700, 1300, 5)}
    frame, _ = scenes.particles(0, 96, 15, optics)
    for distance in (None, 1000):
        with pytest.warns(sg.RecoveryWarning, match="`depths`"):
            sg.hologram(frame, wavelength=0.532, pixel=2, distance=distance, max_iter=1)


def test_two_cameras_on_one_volume():
    optics, x = {"wavelength": 0.532, "pixel": 2.0}, np.zeros((2, 96, 96))
    x[0, 35:38, 40:43] = x[1, 55:58, 50:53] = x[1, 40:43, 60:63] = -0.8
    depths = np.array([300, 600])
    waves = [sg.Volume((48, 48), **optics, depths=depths + d, margin=24) @ x for d in (0, 250)]
    frames = np.random.default_rng(0).poisson(3000 * abs(1 + np.array(waves)) ** 2)
    result = sg.hologram(frames, **optics, depths=depths, distance=[0, 250])
    assert scenes.located(result.x, np.array([(0, 12, 17), (1, 32, 27), (1, 17, 37)])) == (1, 0)
    with pytest.raises(ValueError, match="must have shape"):
        sg.hologram(frames[0], **optics, depths=depths, distance=[0, 250])


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{"domes": False}, {"within": True}])
def test_clear_cells_over_half_the_field(shape):
    frames, phase = scenes.clear_cells(5, **shape)
    assert scenes.phase_error(sg.hologram(frames, **scenes.CLEAR).x, phase) < 0.15


@pytest.mark.slow
def test_the_measured_target(data):
    result, match = measured.target()
    assert result.fitted["distance"] == pytest.approx(measured.TARGET_DISTANCE, rel=0.1)
    assert match > 0.75


@pytest.mark.slow
def test_the_measured_droplets(data):
    _, found, count = measured.droplets()
    assert (found >= 32, count) == (True, 39)
    with pytest.warns(sg.RecoveryWarning, match="`depths`"):
        sg.hologram(measured.droplet_frames()[0], **measured.DROPLETS, max_iter=1)


@pytest.mark.slow
def test_the_measured_cells_and_beam(data):
    assert 0.6 < measured.hela()[1] < 2
    assert measured.beam()[1] < 0.04


def discs(seed=0, count=6):
    """The transmittance of a few dark discs in the middle half of a field of 128²."""
    centres = np.random.default_rng(seed).uniform(38, 90, (count, 2, 1, 1))
    return np.where(
        (np.hypot(*(np.indices((128, 128)) - centres).swapaxes(0, 1)) < 3).any(0), 0.3, 1
    )


@pytest.mark.parametrize("distance", [0, 4])
def test_a_distance_too_short_to_test_is_not_denied(distance):
    frame, truth = frames_of(discs(), distance)
    assert sg.relative_error(sg.hologram(frame, **OPTICS, distance=distance).x, truth - 1) < 0.15


def test_a_far_object_is_no_success_at_such_a_distance():
    with pytest.warns(sg.RecoveryWarning, match="sharpest at (59|6[01])"):
        sg.hologram(frames_of(discs(), 60)[0], **OPTICS, distance=2, max_iter=1)


def test_a_clear_cell_in_one_frame_is_not_erased():
    frame, truth = frames_of(np.exp(1j * dome()), 100)
    assert sg.relative_error(sg.hologram(frame, **OPTICS, distance=100).x, truth - 1) < 0.4


@pytest.mark.parametrize("offset", [-20, 10, 30])
def test_a_wrong_offset_of_a_camera_is_no_success(offset):
    with pytest.warns(sg.RecoveryWarning):
        sg.hologram(dots([40, 60])[0], **OPTICS, depths=[30, 40, 50], distance=[0, offset])


def test_frames_that_are_not_registered_are_no_success():
    near, far = dots([40, 60])[0]
    with pytest.warns(sg.RecoveryWarning, match="registered"):
        sg.hologram(np.array([near, np.roll(far, 3, 1)]), **OPTICS, distance=[40, 60])


def test_objects_at_two_depths_are_no_success_on_one_plane():
    x = np.array([discs(1, 3), discs(2, 3)]) - 1
    wave = 1 + sg.Volume((64, 64), **OPTICS, depths=[40, 80], margin=32) @ x
    frame = np.random.default_rng(0).poisson(3000 * abs(wave) ** 2)
    with pytest.warns(sg.RecoveryWarning, match="`depths`"):
        sg.hologram(frame, **OPTICS, max_iter=1)


def test_pixels_and_lines_of_the_wrong_gain_are_set_aside():
    frame, x = dots(40)
    gains = np.where(np.random.default_rng(0).random(x.shape) < 0.01, 0.3, 1)
    gains[:, 30] = 0.5
    assert sg.relative_error(sg.hologram(frame * gains, **OPTICS, distance=40).x, x) < 0.15


def test_a_copy_of_a_frame_does_not_give_hidden_readings_away():
    frame, x = dots(40)
    result = sg.hologram(np.array([frame, frame]), **OPTICS, distance=[40, 40])
    assert sg.relative_error(result.x, x) < 0.1


@pytest.mark.parametrize("told", [{"signal": "nonnegative"}, {"support": np.eye(48, 57) > 0}])
def test_a_wrong_constraint_is_no_success(told):
    with pytest.warns(sg.RecoveryWarning):
        sg.hologram(dots(40)[0], **OPTICS, distance=40, **told)
