"""Small simulated scans. The measured ones are in test_measured_scans.py."""

import functools
import pickle
import re
from unittest import mock

import h5py
import numpy as np
import pytest
from scipy import ndimage

import sparta_gpu as sg
from bench import harness, scan_scenes
from bench.scan_scenes import NEAR_OPTICS, object_error
from sparta_gpu.arrays.backend import HOST, to_host
from sparta_gpu.instruments.ptychography.raster import find_lattice
from sparta_gpu.instruments.series.axes import describe, turn
from sparta_gpu.instruments.series.fit import OBJECT_BYTES
from sparta_gpu.operators.scan import Scan
from sparta_gpu.runtime.frame_stream import FrameReader, RawFrames


@pytest.fixture(autouse=True)
def brief():
    with scan_scenes.briefly(2):
        yield


@functools.cache
def simulate(kind="defocused", **details):
    return scan_scenes.simulate(1, kind, **{"size": 32, "across": 8, "photons": 1e6} | details)


@functools.cache
def plain():
    return sg.ptychography(simulate().frames, simulate().reported)


def error(result, scan):
    return object_error(result.x, result.fitted["positions"] / result.fitted["pixel"], scan)


def failed(*arguments, **settings):
    with pytest.warns(sg.RecoveryWarning):
        return sg.ptychography(*arguments, **settings)


def test_the_object_and_the_probe_come_back_in_their_standard_form():
    scan, result = simulate(), plain()
    assert result.status == "noise_floor" and "far field, with 1 probe mode:" in result.message
    assert "Note" not in result.message and error(result, scan) < 0.02
    assert result.iterations == len(result.history) and result.x.dtype == np.complex64
    lit, probe = result.fitted["lit"], result.fitted["probe"]
    assert lit[tuple(np.rint(result.fitted["positions"]).astype(int).T)].all() and not lit[0].any()
    assert np.quantile(np.abs(result.x[lit]), 0.9) == pytest.approx(1, abs=0.02)
    assert sg.relative_error(result.predict(), scan.frames) < 0.03
    # Together with the positions, they give the frames by the formula in the manual.
    j = np.argmin(np.abs(result.fitted["positions"] % 1).sum(axis=1))
    row, column = result.fitted["positions"][j].astype(int) - 16
    waves = np.fft.fft2(probe * result.x[row : row + 32, column : column + 32], norm="ortho")
    light = np.roll(np.sum(np.abs(waves) ** 2, axis=0), result.fitted["center"].astype(int), (0, 1))
    assert sg.relative_error(light, scan.frames[j]) < 0.08


def test_the_phase_ramp_is_removed_and_a_pattern_off_centre_is_reported():
    scan = simulate()
    result = sg.ptychography(np.roll(scan.frames, (3, -2), (1, 2)), scan.reported)
    assert "off centre" in result.message and result.fitted["center"].tolist() == [19, 14]
    assert (
        sg.relative_error(result.x[plain().fitted["lit"]], plain().x[plain().fitted["lit"]]) < 0.03
    )
    spectrum = np.abs(np.fft.fft2(result.x * result.fitted["lit"], (1024, 1024)))
    assert spectrum.argmax() == 0


@pytest.mark.parametrize("kind", ["focused", "pinhole", "gaussian"])
@pytest.mark.slow
def test_other_beams_are_found(kind):
    scan = simulate(kind)
    result = sg.ptychography(np.fft.ifftshift(scan.frames, (1, 2)), scan.reported)
    assert "Note" not in result.message and error(result, scan) < 0.05


@pytest.mark.parametrize(
    "kind, matrix, words",
    [
        ("defocused", np.diag([1.0, -1]), "mirrored along the columns"),
        ("defocused", turn(-20), "turned by (1[7-9]|2[0-2])"),
        ("pinhole", np.eye(2)[::-1], "swapped"),
        ("focused", turn(-35), "turned by 3[2-8]"),
    ],
)
def test_a_wrong_orientation_is_corrected_and_reported(kind, matrix, words):
    scan = simulate(kind)
    result = sg.ptychography(scan.frames, scan.reported @ matrix.T)
    assert re.search(words, result.message) and error(result, scan) < 0.05
    np.testing.assert_allclose(result.fitted["orientation"] @ matrix, np.eye(2), atol=0.06)


def test_orientations_are_described():
    assert describe(turn(0.5)) == "" and describe(turn(180)) == "turned by 180.0°"
    assert describe(turn(7) @ np.diag([-1, 1])) == "mirrored along the rows and turned by 7.0°"


def test_modes_positions_and_exposures_are_fitted():
    scan, exposure = simulate(modes=2, error=0.7), np.random.default_rng(0).uniform(0.7, 1.3, 64)
    result = sg.ptychography(scan.frames * exposure[:, None, None], scan.reported)
    modes = result.fitted["probe"].reshape(-1, 32 * 32)
    powers = np.abs(modes @ modes.conj().T) / np.linalg.norm(modes) ** 2
    assert powers.shape == (2, 2) and powers[0, 1] < 1e-6 and 0.1 < powers[1, 1] < 0.25
    assert np.std(result.fitted["positions"] - scan.positions, axis=0).max() < 0.25
    assert np.std(result.fitted["exposure"] / exposure) < 0.03 and error(result, scan) < 0.04


@pytest.mark.slow
def test_a_distortion_does_not_stand_in_for_a_mode():
    scan = scan_scenes.simulate(6, modes=2, error=1.5)
    result = sg.ptychography(scan.frames, scan.reported)
    places = [p - p.mean(axis=0) for p in (scan.positions, result.fitted["positions"])]
    np.testing.assert_allclose(np.linalg.lstsq(*places)[0], np.eye(2), atol=0.015)
    assert error(result, scan) < 0.045


@pytest.mark.parametrize(
    "kind, matrix", [("defocused", [[1.06, 0.05], [0, 0.95]]), ("pinhole", 1.6)]
)
@pytest.mark.slow
def test_a_sheared_or_stretched_scan_is_corrected(kind, matrix):
    scan, matrix = simulate(kind, size=48, across=10), np.dot(matrix, np.eye(2))
    result = sg.ptychography(scan.frames, scan.reported @ matrix.T)
    np.testing.assert_allclose(result.fitted["orientation"] @ matrix, np.eye(2), atol=0.03)
    assert "stretched by" in result.message and error(result, scan) < 0.05


@pytest.mark.slow
def test_a_regular_raster_leaves_no_grid():
    scan = scan_scenes.simulate(3, "gaussian", step=7.3, raster=True)
    assert error(sg.ptychography(scan.frames, scan.reported, prior=False), scan) < 0.05


def test_lattices_are_told_from_irregular_scans():
    grid, rng = np.indices((40, 30)).reshape(2, -1).T, np.random.default_rng(0)
    for basis in ([[7.3, 0], [0, 9.1]], 6 * np.array([[1, 0], [0.5, 0.866]]) @ turn(20)):
        found = find_lattice(grid @ basis + rng.normal(0, 0.1, grid.shape))
        assert abs(np.linalg.det(found)) == pytest.approx(np.linalg.det(basis), rel=1e-3)
    assert find_lattice(7 * grid + rng.normal(0, 1, grid.shape)) is None
    assert find_lattice(np.outer(np.arange(50), [3.0, 1])) is None


def test_a_given_probe_and_count_of_modes_are_kept():
    scan = simulate(modes=2)
    result = sg.ptychography(scan.frames, -scan.reported, probe=scan.probes * 1e-20)
    assert re.search(r"turned by -?(179|180)", result.message)
    light = [np.sum(np.abs(p) ** 2, axis=0) for p in (result.fitted["probe"], scan.probes)]
    assert sg.relative_error(light[0] / light[0].sum(), light[1] / light[1].sum()) < 0.01
    assert len(sg.ptychography(scan.frames, scan.reported, modes=3).fitted["probe"]) == 3


def test_optics_in_any_unit_give_the_objects_pixel():
    scan, optics = simulate(), {"wavelength": 1e-10, "pixel": 1e-4, "distance": 3.2}
    result = sg.ptychography(scan.frames, scan.reported * 1e-7, **optics)
    np.testing.assert_allclose(result.fitted["pixel"], 1e-7)
    assert "far field" in result.message and error(result, scan) < 0.02


def test_a_table_of_positions_may_carry_a_unit():
    units = pytest.importorskip("astropy.units")
    scan, optics = simulate(), {"wavelength": "0.1nm", "pixel": "100um", "distance": "3.2m"}
    result = sg.ptychography(scan.frames, scan.reported * 100 * units.nm, **optics)
    assert result.unit == "um" and result.pixel == pytest.approx((0.1, 0.1))
    assert error(result, scan) < 0.02


@pytest.mark.parametrize("focus", [None, 5000 / 9])
def test_a_cone_beam_in_the_near_field(focus):
    scan = simulate("gaussian", near=True, size=64, across=6, step=5)
    optics = NEAR_OPTICS | {"pixel": 10.0, "distance": 5000.0}  # magnified ten times
    result = sg.ptychography(scan.frames, scan.reported, **optics, focus=focus)
    assert "near field" in result.message and ("beam's focus" in result.message) == (focus is None)
    np.testing.assert_allclose(result.fitted["pixel"], 1, atol=0.08)
    assert result.fitted["held_out"] < 0.05


def test_a_plane_wave_that_is_wider_than_the_camera():
    scan = simulate("wide", near=True, size=64, step=5)
    result = sg.ptychography(scan.frames[:, 16:-16, 16:-16], scan.reported, **NEAR_OPTICS)
    assert "near field" in result.message and result.fitted["probe"].shape[1] > 32
    assert result.fitted["held_out"] < 0.05


def test_a_real_camera():
    scan, rng = simulate(), np.random.default_rng(0)
    level = np.quantile(scan.frames, 0.98)
    frames = np.minimum(scan.frames + rng.poisson(30, scan.frames.shape), level).astype(np.int32)
    frames[:, 14], frames[:, :, 19], frames[:, 3, 3] = -1, 0, level - 1  # two gaps and a hot pixel
    frames[[7, 8, 40]], frames[21] = 0, frames[50]
    before = frames.copy()
    result = sg.ptychography(frames, scan.reported, detector=sg.Detector(saturation=level))
    for words in ("detector gaps", "dead or hot", "from 0: 7, 8, 40)", "from 0: 21)"):
        assert words in result.message
    assert error(result, scan) < 0.04 and np.isnan(result.fitted["exposure"][7])
    assert np.median(result.fitted["background"]) == pytest.approx(30, rel=0.15)
    assert result.predict().max() <= level and np.array_equal(frames, before)


def test_dark_levels_that_differ_between_frames_are_fitted():
    scan, rng = simulate(), np.random.default_rng(0)
    levels = rng.uniform(10, 60, 64)
    frames = scan.frames + rng.poisson(levels[:, None, None], scan.frames.shape)
    result = sg.ptychography(frames, scan.reported, detector=sg.Detector(dark="fit"))
    found = result.fitted["dark"] + np.median(result.fitted["background"])
    assert np.abs(found - levels).max() < 4 and error(result, scan) < 0.03


def test_dim_light_is_fitted_without_bias():
    scan = simulate(photons=2000, across=12)
    result = sg.ptychography(scan.frames, scan.reported)
    assert result.predict().sum() / scan.frames.sum() == pytest.approx(1, abs=0.03)
    assert error(result, scan) < 0.12


def test_total_variation_is_chosen_where_it_helps():
    scan = simulate(across=7, step=6.5, photons=1e5)
    chosen, none = (
        sg.ptychography(scan.frames, scan.reported, **s) for s in ({}, {"prior": False})
    )
    assert chosen.fitted["weight"] > none.fitted["weight"] == 0
    assert error(chosen, scan) < error(none, scan)


@pytest.mark.parametrize(
    "settings", [{"prior": sg.TotalVariation()}, {"basis": sg.Wavelet("db2"), "k": 1500}]
)
def test_the_callers_prior_is_used(settings):
    result = sg.ptychography(simulate().frames, simulate().reported, **settings)
    assert error(result, simulate()) < 0.04 and np.abs(result.x - plain().x).max() > 1e-3


@pytest.mark.slow
def test_the_resolution_follows_the_dose():
    bright, dim = (
        sg.ptychography(scan.frames, scan.reported, resolution=True).fitted["resolution"]
        for scan in (simulate(across=12), simulate(across=12, photons=3000))
    )
    assert 1 <= bright < 0.8 * dim < 5


def test_what_cannot_be_solved_is_not_claimed():
    scan, rng = simulate(), np.random.default_rng(0)
    assert "order of the frames" in failed(scan.frames, rng.permutation(scan.reported)).message
    apart = simulate(across=4, step=30)
    assert "Not recovered" in failed(apart.frames, apart.reported).message
    empty = failed(rng.poisson(scan.frames.mean(axis=0), scan.frames.shape), scan.reported)
    assert empty.status == "underdetermined" and "no more than noise" in empty.message


@pytest.mark.slow
def test_a_snake_that_is_taken_for_rows_is_not_claimed():
    scan = scan_scenes.simulate(138, "pinhole", size=48, across=10)
    rows = scan.reported.reshape(10, 10, 2).copy()
    rows[1::2] = rows[1::2, ::-1]
    assert failed(scan.frames, rows.reshape(-1, 2)).status == "poor_fit"


def test_counts_are_recognised_when_the_last_frames_are_blank():
    frames = np.concatenate([simulate(photons=2000).frames, np.zeros((8, 32, 32))])
    assert FrameReader(RawFrames(frames), HOST, None, "intensity", 8).has_counts


def test_frames_that_cannot_be_fitted_do_no_harm():
    assert "no more than noise" in failed(np.ones((20, 16, 16)), simulate().reported[:20]).message
    lost = np.full((3, 2), np.nan, np.float32)
    scan = Scan((20, 20), np.ones((1, 8, 8), np.complex64), lost, np.ones(3, np.float32))
    assert scan.interpolation()[0].tolist() == [[0, 0]] * 3


@pytest.mark.slow
def test_repeated_exposures_are_no_overlap():
    scan, rng = simulate(across=3, step=30), np.random.default_rng(0)
    frames = rng.poisson(np.repeat(scan.frames, 3, axis=0))
    assert "Not recovered" in failed(frames, np.repeat(scan.reported, 3, axis=0)).message


@pytest.mark.slow
def test_a_weak_object_does_not_pass_for_a_stretched_scan():
    scan = simulate(strength=0.15)
    result = sg.ptychography(scan.frames, scan.reported)
    np.testing.assert_allclose(result.fitted["orientation"], np.eye(2), atol=0.03)


def test_a_sample_that_is_mostly_opaque():
    rng = np.random.default_rng(0)
    rough = ndimage.gaussian_filter(rng.standard_normal((96, 96)), 2)
    holes = ndimage.gaussian_filter(1.0 * (rough > np.quantile(rough, 0.93)), 0.7) * np.exp(
        3j * rough
    )
    with mock.patch.object(scan_scenes, "specimen", lambda *_: holes):
        scan = scan_scenes.simulate(1, size=32, across=10, photons=1e6)
    result = sg.ptychography(scan.frames, scan.reported)
    assert error(result, scan) < 0.15 and np.abs(result.x[result.fitted["lit"]]).max() < 2


def test_short_exposures_are_kept_at_any_scale():
    scan, exposure = simulate(), np.tile([0.01, 1], 32)
    frames = 1e-30 * np.random.default_rng(0).poisson(scan.frames * exposure[:, None, None])
    result = sg.ptychography(frames, scan.reported, detector=sg.Detector(exposure=exposure))
    assert "Note" not in result.message and error(result, scan) < 0.04


def test_passes_can_be_watched_limited_and_stopped(capsys):
    scan, seen = simulate(), []
    result = failed(scan.frames, scan.reported, max_iter=3, callback=seen.append, progress=True)
    assert result.status == "max_iter" and [one.iteration for one in seen] == [1, 2, 3]
    assert seen[0].x.shape == result.x.shape and "finding the probe" in capsys.readouterr().err
    assert failed(scan.frames, scan.reported, callback=lambda _: True).status == "stopped"


@pytest.mark.slow
def test_frames_on_disk_are_streamed_within_the_memory(tmp_path):
    scan, limit = simulate(across=32, photons=1e5), 4_000_000
    assert scan.frames.nbytes > limit
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["frames"], results = scan.frames, []

        def solve():
            results.append(sg.ptychography(file["frames"], scan.reported, max_memory=limit))

        plain()  # so that nothing is compiled or imported meanwhile
        assert harness.peak_bytes(solve) < limit / 2 + OBJECT_BYTES * results[0].x.size
    assert error(results[0], scan) < 0.06


@pytest.mark.slow
def test_other_array_libraries(place):
    scan = simulate(size=16, across=3, step=3)
    with scan_scenes.briefly(), harness.quiet():
        here, there = (
            sg.ptychography(to(scan.frames), to(scan.reported), max_iter=2, modes=1, prior=False)
            for to in (np.asarray, place)
        )
    assert type(there.x) is type(there.predict()) is type(place(scan.frames))
    assert sg.relative_error(to_host(there.predict()), here.predict()) < 1e-2


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_result_is_stored_whole(tmp_path, suffix):
    sg.save_result(plain(), tmp_path / f"scan{suffix}")
    for loaded in (sg.load_result(tmp_path / f"scan{suffix}"), pickle.loads(pickle.dumps(plain()))):
        assert loaded.fitted.keys() == plain().fitted.keys() and loaded.fitted["lit"].dtype == bool
        for name, value in plain().fitted.items():
            np.testing.assert_array_equal(loaded.fitted[name], value)


FRAMES, PLACES = np.ones((6, 8, 8)), np.arange(12.0).reshape(6, 2)


@pytest.mark.parametrize(
    "frames, positions, settings, words",
    [
        (FRAMES[0], PLACES, {}, "a scan has shape"),
        (FRAMES[:2], PLACES[:2], {}, "at least 4 frames"),
        (FRAMES * 1j, PLACES, {}, "must be real"),
        (FRAMES * 0, PLACES, {}, "no usable reading"),
        (FRAMES, None, {}, "positions are needed"),
        (FRAMES, PLACES.T, {}, "transpose it"),
        (FRAMES, PLACES * np.nan, {}, "NaN"),
        (FRAMES, PLACES * 1e-6, {}, "less than one pixel"),
        (FRAMES, PLACES * 1e3, {}, "apart, but a frame shows"),
        (FRAMES, PLACES, {"wavelength": 1}, "lack pixel and distance"),
        (FRAMES, PLACES, {"wavelength": "1nm", "pixel": "1um", "distance": "1m"}, "has a unit"),
        (FRAMES, PLACES, NEAR_OPTICS | {"focus": -600}, "behind the detector"),
        (FRAMES, PLACES, {"probe": np.ones((4, 4))}, "probe has shape"),
        (FRAMES, PLACES, {"probe": np.zeros((8, 8))}, "zero everywhere"),
        (FRAMES, PLACES, {"modes": 0}, "modes must be"),
        (FRAMES, PLACES, {"valid": np.ones((3, 3), bool)}, "does not broadcast"),
        (FRAMES, PLACES, {"signal": "real"}, "complex transmittance"),
        (FRAMES, PLACES, {"offset": 1}, "takes no 'offset'"),
        (FRAMES, PLACES, {"max_memory": 1000}, "max_memory allows"),
    ],
)
def test_bad_input_is_named(frames, positions, settings, words):
    with pytest.raises((ValueError, TypeError, MemoryError), match=words):
        sg.ptychography(frames, positions, **settings)
