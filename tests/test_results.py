"""A result draws itself, summarises itself, and knows its pixel."""

import io
import pickle
import sys

import dask.array as da
import h5py
import numpy as np
import pytest
from PIL import Image

import sparta_gpu as sg
from bench import lamp_scenes, pupil_scenes, scan_scenes
from bench.tiles import discs
from helpers import batch_problem, quietly, run_python
from sparta_gpu import cli
from sparta_gpu.files.overwrite import FIGURE_DPI

OPTICS = {"wavelength": "500nm", "pixel": ("1um", "1um"), "distance": "40um"}
FRAME = discs(1, 96, 40)[0]


def texts(figure):
    """All that is written in it."""
    from matplotlib.text import Text

    return [text.get_text() for text in figure.findobj(Text)]


def pixels(figure):
    figure.savefig(stream := io.BytesIO(), format="png", dpi=FIGURE_DPI)
    return np.asarray(Image.open(stream))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="module")
def hologram():
    return sg.hologram(FRAME, **OPTICS)


def test_plot_draws_what_the_command_does(hologram, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", FRAME)
    line = "hologram y.npy --wavelength 500nm --pixel 1um --distance 40um --plot y.png"
    assert cli.main(line.split()) == 0
    figure = hologram.plot()
    assert np.abs(pixels(figure) - 1.0 * np.asarray(Image.open("y.png"))).mean() < 0.1
    assert {"10 µm", "distance (µm)", "Frame"} <= set(texts(figure))


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_saved_result_keeps_its_pixel_and_draws_a_scale_bar(hologram, tmp_path, suffix):
    sg.save_result(hologram, path := tmp_path / f"x{suffix}")
    loaded = sg.load_result(path)
    assert (loaded.pixel, loaded.unit) == (hologram.pixel, hologram.unit) == ((1, 1), "um")
    figure = loaded.plot()
    assert "10 µm" in texts(figure)
    np.testing.assert_allclose(figure.axes[0].images[0].get_array(), abs(1 + hologram.x), atol=1e-5)
    if suffix == ".h5":
        with h5py.File(path) as file:
            assert (file["pixel"][()].tolist(), file["unit"].asstr()[()]) == ([1, 1], "um")


def test_a_plain_solve_knows_the_pixel_of_its_operator():
    H = sg.Propagation((32, 32), wavelength=0.5, pixel=(2, 3), distance=[400, 650])
    x = -0.5 * (np.random.default_rng(0).random((32, 32)) < 0.01)
    result = sg.solve(H, abs(1 + H @ x), offset=1)
    assert (result.pixel, result.unit) == ((2, 3), None) and "10" in texts(result.plot())
    A, _, Y = batch_problem(1, 120, 100, 3)
    assert sg.solve(A, Y).pixel is None


@pytest.mark.parametrize("lazy", [False, True])
def test_any_signal_of_a_batch_is_drawn(place, lazy):
    A, X, Y = batch_problem(6, 120, 100, 3)
    Y = Y.reshape(2, 3, -1)
    result = sg.solve(A, da.from_array(Y, (1, 3, -1))) if lazy else sg.solve(place(A), place(Y))
    for index in (4, (1, 1), -2):
        figure = result.plot(index)
        stems = [top for _, (_, top) in figure.axes[0].collections[0].get_segments()]
        assert sg.relative_error(np.array(stems), X[4]) < 1e-6
        assert "Signal 4: Recovered (status: converged)" in texts(figure)
    with pytest.raises(IndexError, match=r"6 is no signal of a batch of shape \(2, 3\)"):
        result.plot(6)


def test_each_frame_of_a_movie_is_drawn_with_its_own_estimate():
    movie = np.stack([FRAME, FRAME[::-1]])
    shown = sg.hologram(da.from_array(movie, (1, -1, -1)), **OPTICS).plot(1).axes[0].images[0]
    assert np.corrcoef(shown.get_array().ravel(), movie[1].ravel())[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore::sparta_gpu.RecoveryWarning")
def test_a_series_has_the_pixel_of_its_object():
    lamps = lamp_scenes.simulate(0, side=5)
    result = sg.fourier_ptychography(lamps.frames, lamps.sines, **lamp_scenes.OPTICS)
    assert result.pixel == (0.75, 0.75) and "Pupil amplitude" in texts(result.plot())
    assert texts(pickle.loads(pickle.dumps(result)).plot()) == texts(result.plot())
    scan = scan_scenes.simulate(0, size=24, across=5)
    with scan_scenes.briefly():
        result = sg.ptychography(scan.frames, scan.reported)
    assert result.pixel is None and "row (px)" in texts(result.plot())
    assert "Probe phase (rad)" in texts(pickle.loads(pickle.dumps(result)).plot())


def test_a_saved_pupil_draws_its_terms(tmp_path):
    small = {"size": 48, "rms": 0.1, "terms": 4, "among": 22, "obstructed": False}
    scene = pupil_scenes.simulate(0, (-0.5, 0.5), **small)
    result = sg.pupil(scene.stack, scene.defocus, **scene.optics)
    sg.save_result(result, tmp_path / "x.npz")
    title = f"Strehl ratio {result.fitted['strehl']:.2f}"
    assert title in texts(result.plot()) and title in texts(
        sg.load_result(tmp_path / "x.npz").plot()
    )


def test_a_saved_volume_draws_its_depths(tmp_path):
    optics = {"wavelength": 0.5, "pixel": 1, "depths": [40, 80]}
    sg.save_result(sg.hologram(np.stack([FRAME, FRAME.T]), **optics), tmp_path / "x.npz")
    assert {"Depth", "Planes", "Amplitude"} <= set(
        texts(sg.load_result(tmp_path / "x.npz").plot(1))
    )


def test_the_summary_has_the_verdict_and_what_was_fitted():
    html = sg.hologram(
        FRAME, wavelength="500nm", pixel="1um", distance=("30um", "50um")
    )._repr_html_()
    assert (
        "<b>Recovered (status: noise_floor)</b>" in html
        and "distance&quot;]" in html
        and " µm" in html
    )
    assert len(html) < 2500
    A, _, Y = batch_problem(3, 120, 100, 3)
    Y[1] = np.nan
    html = quietly(A, Y)._repr_html_()
    assert "Recovered 2 of 3 signals" in html and "1 invalid" in html and "holds NaN" in html
    assert "Not computed yet" in sg.solve(A, da.from_array(Y))._repr_html_()


def test_a_figure_shows_in_a_notebook_and_through_pyplot():
    code = """
    import sys, numpy as np, sparta_gpu as sg
    A = np.random.default_rng(0).standard_normal((60, 20))
    result = sg.solve(A, abs(A[:, 0]))
    print(result.plot()._repr_png_()[1:4].decode(), "matplotlib.pyplot" in sys.modules)
    import matplotlib.pyplot as plt
    print(result.plot() is plt.gcf())
    """
    assert run_python(code, MPLBACKEND="agg").split() == ["PNG", "False", "True"]
