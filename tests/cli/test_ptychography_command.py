import json
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
import tifffile

import sparta_gpu as sg
from bench import scan_scenes
from helpers import interrupted_after
from sparta_gpu import cli
from sparta_gpu.files.cxi import read_cxi

SCAN = scan_scenes.simulate(1, size=32, across=6, photons=1e6)
OPTICS = {"wavelength": 1e-10, "pixel": 1e-4, "distance": 3.2}  # the object's pixel is 100 nm
DETECTOR = "entry_1/instrument_1/detector_1/"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with scan_scenes.briefly():
        yield


def write_cxi(name="scan.cxi", **changes):
    rows, columns = SCAN.reported.T * 1e-7
    datasets = {
        DETECTOR + "data": SCAN.frames.astype(np.uint32),
        DETECTOR + "distance": 3.2,
        DETECTOR + "x_pixel_size": 1e-4,
        DETECTOR + "y_pixel_size": 1e-4,
        "entry_1/instrument_1/source_1/energy": 1.986445857e-15,
        "entry_1/sample_1/geometry_1/translation": np.c_[columns, rows, 0 * rows],
    }
    datasets |= {key if "/" in key else DETECTOR + key: value for key, value in changes.items()}
    with h5py.File(name, "w") as file:
        for key, value in datasets.items():
            if value is not None:
                file[key] = value
    return name


def sparta(line):
    return cli.main(["ptychography", *line.split()])


def test_a_cxi_file_needs_no_flags(capsys):
    mask, frames = np.zeros((32, 32), np.uint32), SCAN.frames + 7
    mask[3], mask[10:20], frames[:, 3] = 1, 0x1000, 5e4
    write_cxi(data=frames, mask=mask, data_dark=np.full((2, 32, 32), 7.0))
    assert sparta("scan.cxi -o scan.h5 --plot scan.png --resolution --json") == 0
    summary, result = json.loads(capsys.readouterr().out), sg.load_result("scan.h5")
    assert summary["fitted"]["pixel"] == pytest.approx([1e-7] * 2) and "Note" not in result.message
    assert 1e-7 <= summary["fitted"]["resolution"] < 3e-7 and "probe" not in summary["fitted"]
    assert scan_scenes.object_error(result.x, result.fitted["positions"] / 1e-7, SCAN) < 0.04
    np.testing.assert_array_equal(sg.ptychography("scan.cxi").x, result.x)


def test_what_a_cxi_file_lacks_is_asked_for(capsys):
    write_cxi(distance=None)
    assert sparta("scan.cxi") == 2 and "does not say its distance" in capsys.readouterr().err
    assert sparta("scan.cxi --distance 3200mm -o x.tiff --amplitude-phase") == 0
    with tifffile.TiffFile("x.tiff") as file:
        assert file.pages[0].get_resolution()[0] == pytest.approx(10)  # pixels per µm


def test_positions_take_the_place_of_faulty_translations(capsys):
    write_cxi(**{"entry_1/sample_1/geometry_1/translation": np.zeros((5, 3))})
    assert sparta("scan.cxi") == 2 and "translations have shape" in capsys.readouterr().err
    np.save("stage.npy", SCAN.reported * 1e-7)
    assert sparta("scan.cxi --positions stage.npy") == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"entry_1/instrument_1/source_1/energy": 12398.42},  # in eV
        {"distance": None, "corner_position": [0.1, 0.1, 3.2]},
        {"x_pixel_size": None, "basis_vectors": [[0, -1e-4], [-1e-4, 0], [0, 0]]},
        {"basis_vectors": [[0, -1, 0], [-1, 0, 0]]},
        {
            "data": None,
            "entry_1/data_1/data": SCAN.frames,
            "mask": np.zeros(SCAN.frames.shape, "u4"),
        },
    ],
)
def test_the_ways_in_which_cxi_files_differ(changes):
    file = read_cxi(write_cxi(**changes))
    assert [file.wavelength, *file.pixel, file.distance] == pytest.approx([1e-10, 1e-4, 1e-4, 3.2])
    np.testing.assert_allclose(file.positions, SCAN.reported * 1e-7)
    assert file.frames.shape == SCAN.frames.shape and (file.valid is None or file.valid[3:5].all())


def test_plain_files_with_units_give_what_the_library_gives(capsys):
    tifffile.imwrite("frames.tiff", SCAN.frames)
    np.savetxt("stage.csv", SCAN.reported * 1e-4, delimiter=",", header="row,column", comments="")
    line = "frames.tiff --positions stage.csv --wavelength 0.1nm --pixel 100um --distance 3.2m"
    assert sparta(line) == 2 and "--position-unit" in capsys.readouterr().err
    assert sparta(f"{line} --position-unit mm --weight 0 --modes 2 -o x.npz") == 0
    wanted = sg.ptychography(SCAN.frames, SCAN.reported * 1e-7, **OPTICS, prior=False, modes=2)
    assert sg.relative_error(sg.load_result("x.npz").x, wanted.x) < 0.01
    assert sparta("frames.tiff") == 2 and "--positions is needed" in capsys.readouterr().err
    assert sparta("frames.tiff --positions stage.csv -o frames.tiff") == 2


@pytest.mark.parametrize("flags", ["", "--prior tv"])
def test_a_run_that_was_broken_off_resumes_to_the_same_answer(flags, monkeypatch, capsys):
    write_cxi()
    assert sparta(f"scan.cxi -o whole.npz {flags}") == 0
    with interrupted_after(23):  # beyond the first rate
        assert sparta(f"scan.cxi -o x.npz {flags}") == 130 and "--resume" in capsys.readouterr().err
    assert sparta(f"scan.cxi -o x.npz {flags} --resume --modes 2") == 2
    assert "modes changed" in capsys.readouterr().err
    monkeypatch.setattr("sparta_gpu.instruments.ptychography.plan.choose", None)
    assert sparta(f"scan.cxi -o x.npz {flags} --resume") == 0
    whole, resumed = sg.load_result("whole.npz"), sg.load_result("x.npz")
    np.testing.assert_array_equal(resumed.x, whole.x)
    np.testing.assert_array_equal(resumed.history, whole.history)


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path):
    scan = scan_scenes.simulate(0, size=48, across=30)
    np.savez("scan.npz", frames=scan.frames, positions=scan.reported)
    line = "scan.npz:frames --positions scan.npz:positions -o x.h5"
    process = subprocess.Popen([sys.executable, "-m", "sparta_gpu", "ptychography", *line.split()])
    while process.poll() is None and not (tmp_path / "x.h5.partial" / "state.npz").exists():
        time.sleep(0.02)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    assert sparta(line) == 2 and sparta(f"{line} --resume") == 0
    result = sg.load_result("x.h5")
    assert scan_scenes.object_error(result.x, result.fitted["positions"], scan) < 0.06
    assert not (tmp_path / "x.h5.partial").exists()
