"""MATLAB files: old versions, structs and cells, and objects that lie beside the numbers."""

import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

import sparta_gpu as sg
from sparta_gpu.files.reading import arrays_in
from sparta_gpu.files.source import Settings

pytestmark = pytest.mark.usefixtures("here")
Y = np.random.default_rng(0).standard_normal((3, 4))
NESTED = {
    "run.y": Y,
    "run.setup.TM": Y * 1j,
    "shots(1).y": Y[0],
    "shots(2).y": Y[1],
    "grid{1,1}": Y + 1,
    "grid{1,2}{1}.y": Y + 2,
    "grid{2,2}": Y + 3,
}


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(array.shape):
        array[i, j] = rows[i][j]
    return array


def save_v7(path):
    variables = {
        "run": {"y": Y, "note": "words", "setup": {"TM": Y * 1j, "none": np.empty((0, 0))}},
        "shots": np.array([(Y[0],), (Y[1],)], [("y", object)]),
        "grid": cell([[Y + 1, cell([[{"y": Y + 2}]])], ["words", Y + 3]]),
    }
    scipy.io.savemat(path, variables, do_compression=True)


def save_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value, kind="double"):
            name = name or f"#refs#/{len(file.require_group('#refs#'))}"
            if kind == "struct":
                file.create_group(name)
            else:
                dtype = h5py.ref_dtype if kind in ("cell", None) else None
                file.create_dataset(name, data=np.array(value, dtype, ndmin=2).T)
            if kind:
                file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name].ref

        for name in ("run", "run/setup", "shots"):
            put(name, None, "struct")
        put("run/y", Y)
        put("run/setup/TM", Y * 1j)
        put("run/when", np.arange(6, dtype="u4"), "datetime")
        put("shots/y", [put("", Y[0]), put("", Y[1])], None)
        inner = put("#refs#/s", None, "struct")
        put("#refs#/s/y", Y + 2)
        words = put("", np.arange(5, dtype="u2"), "char")
        put("grid", [[put("", Y + 1), put("", [inner], "cell")], [words, put("", Y + 3)]], "cell")


@pytest.mark.parametrize("save", [save_v7, save_v73])
def test_fields_and_cells_at_any_depth(save):
    save("lab.mat")
    assert arrays_in(Path("lab.mat"), Settings()).keys() == NESTED.keys()
    for name, array in NESTED.items():
        assert_array_equal(sg.read(f"lab.mat:{name}"), array, strict=True)
    with pytest.raises(ValueError, match=r"called 'run'; it has: .*run\.y 3×4"):
        sg.read("lab.mat:run")


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def matrix(name, kind, shape, *contents):
    head = element(6, struct.pack("<II", kind, 0))
    head += element(5, struct.pack("<ii", *shape)) if shape else b""
    return element(14, head + element(1, name) + b"".join(contents))


def string(name):
    """MATLAB's strings, tables and dates have a class name and an index, but no shape."""
    index = matrix(b"", 13, (6, 1), element(6, bytes(24)))
    return matrix(name, 17, None, element(1, b"MCOS"), element(1, b"string"), index)


@pytest.mark.parametrize("packed", [False, True])
def test_objects_beside_numbers_that_are_stored_as_bytes(packed):
    def counts(name):
        return matrix(name, 6, (1, 3), element(2, bytes([1, 2, 250])))

    fields = struct.pack("<HHi", 5, 4, 8) + element(1, b"note\0\0\0\0y\0\0\0\0\0\0\0")
    run = matrix(b"run", 2, (1, 1), fields, string(b""), counts(b""))
    workspace = matrix(b"", 9, (1, 8), element(2, bytes(8)))
    parts = [string(b"who"), string(b"when"), counts(b"y"), run, workspace]
    if packed:
        parts = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, parts)]
    Path("lab.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\0\x01IM" + b"".join(parts))
    assert list(arrays_in(Path("lab.mat"), Settings())) == ["y", "run.y"]
    for name in ("y", "run.y"):
        assert_array_equal(sg.read(f"lab.mat:{name}"), np.array([1.0, 2, 250]), strict=True)
    with pytest.warns(UserWarning, match=r"reading lab\.mat:y;"):
        sg.read("lab.mat")


def test_version_4_and_ascii():
    sparse = scipy.sparse.csc_array(Y * (Y > 0))
    scipy.io.savemat("old.mat", {"note": "words", "y": Y * 1j, "A": sparse}, format="4")
    assert_array_equal(sg.read("old.mat:y"), Y * 1j)
    assert_array_equal(sg.read("old.mat:A").toarray(), sparse.toarray())
    np.savetxt("ascii.mat", Y)
    assert_array_equal(sg.read("ascii.mat"), Y)
