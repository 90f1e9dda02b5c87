"""How the commands take their files, and what they say about them."""

import json
import os

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

import sparta_gpu as sg
from helpers import batch_problem
from sparta_gpu.cli import solve

A, X, Y = batch_problem(5)
OPTICS = "--wavelength 0.5 --pixel 1 --distance 20 -k 2"
OBJECTS = np.zeros((4, 20, 24), complex)
OBJECTS[range(4), range(4, 8), 9] = 0.5j
H = sg.Propagation((20, 24), wavelength=0.5, pixel=1, distance=20)
HOLOGRAMS = np.round(100 * abs(1 + H @ OBJECTS) ** 2).astype(np.uint8)


def brightest():
    x = abs(np.load("x.npy"))
    return [divmod(int(image.argmax()), 24) for image in x.reshape(-1, 20, 24)]


def test_holograms_in_folders_lists_and_movies(sparta):
    os.mkdir("frames")
    for number, frame in zip((1, 2, 10, 11), HOLOGRAMS, strict=True):
        Image.fromarray(frame).save(f"frames/{number}.bmp")
    movie = np.moveaxis(HOLOGRAMS, 0, -1)
    np.save("movie.npy", movie)
    scipy.io.savemat("a.mat", {"frames": movie[..., :2]})
    scipy.io.savemat("b.mat", {"frames": movie[..., 2:]})
    listed = " ".join(f"frames/{number}.bmp" for number in (1, 2, 10, 11))
    for frames in ("frames", listed, "movie.npy", "a.mat b.mat"):
        sparta(f"hologram {frames} {OPTICS} -o x.npy")
        assert brightest() == [(4, 9), (5, 9), (6, 9), (7, 9)]
    assert "order given" in sparta(f"hologram {' '.join(sorted(listed.split()))} {OPTICS} -o x.npy")
    assert brightest() == [(4, 9), (6, 9), (7, 9), (5, 9)]
    assert "among the frames" in sparta(f"hologram frames {OPTICS} -o frames/x.tif", 2)
    assert "would overwrite b.mat" in sparta(f"hologram a.mat b.mat {OPTICS} -o b.mat", 2)


def test_a_channel(sparta):
    Image.fromarray(np.dstack(HOLOGRAMS[:3])).save("colour.png")
    np.save("colour.npy", np.dstack(HOLOGRAMS[:3]))
    Image.fromarray(np.full((20, 24), 7, np.uint8)).save("grey.png")
    assert "--channel green" in sparta(f"hologram colour.png {OPTICS}", 2)
    for name in ("colour.png", "colour.npy"):
        sparta(f"hologram {name} {OPTICS} --channel green --background grey.png -o x.npy")
        assert brightest() == [(5, 9)]
    assert "no channels" in sparta(f"hologram grey.png {OPTICS} --channel 1", 2)


def test_negative_numbers_in_exponent_form(sparta):
    np.save("frame.npy", HOLOGRAMS[0])
    sparta("hologram frame.npy --wavelength 5e-7 --pixel 1e-6 --distance -2e-5 -k 2 -o x.npy")
    assert np.load("x.npy")[4, 9] == pytest.approx(-0.5j, abs=0.05)  # the twin image
    np.save("y.npy", abs(A @ X[0] - 2 + 1j))
    sparta("solve y.npy --matrix A.npy --offset -2e0+1i --signal real -k 3 -o x.npy")
    np.testing.assert_allclose(np.load("x.npy"), X[0], atol=1e-7)


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csc_array])
def test_images_that_matlab_flattened(sparta, store):
    frames = Y.T.reshape(10, 12, 5, order="F")
    scipy.io.savemat(
        "lab.mat", {"TM": store(A), "frames": frames + 3, "dark": np.full((10, 12), 3)}
    )
    line = "solve lab.mat:frames --matrix lab.mat:TM --dark lab.mat:dark --shape 8x10 -k 3"
    assert "--order" not in sparta(f"{line} --order F -o x.npy")
    images = X.reshape(5, 10, 8).transpose(0, 2, 1)
    assert sg.relative_error(np.load("x.npy"), images, ndim=2).max() < 1e-7
    assert "--order F" in sparta("solve y.npy --matrix lab.mat:TM --shape 8x10 -k 3")


def test_camera_frames_with_a_matrix(sparta):
    tifffile.imwrite("frames.tif", Y.reshape(5, 10, 12))
    sparta("solve frames.tif --matrix A.npy -k 3 -o x.npy")
    assert sg.relative_error(np.load("x.npy"), X, ndim=1).max() < 1e-7
    np.save("turned.npy", np.zeros((12, 10)))
    assert "(12, 10)" in sparta("solve frames.tif --matrix A.npy --dark turned.npy", 2)


def test_the_summary_counts_dark_frames_and_empty_rows(sparta, tmp_path):
    rows = [",".join(map(str, y)) for y in (Y[0], 0 * Y[0], Y[1])]
    (tmp_path / "Y.csv").write_text("\n".join([*rows[:2], "," * 119, rows[2]]))
    line = "solve Y.csv --matrix A.npy -k 3"
    assert "of 4 signals (2 converged, 1 dark, 1 invalid)" in sparta(f"{line} -o x.npy", 1)
    assert sg.relative_error(np.load("x.npy")[3], X[1]) < 1e-7
    assert json.loads(sparta(f"{line} --json", 1).splitlines()[0])["dark_frames"] == 1


def test_a_mask_that_drops_most_readings(sparta):
    bad = np.arange(120) < 6
    np.save("bad.npy", bad)
    np.save("good.npy", ~bad)
    line = "solve Y.npy --matrix A.npy -k 3 --restarts 0 --chunk 2 --valid"
    assert sparta(f"{line} bad.npy", 1).count("keeps only 6 of 120 readings; add --invert") == 1
    assert "leave out --invert-valid" in sparta(f"{line} good.npy --invert-valid", 1)
    assert "keeps only" not in sparta(f"{line} good.npy")
    assert "keeps only" not in sparta(f"{line} bad.npy --invert-valid")
    assert "belongs to --valid" in sparta("solve y.npy --matrix A.npy --invert-valid", 2)


def test_no_error_is_empty(sparta, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(solve, "as_operator", fail)
    assert "error: out of memory" in sparta("solve y.npy --matrix A.npy", 2)


def test_info(sparta):
    run = {"y": np.array([1.5, np.nan, -2]), "counts": np.array([[3, 9], [4, 5]], np.uint16)}
    sparse = scipy.sparse.csc_array([[3 + 4j, 0], [0, 1]])
    scipy.io.savemat("lab.mat", {"run": run, "TM": sparse, "note": "words"})
    scipy.sparse.save_npz("TM.npz", sparse)
    Image.fromarray(np.array([[[1, 2], [5, 7]]], np.uint8)).save("two.png")
    lines = [" ".join(line.split()) for line in sparta("info lab.mat TM.npz two.png").splitlines()]
    assert lines == [
        "lab.mat:run.y 3 float64 -2 to 1.5, 1 NaN or infinite",
        "lab.mat:run.counts 2×2 uint16 3 to 9",
        "lab.mat:TM 2×2 complex128 magnitude 0 to 5",
        "TM.npz 2×2 complex128 magnitude 0 to 5",
        "two.png --channel 0 1×2 uint8 1 to 5",
        "two.png --channel 1 1×2 uint8 2 to 7",
    ]
    assert_array_equal(sg.read(lines[1].split()[0]), run["counts"])
    printed = sparta("info absent.h5 y.npy", 2)
    assert "absent.h5 does not exist" in printed and "y.npy  120  float64" in printed
