"""Programs written for a release keep working, and what it stored keeps opening.

Each numbered folder here was written by that release, and is never regenerated.
"""

import importlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

import sparta_gpu as sg
from helpers import run_python
from release import surface
from sparta_gpu import cli
from sparta_gpu.files.checkpoint import Checkpoint

HERE = Path(__file__).parent
# For each release, the command lines of its half-finished runs.
RUNS = {
    "0.1.0": {
        "solve": "solve Y.npy --matrix A.npy -k 3 --restarts 5 --chunk 2",
        "hologram": "hologram frames.npy --wavelength 0.5 --pixel 1 --distance 20 --chunk 2",
    },
    "0.2.0": {
        "solve": "solve Y.npy --matrix A.npy --measured intensity --dark fit --restarts 5 "
        "--chunk 2",
        "hologram": "hologram frames.npy --wavelength 0.5 --pixel 1 --chunk 2",
        "diffraction": "diffraction patterns.npy -k 5 --signal nonnegative --chunk 2",
    },
}
PINNED = {release: json.loads((HERE / release / "surface.json").read_text()) for release in RUNS}
EVERY_RUN = [(release, command) for release in RUNS for command in RUNS[release]]
SUMMARY_KEYS = {
    *("device", "iterations", "k", "kernels", "message", "output", "plot", "recovered"),
    *("residual", "seconds", "settings", "shape", "signals", "status", "success"),
}
SETTINGS_KEYS = {
    *("basis", "k", "max_iter", "measured", "method", "method_settings", "seed", "signal", "tol")
}


def pinned(part):
    return [(release, name) for release in PINNED for name in PINNED[release][part]]


@pytest.fixture(params=RUNS)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return pickle.loads((HERE / release / "objects.pickle").read_bytes())


@pytest.fixture
def runs(release, tmp_path, monkeypatch):
    """The release's command lines, in a copy of its folder of runs."""
    monkeypatch.chdir(shutil.copytree(HERE / release / "runs", tmp_path / "runs"))
    return RUNS[release]


@pytest.mark.parametrize("release, name", pinned("names"))
def test_names_and_signatures(release, name):
    then, now = PINNED[release]["names"][name], surface.names()[name]
    if "module" in then:  # which is what a pickle names
        assert getattr(importlib.import_module(then["module"]), name) is getattr(sg, name)
    assert now.get("fields", [])[: len(then.get("fields", []))] == then.get("fields", [])
    positional = [p for p in then["parameters"] if p[1].startswith("POSITIONAL")]
    assert now["parameters"][: len(positional)] == positional
    assert [p for p in then["parameters"] if p not in now["parameters"]] == []
    assert [p for p in now["parameters"] if p[2] == "required"] == [
        p for p in then["parameters"] if p[2] == "required"
    ]


@pytest.mark.parametrize("release, command", pinned("flags"))
def test_flags(release, command):
    then, now = PINNED[release]["flags"][command], surface.flags()[command]
    for flag, was in then.items():
        assert (now[flag]["takes_value"], now[flag]["default"]) == (
            was["takes_value"],
            was["default"],
        ), flag
        assert now[flag]["choices"] is None or set(was["choices"]) <= set(now[flag]["choices"])
    required = [{flag for flag in side if side[flag]["required"]} for side in (now, then)]
    assert required[0] <= required[1]


@pytest.mark.parametrize(
    "error, code", [(KeyboardInterrupt, 130), (OSError(28, "No space left on device"), 3)]
)
def test_exit_codes(runs, monkeypatch, error, code):
    def fail(*_):
        raise error

    line = f"{runs['solve']} -o x.npy"
    assert cli.main(line.split()) == 0
    assert cli.main(f"{line} --max-iter 0".split()) == 1
    assert cli.main(line.replace("Y.npy", "absent.npy").split()) == 2
    monkeypatch.setattr(Checkpoint, "save", fail)
    assert cli.main(line.split()) == code


@pytest.mark.parametrize("release, command", EVERY_RUN)
def test_json_keys(runs, capsys, command):
    cli.main(f"{runs[command]} --json".split())
    summary = json.loads(capsys.readouterr().out)
    assert summary.keys() >= SUMMARY_KEYS
    assert summary["settings"].keys() >= SETTINGS_KEYS


def test_json_keys_of_the_doctor(capsys):
    assert cli.main(["doctor", "--json"]) == 0
    findings = json.loads(capsys.readouterr().out)
    assert findings.keys() >= {"versions", "devices", "no_gpu"}
    assert findings["devices"]["cpu"].keys() >= {"name", "kernels", "free_memory", "problems"}


@pytest.mark.parametrize("release, command", EVERY_RUN)
def test_a_half_finished_run_is_resumed(runs, release, command):
    done = sg.load_result(f"{command}.npz.partial/chunk-000000.npz")
    assert cli.main(f"{runs[command]} -o {command}.npz --resume --seed 1".split()) == 2
    assert cli.main(f"{runs[command]} -o {command}.npz --resume".split()) == 0
    resumed, whole = (sg.load_result(f"{command}{part}.npz") for part in ("", "-whole"))
    np.testing.assert_array_equal(resumed.x[:2], done.x)
    assert resumed.success.all()
    assert resumed.fitted.keys() >= whole.fitted.keys()
    if (release, command) == ("0.2.0", "hologram"):  # its prior is kept, but not its solver
        assert resumed.settings["prior"] == whole.settings["prior"]
        assert sg.relative_error(resumed.x, whole.x) < 0.05
        np.testing.assert_allclose(resumed.fitted["distance"], whole.fitted["distance"], rtol=0.02)
        assert np.isnan(resumed.fitted["held_out"]).tolist() == [True, True, False]
        return
    np.testing.assert_allclose(resumed.x, whole.x, atol=1e-3)
    for name, values in whole.fitted.items():
        np.testing.assert_allclose(resumed.fitted[name], values, rtol=1e-2)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_results_of_format_1(release, suffix):
    result = sg.load_result(HERE / release / f"format-1{suffix}")
    np.testing.assert_array_equal(result.x, [[1 + 2j, 0, -3], [0, 0, 0]])
    assert result.status.tolist() == ["converged", "invalid"]
    assert result.success.tolist() == [True, False]
    assert [history.tolist() for history in result.history] == [[0.5, 0.25], []]
    assert result.k.tolist() == [2, 0]
    assert (result.settings, result.kernels) == ({"method": "auto"}, "numba")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_fitted_values_in_format_1(suffix):
    fitted = sg.load_result(HERE / "0.2.0" / f"format-1{suffix}").fitted
    np.testing.assert_equal(fitted, {"distance": [7.5, np.nan], "dark": [[1, 2], [np.nan] * 2]})


def test_a_pickle_opens_before_the_package_is_imported():
    printed = run_python(f"""
        import pickle
        stored = pickle.load(open({str(HERE / "0.2.0" / "objects.pickle")!r}, "rb"))
        import sparta_gpu as sg
        print(stored["calls"] == [sg.solve, sg.hologram, sg.read], callable(sg.hologram))
    """)
    assert printed.split() == ["True", "True"]


@pytest.mark.parametrize("release", ["0.2.0"])
def test_pickled_priors_and_detector(stored):
    assert stored["priors"] == [sg.L1(0.5, 1), sg.TotalVariation(2, 0.5)]
    assert stored["detector"] == sg.Detector("fit", [1, 2], 9.0, True)
    np.testing.assert_allclose(stored["result"].fitted["dark"], 0.5)
    A = stored["operators"]["propagation"]
    x = stored["x"].reshape(A.in_shape)
    y = np.minimum(abs(A @ x + 1) ** 2 * [[[1]], [[2]]] + 0.5, 9)
    told = {"offset": 1, "signal": "real", "measured": "intensity", "x0": x}
    result = sg.solve(A, y, 3, detector=stored["detector"], **told)
    np.testing.assert_allclose(result.fitted["dark"], 0.5, atol=1e-3)


def test_pickled_operators(release, stored):
    """Those of 0.2.0 had been used in solves before they were stored."""
    assert len(stored["operators"]) == {"0.1.0": 6, "0.2.0": 9}[release]
    for name, A in stored["operators"].items():
        x = stored["x"].reshape(A.in_shape)
        np.testing.assert_allclose(A @ x, stored["fields"][name], atol=1e-12)
        result = sg.solve(A, abs(A @ x + 2), 3, offset=2, signal="real")
        np.testing.assert_allclose(result.x, x, atol=1e-6)


def test_pickled_settings(stored):
    *methods, wavelet, cosines = stored["settings"]
    assert (wavelet, cosines) == (sg.Wavelet("haar", 1), sg.DCT())
    assert methods == [
        *(sg.Auto(restarts=4), sg.Sparta(gamma=2), sg.TAF(step=0.5)),
        *(sg.ThresholdedWF(step=0.1), sg.SparseAltMin(power_iterations=50)),
    ]
    A, x = stored["operators"]["dense"], stored["x"]
    for method in methods:
        assert sg.relative_error(sg.solve(A, abs(A @ x), 3, method=method, x0=x).x, x) < 1e-6


def test_a_pickled_result_and_progress(stored, tmp_path):
    result = stored["result"]
    sg.save_result(result, tmp_path / "again.h5")
    again = sg.load_result(tmp_path / "again.h5")
    np.testing.assert_array_equal(again.x, result.x)
    assert repr(again) == repr(result)
    assert "2 of 2 recovered" in repr(result)
    assert isinstance(stored["progress"], sg.Progress)
    assert stored["progress"].iteration == 1
    assert isinstance(stored["warning"], sg.RecoveryWarning)
