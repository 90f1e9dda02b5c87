"""The commands, run in this process."""

import json
from functools import partial

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import sparta_gpu as sg
from bench.problems import quarter_masks, sparse_signal
from helpers import batch_problem, bead_distances
from sparta_gpu.cli import simulations
from sparta_gpu.files.reading import open_source

A, X, Y = batch_problem(5)


def worst(x, truth, ndim=1):
    return np.max(sg.relative_error(x, truth, ndim=ndim))


@pytest.mark.parametrize("suffix", ["npy", "csv", "tiff", "npz", "mat", "h5"])
@pytest.mark.parametrize("y, truth", [("y", X[0]), ("Y", X)])
def test_outputs(sparta, tmp_path, suffix, y, truth):
    assert f"Wrote x.{suffix}" in sparta(
        f"solve {y}.npy --matrix A.npy -k 3 --chunk 2 -o x.{suffix}"
    )
    whole = suffix in ("npz", "mat", "h5")
    x = sg.load_result(f"x.{suffix}").x if whole else open_source(f"x.{suffix}").read(None)
    assert worst(x.reshape(truth.shape), truth) < 1e-8
    assert len(list(tmp_path.iterdir())) == 4


def test_a_matlab_file_with_columns_of_counts_and_a_dark_frame(sparta):
    dark = np.arange(120, dtype=np.uint16) + 300
    counts = np.round(100 * Y**2).astype(np.uint16) + dark
    counts[:, 7] = 0  # below the dark level, where unsigned subtraction would wrap
    scipy.io.savemat("lab.mat", {"TM": A, "frames": counts.T})
    np.savetxt("dark.csv", dark, "%d")
    np.savetxt("valid.txt", np.arange(120) != 9, "%d")
    line = "solve lab.mat:frames --matrix lab.mat:TM --measured intensity --dark dark.csv"
    summary = json.loads(sparta(f"{line} --valid valid.txt -k 4% --json -o x.npy --plot x.png"))
    assert (summary["recovered"], summary["k"], summary["kernels"]) == (5, [3] * 5, "numba")
    assert worst(np.load("x.npy"), 10 * X) < 0.01
    assert Image.open("x.png").width > 500


@pytest.mark.parametrize("patterns_last", [False, True])
def test_masks(sparta, patterns_last):
    rng = np.random.default_rng(0)
    masks = quarter_masks(rng, 3, (20, 24))
    images = np.array([sparse_signal(rng, (20, 24), 12, "complex") for _ in range(2)])
    frames = abs(sg.CodedDiffraction(masks, centered=True) @ images)
    np.save("masks.npy", np.moveaxis(masks, 0, -1) if patterns_last else masks)
    np.save("frames.npy", frames.transpose(2, 3, 1, 0) if patterns_last else frames)
    np.save("stop.npy", np.arange(480).reshape(20, 24) != 252)
    for suffix in ("tiff", "csv"):
        sparta(f"solve frames.npy --masks masks.npy --centered --valid stop.npy -o x.{suffix}")
        assert worst(open_source(f"x.{suffix}").read(None).reshape(images.shape), images, 2) < 1e-7


def test_masks_that_look_like_phases_get_a_remark(sparta):
    rng = np.random.default_rng(0)
    masks, image = rng.random((3, 12, 16)), sparse_signal(rng, (12, 16), 4, "real")
    for scale in (1, 2 * np.pi):
        np.save("masks.npy", scale * masks)
        np.save("frames.npy", abs(sg.CodedDiffraction(scale * masks) @ image))
        said = sparta("solve frames.npy --masks masks.npy --signal real")
        assert ("save exp(iφ) instead" in said) == (scale > 1)


def test_the_librarys_options(sparta):
    x = sg.DCT().synthesize(X[0].reshape(8, 10))
    np.save("y.npy", abs(A @ x.ravel() + 1 + 2j))
    np.save("start.npy", 0.9 * x)
    line = "solve y.npy --matrix A.npy --shape 8x10 --basis dct --offset 1+2i --signal real -k 3"
    sparta(
        f"{line} --method sparta --x0 start.npy --tol 1e-11 "
        "--max-iter 500 --seed 4 --device cpu -o x.h5"
    )
    result = sg.load_result("x.h5")
    np.testing.assert_allclose(result.x, x, atol=1e-9)
    assert [result.settings[name] for name in ("method", "tol", "seed")] == ["sparta", 1e-11, 4]


def test_a_run_that_does_not_recover_still_writes(sparta):
    np.save("Y.npy", [Y[0], Y[1] ** 2, Y[2] * np.nan])
    printed = sparta("solve Y.npy --matrix A.npy --restarts 2 -k 3 -o x.npz", 1)
    assert "Recovered 1 of 3" in printed
    assert "--measured intensity" in printed
    assert sg.load_result("x.npz").success.tolist() == [True, False, False]
    assert (
        json.loads(sparta("solve Y.npy --matrix A.npy --restarts 0 --json", 1))["residual"][2]
        is None
    )


@pytest.mark.parametrize(
    "line, cause",
    [
        ("absent.npy --matrix A.npy", "absent.npy does not exist"),
        ("y.npy", "--matrix --masks is required"),
        ("y.npy:v --matrix A.npy", "no names"),
        ("y.npy --matrix Y.npy", "transposed"),
        ("square.npy --matrix A.npy", "--layout"),
        ("nan.npy --matrix A.npy", "NaN"),
        ("Y.npy --matrix zeros.npy --chunk 2 -o x.npy", "all zeros"),
        ("y.npy --matrix A.npy -k 81", "from 1 to 80"),
        ("y.npy --matrix A.npy -k ten", "neither a count"),
        ("y.npy --matrix A.npy --basis db0", "unknown wavelet"),
        ("y.npy --matrix A.npy --method taf --restarts 2", "belongs to --method auto"),
        ("y.npy --matrix A.npy --dark Y.npy", "one for each"),
        ("y.npy --matrix A.npy --device tpu", "device must be"),
        ("y.npy --matrix A.npy --max-memory 2kB", "needs about"),
        ("y.npy --matrix A.npy --resume", "needs the -o"),
        ("y.npy --matrix A.npy -o x.xls", "must end in"),
        ("y.npy --matrix A.npy -o x.png", "holds one image"),
        ("y.npy --matrix A.npy -o absent/x.npy", "does not exist"),
        ("y.npy --matrix A.npy -o ./A.npy", "would overwrite A.npy"),
        ("y.npy --matrix A.npy -o link.npy", "would overwrite y.npy"),
        ("y.npy --matrix A.npy --shape 8x10 -o x.png --plot x.png", "would overwrite x.png"),
    ],
)
def test_bad_input(sparta, tmp_path, line, cause):
    np.save("square.npy", np.ones((120, 120)))
    np.save("zeros.npy", A * 0)
    np.save("nan.npy", Y[0] * np.nan)
    (tmp_path / "link.npy").symlink_to("y.npy")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in sparta(f"solve {line}", 2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_the_measured_hologram(sparta, data):
    optics = "--wavelength 532e-9 --pixel 3.88e-8 --distance 7.2822e-6 --index 1.52"
    assert "numba kernels" in sparta(
        f"hologram {data}/hologram/beads.tiff {optics} -k 3% -o beads.png"
    )
    assert max(bead_distances(np.asarray(Image.open("beads.png")))) <= 4


def test_a_stack_of_holograms_with_a_background(sparta):
    rng, H = (
        np.random.default_rng(0),
        sg.Propagation((40, 48), wavelength=0.5, pixel=1, distance=60),
    )
    objects = np.array([0.3 * sparse_signal(rng, (40, 48), 6, "complex") for _ in range(2)])
    light = rng.uniform(500, 1500, (40, 48))
    tifffile.imwrite("frames.tif", light * abs(1 + H @ objects) ** 2)
    tifffile.imwrite("empty.tif", light)
    sparta(
        "hologram frames.tif --wavelength 0.5 --pixel 1 --distance 60 "
        "--background empty.tif -k 6 -o x.npy"
    )
    assert worst(np.load("x.npy"), objects, 2) < 0.02


def test_the_demo(sparta):
    printed = sparta("demo")
    assert "simulated" in printed
    assert float(printed.split("against the original: ")[1][:7]) < 1e-5
    assert Image.open("sparta-demo.png").width > 1000


def test_the_doctor_and_the_help(sparta):
    assert json.loads(sparta("doctor --json"))["devices"]["cpu"]["problems"] == []
    assert "kernels: numba" in sparta("doctor")
    for command in ("solve", "hologram", "info", "demo", "doctor"):
        assert f"examples:\n  sparta {command}" in sparta(f"{command} --help")


def test_the_doctors_benchmark_prints_a_table(sparta, monkeypatch):
    kinds = partial(simulations.matrix, 2, 300, 400), partial(simulations.coded_image, 32)
    monkeypatch.setattr(simulations, "KINDS", kinds)
    table = [line for line in sparta("doctor --benchmark").splitlines() if line.startswith("|")]
    assert table[0].startswith("| problem | cpu, s | share of")
    assert [line.endswith("% | passed |") for line in table[2:]] == [True, True]


@pytest.mark.slow
def test_every_problem_of_the_doctors_benchmark_is_recovered(sparta):
    rows = json.loads(sparta("doctor --benchmark --json"))["benchmark"]
    assert [row["problems"] for row in rows] == [[]] * 8
