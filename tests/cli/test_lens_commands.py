"""`sparta fourier-ptychography` and `sparta pupil`."""

import json

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import sparta_gpu as sg
from bench import cameras, lamp_scenes, pupil_scenes
from helpers import interrupted_after
from sparta_gpu import cli

LAMPS = lamp_scenes.simulate(1, side=7, height=76)
LENS = "--wavelength 500nm --pixel 1.5um --na 0.1"
GRID = f"fourier-ptychography frames.tiff {LENS} --pitch 4mm --height 7.6cm"
STAR = pupil_scenes.simulate(0, (-0.5, 0.5), size=48, rms=0.15, among=15)
TELESCOPE = "--wavelength 600nm --pixel 7um --na 0.02"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("frames.tiff", LAMPS.frames.astype(np.uint16))


def sparta(line):
    return cli.main(line.split())


def test_a_grid_of_lamps_gives_what_the_library_gives(capsys):
    assert sparta(f"{GRID} -o x.h5 --plot x.png --json") == 0
    summary, result = json.loads(capsys.readouterr().out), sg.load_result("x.h5")
    wanted = sg.fourier_ptychography(LAMPS.frames, LAMPS.sines, **lamp_scenes.OPTICS)
    assert sg.relative_error(result.x, wanted.x) < 1e-3 and Image.open("x.png").width > 1000
    assert len(summary["fitted"]["zernike"]) == 66 and "pupil" not in summary["fitted"]
    assert result.fitted.keys() == wanted.fitted.keys()


def test_amplitudes_and_sines_in_a_matlab_file():
    scipy.io.savemat("run.mat", {"I": np.sqrt(LAMPS.frames).transpose(1, 2, 0), "s": LAMPS.sines.T})
    line = f"fourier-ptychography run.mat:I --sines run.mat:s {LENS} --measured amplitude"
    assert sparta(f"{line} --layout columns -o x.tiff --amplitude-phase") == 0
    with tifffile.TiffFile("x.tiff") as file:
        assert file.pages[0].get_resolution()[0] == pytest.approx(file.pages[0].shape[0] / 48 / 1.5)


@pytest.mark.parametrize(
    "line, words",
    [
        (f"fourier-ptychography frames.tiff {LENS}", "give --sines, or --pitch"),
        (f"{GRID} --lamps 5x9", "49 frames"),
        (f"{GRID} --sines frames.tiff", "leave out --pitch"),
        (f"pupil frames.tiff {TELESCOPE} --defocus 1:2", "FIRST:LAST:COUNT"),
        (f"pupil frames.tiff {TELESCOPE} --defocus 1mm,2mm,3mm", "shape"),
    ],
)
def test_what_is_missing_or_wrong_is_named(line, words, capsys):
    assert sparta(line) == 2 and words in capsys.readouterr().err


def test_a_run_that_was_broken_off_resumes_to_the_same_answer(monkeypatch, capsys):
    assert sparta(f"{GRID} -o whole.npz") == 0
    with interrupted_after(14):  # beyond the first rate
        assert sparta(f"{GRID} -o x.npz") == 130
    assert sparta(f"{GRID} -o x.npz --resume --order snake") == 2
    assert "order changed" in capsys.readouterr().err
    monkeypatch.setattr("sparta_gpu.instruments.fourier_ptychography.plan.begin", None)
    assert sparta(f"{GRID} -o x.npz --resume") == 0
    np.testing.assert_array_equal(sg.load_result("x.npz").x, sg.load_result("whole.npz").x)


def test_a_pair_of_images_and_an_aperture(capsys):
    for name, image in zip(("in.tiff", "out.tiff"), STAR.stack, strict=True):
        tifffile.imwrite(name, image.astype(np.uint16))
    Image.fromarray(STAR.aperture).save("aperture.png")
    defocus = f"{STAR.defocus[0] / 1000}:{STAR.defocus[1] / 1000}mm:2"
    line = f"pupil in.tiff out.tiff {TELESCOPE} --defocus {defocus} --support aperture.png"
    assert sparta(f"{line} -o x.h5 --plot x.png --json") == 0
    fitted = json.loads(capsys.readouterr().out)["fitted"]
    assert pupil_scenes.wavefront_error(fitted["zernike"], STAR) < 0.01
    assert sg.load_result("x.h5").x.shape == (48, 48) and Image.open("x.png").width > 1000


def test_a_batch_of_stacks_with_their_planes_last(capsys):
    np.save("stars.npy", np.stack([STAR.stack, 0 * STAR.stack]).transpose(2, 3, 1, 0))
    defocus = ",".join(f"{z}um" for z in STAR.defocus)
    assert sparta(f"pupil stars.npy --layout columns {TELESCOPE} --defocus {defocus} -o x.npz") == 1
    assert sg.load_result("x.npz").status[1] == "underdetermined"


def test_a_blurred_camera(capsys):
    from scipy.ndimage import gaussian_filter

    _, A, x, y = cameras.stars(0)
    np.save("masks.npy", A._stored)
    np.save("y.npy", gaussian_filter(y, (0, 0.5, 0.5), mode="wrap"))
    line = "solve y.npy --masks masks.npy --measured intensity --signal nonnegative --restarts 1"
    sparta(line)
    assert "try --blur fit" in capsys.readouterr().out
    assert sparta(f"{line} --blur fit -o x.npy") == 0
    assert sg.relative_error(np.load("x.npy"), x) < 1e-5
