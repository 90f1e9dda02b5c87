"""HDF5: links, virtual datasets, and the pointers of NeXus, CXI and Eiger files."""

import os
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sparta_gpu as sg
from sparta_gpu.files.reading import arrays_in, open_source, split_spec
from sparta_gpu.files.source import Settings

DATA = np.random.default_rng(0).integers(1, 999, (6, 4, 5))
FLAT = np.ones((4, 5))


def save(path, items, attributes=(), **options):
    with h5py.File(path, "w", **options) as file:
        for name, value in items.items():
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            else:
                file[name] = value
        for name, key, value in attributes:
            file[name].attrs[key] = value


def virtual(*files):
    layout, each = h5py.VirtualLayout(DATA.shape, DATA.dtype), len(DATA) // len(files)
    for i, file in enumerate(files):
        layout[i * each : (i + 1) * each] = h5py.VirtualSource(file, "data", (each, 4, 5))
    return layout


def behind(spec):
    source = open_source(spec)
    assert_array_equal(source.read(None), DATA)
    return [path.name for path in source.files]


def test_every_file_along_a_chain_of_links_is_an_input(here):
    os.mkdir("raw")
    save("raw/a.h5", {"data": DATA[:3]})
    save("raw/b.h5", {"data": DATA[3:]})
    save("raw/all.h5", {"group/data": virtual("a.h5", "/since/moved/b.h5")})
    save("between.h5", {"on": h5py.ExternalLink("raw/all.h5", "group")})
    save("top.h5", {"far": h5py.ExternalLink("between.h5", "on"), "y": h5py.SoftLink("far/data")})
    for spec in ("top.h5", "top.h5:y", "top.h5:/far/data"):
        assert behind(spec) == ["top.h5", "between.h5", "all.h5", "a.h5", "b.h5"]
    save("raw/b.h5", {"other": DATA[3:]})
    with pytest.raises(ValueError, match=r"b\.h5, which has no data"):
        sg.read("top.h5:y")
    for name in ("raw/b.h5", "raw/all.h5", "between.h5"):
        os.remove(name)
        with pytest.raises(ValueError, match=f"{Path(name).name}, which is missing"):
            sg.read("top.h5:y")


def test_a_virtual_dataset_of_numbered_files(here):
    for i in range(3):
        save(f"part{i}.h5", {"data": DATA[2 * i :][:2]})
    space = h5py.h5s.create_simple((0, 4, 5), (h5py.h5s.UNLIMITED, 4, 5))
    space.select_hyperslab((0, 0, 0), (h5py.h5s.UNLIMITED, 1, 1), (2, 1, 1), (2, 4, 5))
    plan = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    plan.set_virtual(space, b"part%b.h5", b"data", h5py.h5s.create_simple((2, 4, 5)))
    with h5py.File("all.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_INT64, space, plan)
    assert behind("all.h5") == ["all.h5", "part0.h5", "part1.h5", "part2.h5"]
    os.remove("part1.h5")
    with pytest.raises(ValueError, match=r"part1\.h5, which is missing"):
        sg.read("all.h5")


def test_a_virtual_source_that_stops_short(here):
    layout = h5py.VirtualLayout(DATA.shape, DATA.dtype)
    layout[:] = h5py.VirtualSource("raw.h5", "data", (9, 4, 5))[:6]
    layout[:0] = h5py.VirtualSource("unused.h5", "data", (9, 4, 5))[:0]
    save("all.h5", {"data": layout})
    save("raw.h5", {"data": DATA})
    assert behind("all.h5") == ["all.h5", "raw.h5"]
    save("raw.h5", {"data": DATA[:4]})
    with pytest.raises(ValueError, match=r"raw\.h5:data has shape \(4, 4, 5\), short of"):
        sg.read("all.h5")


def test_external_storage(here):
    DATA.tofile("raw.bin")
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", DATA.shape, DATA.dtype, external="raw.bin")
    assert behind("a.h5") == ["a.h5", "raw.bin"]
    os.truncate("raw.bin", 100)
    with pytest.raises(ValueError, match=r"raw\.bin is truncated"):
        sg.read("a.h5")


def test_aliases_and_circles_count_once_and_a_lost_file_counts(here):
    items = {"g/data": DATA, "g/up": h5py.SoftLink("/"), "same": h5py.SoftLink("/g/data")}
    save("a.h5", items | {"loop": h5py.SoftLink("/loop"), "nothing": h5py.SoftLink("/absent")})
    assert behind("a.h5") == ["a.h5"]
    save("a.h5", {"flat": FLAT, "data": h5py.ExternalLink("lost.h5", "data")})
    with pytest.raises(ValueError, match="data in a missing file, flat 4×5"):
        sg.read("a.h5")


POINTERS = {
    "NeXus": (
        {"one/plot/counts": DATA, "two/plot/counts": FLAT},
        [("/", "default", "one"), ("one", "default", "plot"), ("one/plot", "signal", ["counts"])],
    ),
    "older NeXus": (
        {"scan/plot/counts": DATA, "scan/plot/angle": np.arange(6)},
        [
            ("scan", "NX_class", np.bytes_("NXentry")),
            ("scan/plot", "NX_class", np.bytes_("NXdata")),
            ("scan/plot/counts", "signal", 1),
        ],
    ),
    "CXI": ({"entry_1/data_1/data": h5py.SoftLink("/detector"), "detector": DATA}, []),
}


@pytest.mark.parametrize("kind", POINTERS)
def test_a_formats_own_pointer_is_followed(here, kind):
    items, attributes = POINTERS[kind]
    save("a.h5", items | {"flat": FLAT}, attributes)
    assert behind("a.h5") == ["a.h5"]


def test_of_two_entries_neither_is_taken_unasked(here):
    marks = [(f"{name}/plot", "signal", "y") for name in "ab"]
    marks += [(name, "NX_class", "NXentry") for name in "ab"]
    marks += [(f"{name}/plot", "NX_class", "NXdata") for name in "ab"]
    save("a.h5", {"a/plot/y": FLAT, "b/plot/y": DATA}, marks)
    with pytest.raises(ValueError, match="several arrays"):
        sg.read("a.h5")
    assert behind("a.h5:b") == ["a.h5"]


def test_an_eigers_compressed_blocks_are_one_stack(here):
    links = {}
    for i, block in ((1, DATA[:4]), (2, DATA[4:])):
        with h5py.File(f"data_{i}.h5", "w") as file:
            file.create_dataset("data", data=block, **hdf5plugin.Bitshuffle())
        links[f"entry/data/data_{i:06d}"] = h5py.ExternalLink(f"data_{i}.h5", "data")
    save("master.h5", links | {"entry/flat": FLAT})
    assert behind("master.h5") == behind(".") == ["master.h5", "data_1.h5", "data_2.h5"]
    assert_array_equal(open_source("master.h5").read(None, 0, slice(3, 5)), DATA[3:5])
    os.remove("data_2.h5")
    with pytest.raises(ValueError, match=r"data_2\.h5, which is missing"):
        sg.read("master.h5")


def test_a_user_block_and_a_name_that_is_not_utf8(here):
    save("a.dat", {b"\xb5m": DATA, "flat": FLAT}, userblock_size=8192)
    with open("a.dat", "r+b") as file:
        file.write(b"1,2,3\n")
    assert behind("a.dat:" + os.fsdecode(b"\xb5m")) == ["a.dat"]


NAMES = st.text(":.#%{( é\\ab1", min_size=1, max_size=8).filter(lambda name: name.strip("."))


@given(file=NAMES, group=NAMES, array=NAMES)
def test_any_name_is_listed_and_found(tmp_path_factory, file, group, array):
    path, name = tmp_path_factory.mktemp("names") / file, f"{group}/{array}"
    save(path, {name: DATA, "flat": FLAT})
    assert split_spec(str(path)) == (path, None)
    assert split_spec(f"{path}:{name}") == (path, name)
    assert arrays_in(path, Settings()).keys() == {name, "flat"}
    assert_array_equal(sg.read(f"{path}:{name}"), DATA)


@given(st.text(":/.\0\n*%é{(a", max_size=300))
def test_any_absent_name_is_called_absent(tmp_path_factory, name):
    save(path := tmp_path_factory.getbasetemp() / "flat.h5", {"flat": FLAT, "data": DATA})
    with pytest.raises(ValueError, match="no array of numbers called"):
        sg.read(f"{path}:x{name}")
    with pytest.raises(ValueError, match=r"does not exist|name too long"):
        sg.read(f"{path}x{name}")
