"""Small simulated lamp arrays, and the measured blood smears, on which the solver was tuned."""

import functools
import re

import h5py
import numpy as np
import pytest
from scipy import ndimage

import sparta_gpu as sg
from bench import harness, lamp_scenes, lamps
from bench.lamp_scenes import OPTICS, object_error
from sparta_gpu.arrays.backend import HOST, to_host
from sparta_gpu.instruments.fourier_ptychography.directions import moved
from sparta_gpu.operators.lamps import LampArray
from sparta_gpu.operators.protocol import verify_adjoint


@functools.cache
def simulate(**details):
    return lamp_scenes.simulate(1, **{"size": 64, "side": 7, "height": 76} | details)


def solved(scene, sines=None, **settings):
    sines = scene.sines if sines is None else sines
    return sg.fourier_ptychography(scene.frames, sines, **OPTICS | settings)


@functools.cache
def plain():
    return solved(simulate())


def usual_error(result, frames):
    """Of the frames that are bright enough for their noise to be small."""
    lit = frames.mean(axis=(1, 2)) > 30
    return np.median(sg.relative_error(result.predict()[lit], frames[lit], ndim=2))


def failed(frames, sines, **settings):
    with pytest.warns(sg.RecoveryWarning):
        return sg.fourier_ptychography(frames, sines, **OPTICS | settings)


def test_the_object_and_the_pupil_come_back():
    scene, result = simulate(), plain()
    fitted, upsampling = result.fitted, len(result.x) // 64
    assert result.status == "noise_floor" and "Note" not in result.message
    assert result.x.shape == (64 * upsampling,) * 2 and object_error(result.x, scene.x) < 0.3
    assert np.all(fitted["pixel"] == OPTICS["pixel"] / upsampling) and fitted["resolution"] < 1.2
    assert np.linalg.norm((fitted["zernike"] - scene.waves)[3:]) < 0.025
    assert fitted["pupil"].shape == (64, 64) and abs(fitted["pupil"][32, 32]) > 0.8
    assert usual_error(result, scene.frames) < 0.2
    bright = np.linalg.norm(scene.sines, axis=1) < 0.08
    assert np.std((fitted["exposure"] / scene.brightness / 1e4)[bright]) < 0.05


@pytest.mark.parametrize("seed", [3100003, 3100008])
@pytest.mark.slow
def test_coma_is_not_taken_for_defocus_nor_a_lamp_rounded_across_the_rim(seed):
    scene = lamp_scenes.simulate(seed, size=64, height=70 + seed % 30)
    result = solved(scene)
    assert result.success and object_error(result.x, scene.x) < 0.3
    assert np.linalg.norm((result.fitted["zernike"] - scene.waves)[3:]) < 0.025


def periodic(size, step):
    """As in a textbook: no noise, a perfect lens, and lamps on whole bins `step` apart."""
    rng, bins = np.random.default_rng(0), np.fft.fftfreq(size, 1 / size).astype(int)
    log, phase = ndimage.gaussian_filter(rng.normal(size=(2, 4 * size, 4 * size)), (0, 2, 2))
    spectrum = np.fft.fft2(np.exp(0.15 * log / log.std() + 0.5j * phase / phase.std()))
    shifts = np.rint((np.indices((7, 7)).reshape(2, -1).T - 3) * step).astype(int)
    pupil = np.hypot(*np.meshgrid(bins, bins)) <= size / 4
    fields = [np.fft.ifft2(spectrum[np.ix_(bins - p, bins - q)] * pupil) for p, q in shifts]
    sines = shifts / size * 0.4
    result = sg.fourier_ptychography(np.abs(fields) ** 2, sines, wavelength=0.5, pixel=1.25, na=0.1)
    return result, sines


@pytest.mark.parametrize(("size", "step"), [(64, 12), (48, 7.2)])
def test_exact_directions_stay_and_a_ring_just_outside_the_pupil_does_no_harm(size, step):
    result, sines = periodic(size, step)
    assert result.success and "The array" not in result.message
    np.testing.assert_allclose(result.fitted["sines"], sines, atol=1e-6)


def test_the_centre_of_the_array_may_have_units():
    mm = pytest.importorskip("astropy.units").mm
    given = sg.lamp_directions(3, pitch=4 * mm, height=80 * mm, center=(1 * mm, 0 * mm))
    np.testing.assert_allclose(given, sg.lamp_directions(3, pitch=4, height=80, center=(1, 0)))


def test_dark_field_lamps_are_not_fitted_as_far_too_dim():
    levels = plain().fitted["exposure"] / simulate().brightness
    angles = np.linalg.norm(simulate().sines, axis=1) / OPTICS["na"]
    assert 0.7 < np.median(levels[angles > 1.2]) / np.median(levels[angles < 0.8]) < 1.4


def test_the_result_gives_the_frames_by_the_formula_in_the_manual():
    result, j = plain(), 25
    fitted, places = result.fitted, np.indices(result.x.shape) * result.fitted["pixel"][0]
    lit = result.x * np.exp(2j * np.pi * np.tensordot(fitted["sines"][j], places, 1) / 0.5)
    middle = (slice(len(lit) // 2 - 32, len(lit) // 2 + 32),) * 2
    spectrum = np.fft.fftshift(np.fft.fft2(lit, norm="forward"))[middle]
    field = np.fft.ifft2(fitted["pupil"] * spectrum, norm="forward")
    light = fitted["exposure"][j] * np.abs(field) ** 2 + fitted["dark"][j]
    assert sg.relative_error(light[12:-12, 12:-12], simulate().frames[j, 12:-12, 12:-12]) < 0.08


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda s: s * [1, -1], "mirrored along the columns"),
        (lambda s: s[:, ::-1], "swapped"),
        (
            lambda s: moved(s, [0.08, 0.1, 0, 0]),
            r"turned by -[56].*1\.(0[6-9]|1[01])\d times as far",
        ),
        (lambda s: moved(s, [0, 0, 0.02, -0.01]), r"shifted by \(-0\.0(1[89]|2[01])"),
    ],
)
def test_a_misplaced_array_is_corrected_and_reported(change, words):
    result = solved(simulate(), change(simulate().sines))
    assert re.search(words, result.message) and object_error(result.x, simulate().x) < 0.35
    assert np.abs(result.fitted["sines"] - simulate().sines).max() < 0.006


@pytest.mark.parametrize("defocus", [0.4, -0.7])
def test_a_sample_far_out_of_focus(defocus):
    scene = simulate(defocus=defocus)
    result = solved(scene)
    assert result.fitted["zernike"][3] == pytest.approx(scene.waves[3], abs=0.04)
    assert object_error(result.x, scene.x) < 0.35


def test_a_real_camera_and_a_dead_lamp():
    scene, rng = simulate(), np.random.default_rng(0)
    exposure = np.where(np.linalg.norm(scene.sines, axis=1) < 0.12, 1, 8)
    frames = scene.frames * exposure[:, None, None] + rng.poisson(100, scene.frames.shape)
    frames[10], frames[:, 20, 30] = 0, -1
    before, camera = frames.copy(), sg.Detector(exposure=exposure)
    result = sg.fourier_ptychography(frames, scene.sines, **OPTICS, detector=camera)
    assert "1 of the frames (counting from 0: 10)" in result.message
    assert object_error(result.x, scene.x) < 0.35
    assert np.nanmedian(result.fitted["dark"]) == pytest.approx(100, rel=0.15)
    assert np.array_equal(frames, before)


def test_amplitudes_in_any_scale_with_units():
    scene, lengths = simulate(), {"wavelength": "500nm", "pixel": "1.5um", "na": 0.1}
    roots = 1e-8 * np.sqrt(scene.frames)
    result = sg.fourier_ptychography(roots, scene.sines, **lengths, measured="amplitude")
    assert sg.relative_error(result.x, plain().x) < 0.02
    assert sg.relative_error(result.predict(), roots) < 0.06


@pytest.mark.slow
def test_frames_that_are_not_square_or_do_not_fit_in_memory(tmp_path):
    scene = simulate(side=15, height=120, size=48)
    with h5py.File(tmp_path / "lamps.h5", "w") as file:
        file["frames"] = scene.frames[:, :, :37]
        result = sg.fourier_ptychography(
            file["frames"], scene.sines, **OPTICS, max_memory=9_600_000
        )
        frames = file["frames"][:, :, :]
        whole = sg.fourier_ptychography(frames, scene.sines, **OPTICS)
        assert result.success and usual_error(result, frames) < 1.1 * usual_error(whole, frames)
    assert result.x.shape[0] * 37 == result.x.shape[1] * 48


def test_a_prior_is_used():
    result = solved(simulate(), prior=sg.TotalVariation())
    roughness = [np.abs(np.diff(one.x)).sum() for one in (result, plain())]
    assert roughness[0] < 0.95 * roughness[1] and object_error(result.x, simulate().x) < 0.35


def test_what_cannot_be_solved_is_not_claimed():
    scene, rng = simulate(), np.random.default_rng(0)
    assert "order is probably wrong" in failed(scene.frames, rng.permutation(scene.sines)).message
    snake = sg.lamp_directions(7, pitch=4, height=76, order="snake")
    assert failed(scene.frames, snake).status == "poor_fit"
    sparse = simulate(side=3, height=24)
    assert "hardly overlap" in failed(sparse.frames, sparse.sines).message
    blank = rng.poisson(scene.frames.mean(axis=(1, 2), keepdims=True), scene.frames.shape)
    assert failed(blank, scene.sines).status == "underdetermined"


def test_passes_can_be_watched_limited_and_stopped():
    scene, seen = simulate(), []
    result = failed(scene.frames, scene.sines, max_iter=4, callback=seen.append)
    assert result.status == "max_iter" and [one.iteration for one in seen] == [1, 2, 3, 4]
    assert seen[0].x.shape == result.x.shape
    assert failed(scene.frames, scene.sines, callback=lambda _: True).status == "stopped"


def test_the_orders_of_a_grid():
    def lamps_of(shape, order, **settings):
        sines = sg.lamp_directions(shape, pitch="2mm", height="1m", order=order, **settings)
        return np.round(-500 * sines, 2).tolist()

    assert lamps_of((2, 3), "rows")[2:4] == [[-0.5, 1], [0.5, -1]]
    assert lamps_of((2, 3), "snake")[2:4] == [[-0.5, 1], [0.5, 1]]
    assert lamps_of(5, "spiral", center=("2mm", 0))[:4] == [[1, 0], [1, 1], [2, 1], [2, 0]]
    for side in (4, 7):
        assert np.all(np.linalg.norm(np.diff(lamps_of(side, "spiral"), axis=0), axis=1) == 1)
    assert sg.lamp_directions((1, 3), pitch=3, height=4)[0].tolist() == pytest.approx([0, 0.6])


def test_the_operator_has_its_adjoint():
    rng = np.random.default_rng(0)
    pupil, gains = np.exp(6j * rng.random((7, 8))).astype("c8"), rng.random(5, "f4")
    A = LampArray((30, 36), (10, 12), pupil, rng.integers(-9, 9, (5, 2)), gains)
    verify_adjoint(A, HOST, A.dtype, 0)
    assert A.cover(np.ones((7, 8), "f4"), gains).sum() == pytest.approx(56 * gains.sum())


@pytest.mark.slow
def test_other_array_libraries(place):
    scene = simulate(size=16, side=5)
    with harness.quiet():
        here, there = (
            sg.fourier_ptychography(to(scene.frames), to(scene.sines), **OPTICS, max_iter=4)
            for to in (np.asarray, place)
        )
    assert type(there.x) is type(there.predict()) is type(place(scene.frames))
    assert sg.relative_error(to_host(there.x), here.x) < 1e-3


@pytest.mark.slow
def test_the_blood_smears(data):
    green, error, _ = lamps.scored(*lamp_scenes.blood())
    assert green.success and error < 0.065
    frames, sines, optics = lamp_scenes.blood("blood_aberration")
    result, clean, _ = lamps.scored(frames, sines, optics)
    assert result.success and clean < 0.09
    overlap = lamp_scenes.phase_overlap(result.fitted["pupil"], lamp_scenes.owners_pupil(), optics)
    assert overlap > 0.98
    result, error, _ = lamps.scored(frames, moved(sines, lamps.MISPLACED), optics)
    assert result.success and error < 1.1 * clean


FRAMES, SINES = np.ones((9, 16, 16)), sg.lamp_directions(3, pitch=4, height=90)


@pytest.mark.parametrize(
    "frames, sines, settings, words",
    [
        (FRAMES[0], SINES, {}, "a lamp array has shape"),
        (FRAMES, SINES.T, {}, "transpose it"),
        (FRAMES, SINES * 90, {}, "below 1"),
        (FRAMES, SINES * 1e-3, {}, "all but equal"),
        (FRAMES * 0, SINES, {}, "no usable reading"),
        (FRAMES, SINES, {"pixel": 6.5}, "over the magnification"),
        (FRAMES, SINES, {"wavelength": 500}, "resolves only"),
        (FRAMES, SINES, {"wavelength": "500nm"}, "has a unit"),
        (FRAMES, SINES, {"na": 0}, "na must be"),
        (FRAMES, SINES, {"detector": sg.Detector(blur=1)}, "not supported"),
        (FRAMES, SINES, {"probe": 1}, "takes no 'probe'"),
    ],
)
def test_bad_input_is_named(frames, sines, settings, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sg.fourier_ptychography(frames, sines, **OPTICS | settings)
