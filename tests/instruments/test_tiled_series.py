"""Scans and lamp arrays that do not fit in memory, solved in tiles."""

import numpy as np
import pytest

import sparta_gpu as sg
from bench import harness, lamp_scenes, scan_scenes
from bench.lamp_scenes import OPTICS
from sparta_gpu import cli
from sparta_gpu.files.checkpoint import Checkpoint
from sparta_gpu.instruments.ptychography import tiling

SCAN_LIMIT, LAMP_LIMIT = 9_000_000, 30_000_000
LINES = {
    "scan": f"ptychography y.npy --positions places.npy --max-memory {SCAN_LIMIT}",
    "lamps": "fourier-ptychography y.npy --sines places.npy --wavelength 0.5 --pixel 1.5 --na 0.1 "
    f"--max-memory {LAMP_LIMIT}",
}


@pytest.fixture(scope="module")
def scan():
    return scan_scenes.simulate(3, "pinhole", size=32, across=34, step=4.5, error=0.3)


@pytest.fixture(scope="module")
def lamps():
    return lamp_scenes.simulate(3, size=112, side=7)


def test_each_tile_of_a_ring_touches_one_before_and_every_frame_has_one_tile():
    angles = np.random.default_rng(0).uniform(0, 1.8 * np.pi, 3000)
    places = 100 * np.c_[np.cos(angles), np.sin(angles)]
    groups = list(tiling._touching_first(list(tiling._groups(places, 11, 5.0))))
    owned = [group.members[group.is_own] for group in groups]
    np.testing.assert_array_equal(np.sort(np.concatenate(owned)), np.arange(3000))
    for i in range(1, 11):
        assert np.isin(groups[i].members, np.concatenate(owned[:i])).any()


@pytest.mark.slow
def test_a_tiled_scan_is_about_as_good_as_one_piece(scan):
    with scan_scenes.briefly():
        whole, tiled = (
            sg.ptychography(scan.frames, scan.reported, max_memory=limit)
            for limit in (None, SCAN_LIMIT)
        )
    assert tiled.success and "tiles, which share one probe" in tiled.message
    errors = [scan_scenes.object_error(r.x, r.fitted["positions"], scan) for r in (whole, tiled)]
    misfits = [sg.relative_error(r.predict() ** 0.5, scan.frames**0.5) for r in (whole, tiled)]
    assert "tiles" not in whole.message
    assert errors[1] < 1.2 * errors[0] and misfits[1] < 1.05 * misfits[0]


@pytest.mark.slow
def test_a_tiled_scan_stays_within_the_memory_and_obeys_max_iter(scan):
    found = []

    def solve():
        found.append(sg.ptychography(scan.frames, scan.reported, max_memory=SCAN_LIMIT, max_iter=3))

    with pytest.warns(sg.RecoveryWarning, match="Raise max_iter"):
        solve()  # imports and compiles
        assert harness.peak_bytes(solve) < SCAN_LIMIT
    assert found[1].iterations == 3 and " tiles" in found[1].message


@pytest.mark.slow
def test_a_tiled_field_has_no_seam(lamps):
    whole, tiled = (
        sg.fourier_ptychography(lamps.frames, lamps.sines, **OPTICS, max_memory=limit)
        for limit in (None, LAMP_LIMIT)
    )
    assert tiled.success and " 4 tiles of " in tiled.message and tiled.x.shape == whole.x.shape
    assert lamp_scenes.object_error(tiled.x, lamps.x) < 0.25
    rows = np.abs(np.abs(tiled.x) - np.abs(whole.x)).mean(axis=1)[8:-8]
    assert rows.max() < 2 * np.median(rows) < 0.04
    assert sg.relative_error(tiled.predict() ** 0.5, lamps.frames**0.5) < 0.06


def test_a_raster_of_whole_pixels_is_joined():
    raster = scan_scenes.simulate(3, "pinhole", size=32, across=35, step=4, raster=True)
    with scan_scenes.briefly():
        result = sg.ptychography(raster.frames, raster.reported, max_memory=SCAN_LIMIT)
    assert " tiles" in result.message and result.success
    assert scan_scenes.object_error(result.x, result.fitted["positions"], raster) < 0.05


@pytest.mark.slow
def test_neither_a_dark_corner_nor_a_dead_lamp_nor_a_sliver_misleads(lamps):
    frames, rng = lamps.frames.copy(), np.random.default_rng(0)
    frames[:, 40:, 40:], frames[24] = rng.poisson(2, frames[:, 40:, 40:].shape), 0
    with harness.quiet():
        swapped = sg.fourier_ptychography(
            frames, lamps.sines[:, ::-1], **OPTICS, max_memory=LAMP_LIMIT
        )
    np.testing.assert_allclose(swapped.fitted["orientation"], [[0, 1], [1, 0]], atol=0.1)
    valid = np.arange(112) < 56
    result = sg.fourier_ptychography(
        lamps.frames, lamps.sines, **OPTICS, valid=valid, max_memory=LAMP_LIMIT
    )
    assert result.success and "are not judged" in result.message


def test_too_little_memory_names_what_tiles_need(lamps):
    with pytest.raises(MemoryError, match=r"even in tiles these frames need about 1\d\.\d MB"):
        sg.fourier_ptychography(lamps.frames, lamps.sines, **OPTICS, max_memory=5_000_000)


@pytest.mark.slow
def test_a_tile_without_light_does_not_count_but_a_scrambled_one_does(lamps):
    valid, frames = np.ones(lamps.frames.shape[1:], bool), lamps.frames.copy()
    valid[40:, 40:] = False
    result = sg.fourier_ptychography(
        frames, lamps.sines, **OPTICS, valid=valid, max_memory=LAMP_LIMIT
    )
    assert result.success and "are not judged" in result.message
    frames[:, 70:, 70:] = np.random.default_rng(0).permutation(frames[:, 70:, 70:])
    with pytest.warns(sg.RecoveryWarning):
        result = sg.fourier_ptychography(frames, lamps.sines, **OPTICS, max_memory=LAMP_LIMIT)
    assert result.status == "poor_fit"


@pytest.mark.slow
@pytest.mark.parametrize("kind", LINES)
def test_a_resumed_run_and_a_cluster_give_the_same(
    kind, request, cluster, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    frames, places, *_ = request.getfixturevalue(kind)
    np.save("y.npy", frames)
    np.save("places.npy", places)
    line, saved, save = LINES[kind].split(), [], Checkpoint.save
    assert cli.main([*line, "-o", "here.npz"]) == 0
    assert cli.main([*line, "-o", "there.npz", "--scheduler", cluster.scheduler_address]) == 0

    def broken_off(checkpoint, index, result):
        saved.append(index)
        if len(saved) == 3:
            raise KeyboardInterrupt
        save(checkpoint, index, result)

    monkeypatch.setattr(Checkpoint, "save", broken_off)
    assert cli.main([*line, "-o", "resumed.npz"]) == 130
    assert cli.main([*line, "-o", "resumed.npz", "--resume", "--max-memory", "4MB"]) == 2
    assert "the stored tiles of this run need" in capsys.readouterr().err
    assert cli.main([*line, "-o", "resumed.npz", "--resume", "--max-memory", "1GB"]) == 0
    assert saved[3] == saved[2] and len(saved) == len(set(saved)) + 1
    here, there, resumed = (sg.load_result(f"{name}.npz") for name in ("here", "there", "resumed"))
    assert " tiles" in here.message and here.message == resumed.message
    assert sg.relative_error(there.x, here.x) < 1e-3
    assert sg.relative_error(resumed.x, here.x) < 0.03  # more memory allows larger mini-batches
