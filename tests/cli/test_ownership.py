"""Nothing is lost or mixed: locks, the files behind an input, and what may change on resuming."""

import errno
import json
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import sparta_gpu as sg
from helpers import batch_problem
from sparta_gpu.files.checkpoint import Checkpoint
from sparta_gpu.files.lock import owning

A, X, Y = batch_problem(5)
SETTINGS = "--matrix A.npy -k 3 --chunk 2 -o x.npy"


def save_raw(rows=Y):
    with h5py.File("raw.h5", "w") as file:
        file["data"] = rows


def save_master():
    save_raw()
    layout = h5py.VirtualLayout(Y.shape, Y.dtype)
    layout[:] = h5py.VirtualSource("raw.h5", "data", Y.shape)
    with h5py.File("master.h5", "w") as file:
        file.create_virtual_dataset("data", layout)


@pytest.fixture
def break_off(sparta, monkeypatch):
    """Runs a command up to its second chunk."""
    save = Checkpoint.save

    def save_one(self, index, result):
        if index:
            raise KeyboardInterrupt
        save(self, index, result)

    def run(line):
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "save", save_one)
            sparta(line, 130)

    return run


def assert_solved():
    assert sg.relative_error(np.load("x.npy"), X, ndim=1).max() < 1e-7


def test_a_second_run_is_refused_while_the_first_works(sparta, monkeypatch):
    save, refusals = Checkpoint.save, []
    os.symlink("x.npy", "alias.npy")

    def save_and_intrude(self, index, result):
        save(self, index, result)
        for ending in ("x.npy", "x.npy --resume", "alias.npy"):
            refusals.append(sparta(f"solve y.npy --matrix A.npy -o {ending}", 2))

    monkeypatch.setattr(Checkpoint, "save", save_and_intrude)
    sparta(f"solve Y.npy {SETTINGS}")
    assert len(refusals) == 9 and all("another run is writing it" in text for text in refusals)
    assert_solved()
    assert sorted(os.listdir()) == ["A.npy", "Y.npy", "alias.npy", "x.npy", "y.npy"]


@pytest.mark.skipif(sys.platform == "win32", reason="uses flock")
def test_a_lock_file_that_vanishes_and_a_system_without_locks(sparta, monkeypatch):
    import fcntl

    flock, turns = fcntl.flock, [lambda: os.remove(".x.npy.lock")]

    def late(*arguments):
        if turns:
            turns.pop()()
        flock(*arguments)

    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr(fcntl, "flock", late)
    with owning(Path("x.npy")):
        assert "another run" in sparta(f"solve Y.npy {SETTINGS}", 2)
    monkeypatch.setattr(fcntl, "flock", unsupported)
    assert "without locks" in sparta(f"solve Y.npy {SETTINGS}")


def test_the_file_behind_a_virtual_dataset(sparta, break_off):
    save_master()
    assert "would overwrite raw.h5" in sparta("solve master.h5 --matrix A.npy -o raw.h5", 2)
    break_off(line := f"solve master.h5 {SETTINGS}")
    original = Path("raw.h5").read_bytes()
    save_raw(Y[::-1])
    assert "raw.h5 changed" in sparta(f"{line} --resume", 2)
    Path("raw.h5").write_bytes(original)
    sparta(f"{line} --resume")
    assert_solved()


def test_a_run_that_took_no_fingerprints_of_linked_files_goes_by_their_dates(sparta, break_off):
    save_master()
    break_off(line := f"solve master.h5 {SETTINGS}")
    manifest = Path("x.npy.partial/run.json")
    run = json.loads(manifest.read_text())
    del run["linked"]
    manifest.write_text(json.dumps(run))
    for seconds, code in ((10, 2), (-10, 0)):
        os.utime("raw.h5", (0, manifest.stat().st_mtime + seconds))
        sparta(f"{line} --resume", code)
    assert_solved()


def test_the_files_of_a_folder(sparta, break_off):
    os.mkdir("frames")
    for i, y in enumerate(Y):
        np.save(f"frames/{i}.npy", y)
    break_off(line := f"solve frames {SETTINGS}")
    np.save("frames/5.npy", Y[0])
    assert "number of input files changed" in sparta(f"{line} --resume", 2)
    os.replace("frames/5.npy", "frames/3.npy")
    assert "3.npy changed" in sparta(f"{line} --resume", 2)
    np.save("frames/3.npy", Y[3])
    Path("x.npy.partial/notes.txt").write_text("mine")
    sparta(f"{line} --resume")
    assert_solved()
    assert os.listdir("x.npy.partial") == ["notes.txt"]


@pytest.mark.parametrize(
    "later, changed",
    [
        ({"prior": None, "sequence": False, "method": {"restarts": 5, "damped": False}}, None),
        ({"sequence": True}, "sequence"),
        ({"margin": 0}, "margin"),
        ({"method": {"restarts": 5, "damping": 0.5}}, "damping"),
        ({"method": {"restarts": None}}, "restarts"),
        ({"k": False}, "k"),
    ],
)
def test_a_setting_that_a_stored_run_lacks_is_unchanged_while_it_is_off(tmp_path, later, changed):
    checkpoint, stored = Checkpoint(tmp_path / "x.npy"), {"k": None, "method": {"restarts": 5}}
    checkpoint.begin(stored, 7)
    (checkpoint.folder / "chunk-000000.npz").touch()
    if changed is None:
        assert checkpoint.begin(stored | later, 2) == 7
    else:
        with pytest.raises(ValueError, match=f"resume: {changed} changed"):
            checkpoint.begin(stored | later, 2)
