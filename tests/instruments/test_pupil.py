"""Simulated images of a point, and the measured bead, on which the solver was tuned."""

import dask.array as da
import numpy as np
import pytest

import sparta_gpu as sg
from bench import harness, pupil_scenes, pupils
from bench.pupil_scenes import MICROSCOPE, TELESCOPE, wavefront_error
from sparta_gpu.arrays.backend import HOST, to_host
from sparta_gpu.instruments import zernike
from sparta_gpu.instruments.lens import Lens
from sparta_gpu.operators.protocol import verify_adjoint
from sparta_gpu.operators.through_focus import ThroughFocus

SMALL = {"size": 48, "rms": 0.12, "terms": 4, "among": 22, "obstructed": False}


def simulate(planes=(-0.5, 0, 0.5), seed=0, **details):
    return pupil_scenes.simulate(seed, planes, **SMALL | {"optics": MICROSCOPE} | details)


def solved(scene, **settings):
    return sg.pupil(scene.stack, scene.defocus, **scene.optics | settings)


def failed(scene, **settings):
    with pytest.warns(sg.RecoveryWarning):
        return solved(scene, **settings)


def error(result, scene):
    return wavefront_error(result.fitted["zernike"], scene)


def test_zernikes_terms_are_orthonormal_and_named_in_nolls_order():
    down, across = np.meshgrid(*[np.linspace(-1, 1, 300)] * 2, indexing="ij")
    terms = zernike.basis(down, across)[:, np.hypot(down, across) <= 1]
    np.testing.assert_allclose(terms @ terms.T / terms.shape[1], np.eye(66), atol=0.02)
    assert zernike.orders(11)[4:] == [(2, -2), (2, 2), (3, -1), (3, 1), (3, -3), (3, 3), (4, 0)]
    assert zernike.basis(np.array(0.0), np.array(1.0))[[1, 5, 7]] ** 2 == pytest.approx([4, 6, 8])
    names = ["Z5 oblique astigmatism", "Z7 vertical coma", "Z22 secondary spherical"]
    assert [zernike.name_of(i) for i in (4, 6, 21)] == names
    assert len({zernike.name_of(i).partition(" ")[2] for i in range(66)}) == 66


def test_a_phase_that_wraps_is_expanded():
    grid, waves = np.meshgrid(*[np.linspace(-1, 1, 80)] * 2), np.zeros(66)
    terms, waves[[1, 3, 7, 10]] = zernike.basis(*grid), (2, -1, 0.5, 0.4)
    pupil = np.exp(2j * np.pi * np.tensordot(waves, terms, 1)) * (np.hypot(*grid) <= 1)
    np.testing.assert_allclose(zernike.fit_wrapped(pupil, terms), waves, atol=1e-4)


def test_the_operator_is_undone_by_its_adjoint():
    A = ThroughFocus((9, 12), np.array([-1.0, 2]), np.array([0.1, 0.2]), 2.0)
    verify_adjoint(A, HOST, A.dtype, 0)
    np.testing.assert_allclose(A.adjoint(A @ np.eye(9, 12)), np.eye(9, 12), atol=1e-6)


def test_the_terms_the_pupil_and_the_strehl_ratio_come_back():
    scene, result = simulate(), solved(simulate())
    fitted, largest = result.fitted, int(np.argmax(np.abs(simulate().waves)))
    assert result.status == "noise_floor" and error(result, scene) < 0.004 and result.k < 8
    assert zernike.name_of(largest) in result.message and result.iterations == len(result.history)
    grid = Lens(0.52, 0.1, 1.2).pupil_grid((48, 48), (48, 48))
    true = scene.aperture * np.exp(2j * np.pi * np.tensordot(scene.waves, zernike.basis(*grid), 1))
    inner = np.hypot(*grid) < 0.9
    assert sg.relative_error(result.x[inner], true[inner]) < 0.05
    strehl = (np.abs(np.fft.fft2(true, (512, 512))).max() / scene.aperture.sum()) ** 2
    assert fitted["strehl"] == pytest.approx(strehl, abs=0.03)
    assert 0 < fitted["zernike_error"][largest] < 0.003
    assert pupil_scenes.plane_error(result.predict(), scene.stack) < 0.06


@pytest.mark.slow
def test_the_point_and_the_focus_are_found_in_a_large_frame():
    scene, rng = simulate(offset=(0.3, -0.4), focus=0.3, blur=0.6), np.random.default_rng(0)
    frames = np.zeros((3, 300, 260))
    frames[:, 200:248, 30:78], frames[:, 20:68, 150:198] = scene.stack, scene.stack // 2
    frames += 400 + 3 * rng.standard_normal(frames.shape)
    frames[1, 100, 100] = frames[0, 215, 40] = 6e4  # cosmic rays
    result = sg.pupil(frames, scene.defocus, **MICROSCOPE)
    assert error(result, scene) < 0.01 and "brightest of 2 points" in result.message
    np.testing.assert_allclose(result.fitted["position"], (224.3, 53.6), atol=0.05)
    assert result.fitted["focus"] == pytest.approx(0.6 * scene.defocus[2], rel=0.03)
    assert result.fitted["blur"] == pytest.approx(0.6, abs=0.05)
    assert result.fitted["dark"] == pytest.approx(400, abs=1) and result.x.shape == (300, 260)


def test_sparsity_lets_two_dim_images_suffice():
    scene = simulate((-0.4, 0.4), photons=2000)
    sparse, dense = solved(scene), solved(scene, k=62)
    assert error(sparse, scene) < min(0.025, 0.5 * error(dense, scene))
    assert solved(scene, k=4).k == 4


@pytest.mark.parametrize(
    "form",
    [
        "centred",
        pytest.param("uncentred", marks=pytest.mark.slow),
        pytest.param("picture", marks=pytest.mark.slow),
    ],
)
def test_a_telescope_with_half_a_wave_of_aberration(form):
    scene = pupil_scenes.simulate(3, (-0.7, 0.7), size=80, among=28)
    down, across = np.abs(np.meshgrid(*[(np.arange(200) - 99.5) / 100] * 2))
    picture = (np.abs(np.hypot(down, across) - 0.65) < 0.35) & (np.minimum(down, across) > 0.025)
    forms = {
        "centred": scene.aperture,
        "uncentred": np.fft.ifftshift(scene.aperture),
        "picture": picture,
    }
    result = solved(scene, support=forms[form])
    assert error(result, scene) < 0.01 and result.x[40, 40] == 0


@pytest.mark.filterwarnings("ignore::sparta_gpu.RecoveryWarning")
@pytest.mark.parametrize("obstructed", [False, True])
def test_an_obstruction_that_was_not_given_is_named(obstructed):
    result = solved(simulate(obstructed=obstructed, photons=3e3))  # too dim for a free fit
    assert ("dim in the middle" in result.message) == obstructed


@pytest.mark.slow
def test_a_rim_whose_light_misses_the_frame():
    scene = pupil_scenes.simulate(14)
    assert error(solved(scene, support=scene.aperture), scene) < 0.01


def test_one_image_in_focus_has_a_twin():
    # The first lens has only odd terms, so its image has no slope in the even ones.
    for seed, status in ((0, "underdetermined"), (2, "ambiguous")):
        result = failed(simulate((0,), seed))
        assert result.status == status and "twin" in result.message
    scene = simulate((0.8,))
    assert error(sg.pupil(scene.stack[0], scene.defocus[0], **MICROSCOPE), scene) < 0.02


def test_a_phase_mask_is_fitted_point_by_point():
    lens, defocus = Lens(**TELESCOPE), np.linspace(-6e3, 6e3, 5)
    down, across = lens.pupil_grid((96, 96), (96, 96))
    steps = (np.hypot(down, across) <= 1) * np.exp(2j * (down > 0.2) - 1.5j * (across > -0.3))
    light = np.abs(ThroughFocus((96, 96), defocus, lens.pixels, 1 / 0.6) @ steps) ** 2
    stack = np.random.default_rng(0).poisson(1e3 * np.roll(light, 24, (1, 2))[:, :48, :48])
    result = sg.pupil(stack, defocus, **TELESCOPE)
    assert "point by point" in result.message
    assert pupil_scenes.plane_error(result.predict(), stack) < 0.05


def test_pixels_that_undersample_the_point():
    scene = pupil_scenes.simulate(0, (-0.6, 0, 0.6), **SMALL, optics=MICROSCOPE)
    coarse = scene.stack.reshape(3, 24, 2, 24, 2).sum(axis=(2, 4))
    assert error(sg.pupil(coarse, scene.defocus, **MICROSCOPE | {"pixel": 0.2}), scene) < 0.015


def test_a_batch_with_a_blank_stack_also_on_dask():
    scenes, blank = [simulate(seed=seed) for seed in (0, 1)], np.full((3, 48, 48), 7)
    stacks, defocus = np.stack([scenes[0].stack, blank, scenes[1].stack]), scenes[0].defocus
    with pytest.warns(sg.RecoveryWarning, match="no point stands out"):
        result = sg.pupil(stacks, defocus, **MICROSCOPE)
    assert result.success.tolist() == [True, False, True] and result.predict().shape == stacks.shape
    assert wavefront_error(result.fitted["zernike"][2], scenes[1]) < 0.005
    lazy = sg.pupil(da.from_array(stacks, (1, 3, 48, 48)), defocus, **MICROSCOPE)
    np.testing.assert_allclose(
        lazy.fitted["zernike"][2].compute(), result.fitted["zernike"][2], atol=1e-4
    )


def test_amplitudes_exposures_and_saturation():
    scene, exposure = simulate(), np.array([3, 1, 2])[:, None, None]
    roots = np.minimum(np.sqrt(exposure * scene.stack), 35)
    camera = sg.Detector(exposure="fit", saturation=35)
    result = sg.pupil(roots, scene.defocus, **MICROSCOPE, measured="amplitude", detector=camera)
    np.testing.assert_allclose(result.fitted["exposure"], [1.5, 0.5, 1], rtol=0.04)
    assert error(result, scene) < 0.008 and result.predict().max() == 35


@pytest.mark.slow
def test_wrong_optics_and_faint_points_are_not_claimed():
    scene = simulate((-0.9, -0.3, 0.3, 0.9))
    assert "Check `na`" in failed(scene._replace(stack=scene.stack[[2, 0, 3, 1]])).message
    assert failed(simulate(photons=30)).status == "underdetermined"


def test_iterations_can_be_watched_limited_and_stopped():
    seen = []
    result = failed(simulate(), max_iter=3, callback=seen.append)
    assert result.status == "max_iter" and [one.iteration for one in seen] == [1, 2, 3]
    assert seen[0].x.shape == result.x.shape
    assert failed(simulate(), callback=lambda _: True).status == "stopped"


@pytest.mark.slow
def test_other_array_libraries(place):
    scene = simulate(size=24, rms=0.3)
    with harness.quiet():
        result = solved(scene._replace(stack=place(scene.stack)))
    assert type(result.x) is type(result.predict()) is type(place(scene.stack))
    assert sg.relative_error(to_host(result.x), solved(scene).x) < 0.03


@pytest.mark.slow
def test_the_bead_is_predicted_better_than_by_projections_with_a_blur(data):
    result, missed = pupils.odd_planes()
    assert result.success and missed < 0.084


STACK = np.ones((3, 16, 16))


@pytest.mark.parametrize(
    "stack, defocus, settings, words",
    [
        (STACK, [0, 1], {}, "2 planes"),
        (STACK[0, 0], 0, {}, "must hold images"),
        (STACK[:, :4], [0, 1, 2], {}, "8×8"),
        (STACK, [0, 1, np.nan], {}, "NaN"),
        (STACK, ["0um", "1um", "2um"], {}, "has a unit"),
        (STACK, [0, 1, 2], {"index": 1}, "needs an `index`"),
        (STACK, [0, 1, 2], {"pixel": 6.5}, "about 0.25 is usual"),
        (STACK, [0, 1, 2], {"support": np.zeros((16, 16), bool)}, "aperture is open"),
        (STACK, [0, 1, 2], {"k": 63}, "from 1 to 62"),
        (STACK, [0, 1, 2], {"prior": sg.L1()}, "takes no 'prior'"),
        (STACK * np.nan, [0, 1, 2], {}, "cannot be used"),
    ],
)
def test_bad_input_is_named(stack, defocus, settings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sg.pupil(stack, defocus, **MICROSCOPE | settings)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("apart", [0.001, 0.02, 0.06])
@pytest.mark.slow
def test_close_planes_give_the_pupil_or_say_that_its_twin_fits_too(seed, apart):
    scene = simulate((-apart, apart), seed, among=11, terms=6, rms=0.15)
    with harness.quiet():
        result = solved(scene)
    assert (error(result, scene) < 0.02) if result.success else ("twin" in result.message)
    assert apart > 0.01 or not result.success


@pytest.mark.parametrize(("size", "cutoff"), [(48, 0.12), (24, 0.25)])
@pytest.mark.slow
def test_a_small_periodic_simulation_is_fitted(size, cutoff):
    down, across = np.meshgrid(*[np.fft.fftfreq(size) / cutoff] * 2, indexing="ij")
    waves, defocus, squares = np.zeros(66), np.array([-2, 0, 2]), down**2 + across**2
    waves[[5, 6, 7, 10]] = 0.1, 0.04, -0.07, 0.06
    phase = np.tensordot(waves, zernike.basis(down, across), 1)
    phase = phase + defocus[:, None, None] * np.sqrt(np.maximum(4 - squares, 0))
    fields = np.fft.ifft2((squares <= 1) * np.exp(2j * np.pi * phase))
    stack = np.abs(np.fft.fftshift(fields, (1, 2))) ** 2
    result = sg.pupil(stack, defocus, wavelength=0.5, pixel=cutoff, na=0.5)
    assert result.success and np.linalg.norm((result.fitted["zernike"] - waves)[4:]) < 0.01
