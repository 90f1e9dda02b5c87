"""Binary formats in, and results out."""

import json
import os
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

import sparta_gpu as sg
from helpers import batch_problem, image_problem, quietly, single
from sparta_gpu.files import results
from sparta_gpu.files.reading import open_source
from sparta_gpu.files.source import FileError
from sparta_gpu.files.stack import stack_of
from sparta_gpu.result import PER_SIGNAL, columns_of

RNG = np.random.default_rng(0)
STACK = RNG.integers(0, 65536, (5, 30, 40)).astype(np.uint16)
MATRIX = RNG.standard_normal((6, 9)) + 1j * RNG.standard_normal((6, 9))


def as_compound(x):
    return np.rec.fromarrays([x.real, x.imag], names="real,imag") if np.iscomplexobj(x) else x


def save_v73(path, **variables):
    """The layout that MATLAB writes with -v7.3."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, x in variables.items():
            if scipy.sparse.issparse(x):
                item = file.create_group(name)
                item.attrs["MATLAB_sparse"] = np.uint64(x.shape[0])
                item["data"], item["ir"], item["jc"] = (
                    as_compound(x.data),
                    x.indices.astype("u8"),
                    x.indptr.astype("u8"),
                )
            else:
                item = file.create_dataset(name, data=as_compound(np.atleast_2d(x).T))
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def save_h5(path, x):
    with h5py.File(path, "w") as file:
        file["entry/data"], file["note"], file["gain"] = x, "words", 2.0


def append_frames(path, x):
    for frame in x:
        tifffile.imwrite(path, frame, append=True)


def save_with_pillow(path, x):
    first, *rest = map(Image.fromarray, x)
    first.save(path, save_all=True, append_images=rest)


CONTAINERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, x: np.save(path, np.asfortranarray(x)),
    "a.npz": lambda path, x: np.savez(path, x=x, k=3),
    "fortran.npz": lambda path, x: np.savez_compressed(path, np.asfortranarray(x)),
    "v5.mat": lambda path, x: scipy.io.savemat(path, {"x": x, "k": 3, "note": "words"}),
    "v7.mat": lambda path, x: scipy.io.savemat(path, {"x": x}, do_compression=True),
    "v73.mat": lambda path, x: save_v73(path, x=x, k=3.0),
    "a.h5": save_h5,
}
TIFFS = {
    "a.tiff": tifffile.imwrite,
    "packed.tif": lambda path, x: tifffile.imwrite(path, x, compression="zlib", byteorder=">"),
    "imagej.tif": lambda path, x: tifffile.imwrite(path, x, imagej=True),
    "appended.tif": append_frames,
    "pillow.tif": save_with_pillow,
}
WRITERS = CONTAINERS | TIFFS


@pytest.mark.parametrize("name", WRITERS)
def test_stacks_whole_and_in_parts(tmp_path, name):
    WRITERS[name](tmp_path / name, STACK)
    source = open_source(str(tmp_path / name))
    np.testing.assert_array_equal(source.read(None), STACK)
    np.testing.assert_array_equal(
        stack_of(source, (30, 40)).rows(1, 4, None), STACK[1:4].reshape(3, -1)
    )
    np.testing.assert_array_equal(
        stack_of(source, (40,)).rows(27, 64, None), STACK.reshape(-1, 40)[27:64]
    )
    np.testing.assert_array_equal(
        stack_of(source, (5, 30)).rows(2, 9, None), STACK.reshape(150, 40).T[2:9]
    )


@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize("x", [MATRIX, single(MATRIX), MATRIX[0].real])
def test_complex_matrices_and_vectors(tmp_path, name, x):
    CONTAINERS[name](tmp_path / name, x)
    np.testing.assert_array_equal(open_source(str(tmp_path / name)).read(None), x, strict=True)


@pytest.mark.parametrize("name", ["v5.mat", "v73.mat", "sparse.npz"])
def test_sparse_matrices(tmp_path, name):
    matrix = scipy.sparse.csc_array(MATRIX * (MATRIX.real > 0.5))
    CONTAINERS.get(name, scipy.sparse.save_npz)(tmp_path / name, matrix)
    np.testing.assert_array_equal(
        open_source(str(tmp_path / name)).read(None).toarray(), matrix.toarray()
    )


@pytest.mark.parametrize("save", [np.savez, save_v73, lambda path, **x: scipy.io.savemat(path, x)])
def test_variables_are_listed_and_picked(tmp_path, save):
    path = tmp_path / ("lab.npz" if save is np.savez else "lab.mat")
    save(path, A=MATRIX, frames=STACK)
    for spec in (path, f"{path}:B"):
        with pytest.raises(FileError, match="A 6×9, frames 5×30×40"):
            open_source(str(spec))
    assert open_source(f"{path}:A").shape == (6, 9)


def test_png_depth_and_colour(tmp_path):
    path, grey = tmp_path / "a.png", (STACK[0] >> 8).astype(np.uint8)
    for saved, wanted in ((STACK[0], STACK[0]), (np.dstack([grey] * 3), grey)):
        Image.fromarray(saved).save(path)
        np.testing.assert_array_equal(open_source(str(path)).read(None), wanted)
    Image.fromarray(np.dstack([grey, grey, ~grey])).save(path)
    with pytest.raises(FileError, match="colour"):
        open_source(str(path)).read(None)


@pytest.mark.parametrize("name", [*WRITERS, "a.png"])
@pytest.mark.parametrize("kept", [0.002, 0.5, 0.9])
def test_truncated_files(tmp_path, name, kept):
    path = tmp_path / name
    WRITERS.get(name, lambda path, x: Image.fromarray(x[0]).save(path))(path, STACK)
    os.truncate(path, int(kept * path.stat().st_size))
    with pytest.raises(FileError, match=f"{name}.* truncated"):
        open_source(str(path)).read(None)


def test_declared_sizes_past_the_limit(tmp_path):
    with h5py.File(tmp_path / "vast.h5", "w") as file:
        file.create_dataset("A", (10**6, 10**6), "f8", chunks=(100, 100))
    with pytest.raises(FileError, match=r"needs 8\.0 TB"):
        open_source(str(tmp_path / "vast.h5")).read(None)
    for name in ("a.npz", "v7.mat", "v73.mat", "packed.tif"):
        WRITERS[name](tmp_path / name, STACK)
        with pytest.raises(FileError, match=r"needs 12\.0 kB of memory, past the limit of 1\.0 kB"):
            open_source(str(tmp_path / name), 1000).read(1000)


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_nothing_is_unpickled(tmp_path, name):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    CONTAINERS[name](tmp_path / name, np.array([Trap(), Trap()]))
    with pytest.raises(FileError, match="pickled"):
        open_source(str(tmp_path / name))
    with pytest.raises(FileError, match="not a saved result"):
        sg.load_result(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def example_results():
    A, _, Y = batch_problem(6, n=12)
    Y[1], Y[2] = 0, np.nan
    masks, _, frames = image_problem(0, (6, 7), 4, 3, "complex")
    return {
        "single": sg.solve(single(A), Y[0], method=sg.Sparta(gamma=np.inf)),
        "batch": quietly(A, Y.reshape(2, 3, -1), 3),
        "one image": sg.solve(masks, frames[None]),
        "dark": sg.solve(A, Y[1]),
        "none": sg.solve(A, Y[:0]),
    }


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_results_come_back_whole(tmp_path, suffix):
    for result in example_results().values():
        sg.save_result(result, path := tmp_path / f"result{suffix}")
        loaded = sg.load_result(path)
        np.testing.assert_array_equal(loaded.x, result.x, strict=True)
        np.testing.assert_equal(columns_of(loaded), columns_of(result))
        for name in PER_SIGNAL:
            assert type(getattr(loaded, name)) is type(getattr(result, name))
        assert np.shape(loaded.status) == np.shape(result.status)
        assert results.about(loaded) == results.about(result)


def test_a_newer_format_is_refused(tmp_path):
    np.savez(tmp_path / "new.npz", format_version=2)
    with pytest.raises(FileError, match="version 2; upgrade"):
        sg.load_result(tmp_path / "new.npz")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = example_results()["single"], tmp_path / "result.npz"
    sg.save_result(result, path)
    monkeypatch.setattr(zipfile.ZipFile, "open", lambda *_, **__: json.loads("{"))
    with pytest.raises(json.JSONDecodeError):
        sg.save_result(result, path)
    monkeypatch.undo()
    assert list(tmp_path.iterdir()) == [path]
    assert sg.load_result(path).success
