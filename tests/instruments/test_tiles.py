"""Holograms that do not fit in memory, solved in tiles."""

import numpy as np
import pytest
from scipy import ndimage

import sparta_gpu as sg
from bench import harness
from bench.tiles import OPTICS, discs, error
from sparta_gpu import cli
from sparta_gpu.files import checkpoint
from sparta_gpu.instruments import tiles
from sparta_gpu.instruments.holography import tiling

NEAR, LIMIT = {**OPTICS, "distance": 40}, 14_000_000
FRAME, X = discs(1, 384, 40)
LINE = f"hologram y.npy --wavelength 0.5 --pixel 1 --distance 40 --max-memory {LIMIT} -o x.npz"


@pytest.fixture(scope="module")
def tiled():
    return sg.hologram(FRAME, **NEAR, max_memory=LIMIT)


@pytest.mark.parametrize("shape", [(100, 371), (64, 65), (900, 20)])
def test_the_weights_add_up_to_one_and_avoid_the_inner_edges(shape):
    total, cut = np.zeros(shape), tiles.cut(shape, (64, 64), (9, 12))
    for tile in cut:
        tiles.add_in_phase(total, tile, 1.0, False)
        for span, weights, size in zip(tile.window, tile.weights, shape, strict=True):
            assert len(weights) == min(64, size)
            assert span.start == 0 or not weights[:9].any()
            assert span.stop == size or not weights[-9:].any()
    np.testing.assert_allclose(total, 1, 1e-6)


def test_tiles_of_any_phase_are_joined_as_one_wave():
    rng = np.random.default_rng(0)
    wave, total = np.exp(1j * rng.random((150, 200))), np.zeros((150, 200), complex)
    for tile in tiles.cut(wave.shape, (64, 64), (8, 8)):
        tiles.add_in_phase(total, tile, wave[tile.window] * np.exp(6j * rng.random()), True)
    assert sg.relative_error(total, wave) < 1e-6


def test_tiles_are_about_as_good_as_one_piece_and_stay_within_the_memory(tiled):
    whole = sg.hologram(FRAME, **NEAR)
    assert tiled.success and " tiles of " in tiled.message and "tiles" not in whole.message
    assert error(tiled.x, X) < 1.1 * error(whole.x, X)
    assert np.abs(tiled.x - whole.x).max() < 0.1  # a seam would stand out
    assert sg.relative_error(tiled.predict(), whole.predict()) < 0.01
    assert harness.peak_bytes(lambda: sg.hologram(FRAME, **NEAR, max_memory=LIMIT)) < LIMIT


@pytest.mark.slow
def test_a_clear_object_is_joined_in_phase():
    rng = np.random.default_rng(0)
    phase = ndimage.gaussian_filter(rng.standard_normal((384, 384)), 2.5, mode="wrap")
    phase = 4 * np.maximum(phase, 0)
    field = 1 + sg.Propagation(phase.shape, **NEAR) @ (np.exp(1j * phase) - 1)
    frame = rng.poisson(1e4 * np.abs(field) ** 2)
    whole, cut = (sg.hologram(frame, **NEAR, signal="phase", max_memory=m) for m in (None, LIMIT))
    errors = [np.angle(1 + result.x) - phase for result in (whole, cut)]
    fine = [np.std(error - ndimage.gaussian_filter(error, 8)) for error in errors]
    assert " tiles of " in cut.message and fine[1] < 1.2 * fine[0]
    assert errors[1].std() < 0.5 * phase.std()  # the broad phase is less sure in a tile
    assert np.abs(1 + cut.x).min() > 0.98


def test_a_background_a_dark_level_a_mask_and_a_batch():
    gains, valid = np.random.default_rng(0).uniform(0.5, 1.5, FRAME.shape), FRAME > 0
    valid[:250, :250] = False  # a whole tile
    settings = {"background": 900 * gains + 50, "detector": sg.Detector(dark=50), "valid": valid}
    result = sg.hologram([FRAME * gains + 50] * 2, **NEAR, **settings, max_memory=LIMIT)
    assert result.success.tolist() == [True, True] and np.isfinite(result.x).all()
    whole = sg.hologram(FRAME * gains + 50, **NEAR, **settings)
    assert error(result.x[1, 280:], X[280:]) < 1.1 * error(whole.x[280:], X[280:])


def test_one_nan_is_refused_as_in_one_piece():
    frame = FRAME.astype("f4")
    frame[380, 380] = np.nan
    with pytest.raises(ValueError, match="holds NaN"):
        sg.hologram(frame, **NEAR, max_memory=LIMIT)


def test_a_dim_corner_is_not_taken_for_the_sample():
    x, rng = np.pad(discs(1, 256, 40)[1], 128), np.random.default_rng(0)
    beam = 0.05 ** (np.sum((np.indices(x.shape) / 256 - 1) ** 2, axis=0) / 2)
    frame = rng.poisson(2000 * beam * abs(1 + sg.Propagation(x.shape, **NEAR) @ x) ** 2)
    assert sg.hologram(frame, **NEAR, max_memory=LIMIT).success


def test_a_wrong_distance_is_no_success():
    with pytest.warns(sg.RecoveryWarning, match="out of focus"):
        sg.hologram(FRAME, **OPTICS, distance=15, max_memory=LIMIT)


def test_tiles_that_cannot_hold_the_fringes_are_refused():
    with pytest.raises(MemoryError, match="too small to hold its fringes"):
        sg.hologram(FRAME, **OPTICS, distance=300, max_memory=LIMIT)
    with pytest.raises(MemoryError, match="even in tiles"):
        sg.hologram(FRAME, **NEAR, max_memory=LIMIT // 2)


@pytest.mark.slow
def test_a_run_resumes_at_the_next_tile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(checkpoint.Checkpoint, "is_due", lambda self: True)
    np.save("y.npy", FRAME)
    assert cli.main(LINE.replace("x.npz", "whole.npz").split()) == 0
    added, add = [], tiling._Joined.add

    def broken_off(joined, tile, result):
        added.append(tile.window)
        if len(added) == 3:
            raise KeyboardInterrupt
        add(joined, tile, result)

    monkeypatch.setattr(tiling._Joined, "add", broken_off)
    assert cli.main(LINE.split()) == 130
    assert cli.main([*LINE.split(), "--resume", "--max-memory", "15MB"]) == 0
    resumed, whole = sg.load_result("x.npz"), sg.load_result("whole.npz")
    assert added[3] == added[2] and resumed.message == whole.message
    np.testing.assert_array_equal(resumed.x, whole.x)
