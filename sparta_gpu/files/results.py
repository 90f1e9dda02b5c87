"""The whole result as .npz, .mat or .h5. The layout is described in docs/command-line.md."""

import json
import math
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.backend import to_host
from ..result import PER_SIGNAL, Columns, Result, columns_of, pixel_of, shaped, stacked
from .atomic import check_output, replacing
from .estimates import Estimates, stream_npy
from .matlab import check_complete
from .numpy_files import npz_headers
from .reading import format_of
from .source import FileError, reading, require_room

FORMAT_VERSION = 1
MAT_BYTES = (1 << 31) - 1024  # the most that one variable of a v5 file holds
FITTED = "fitted_"  # starts the name of each variable of `Result.fitted`
Record = dict[str, Any]


def record_of(x: Estimates, columns: Columns, about: dict[str, Any]) -> Record:
    """Everything but x, as plain arrays and strings. `about` has device, kernels and settings."""
    fitted, settings = stacked(columns["fitted"], x.batch), about["settings"]
    pixel = pixel_of(settings, fitted)  # for other programs, which do not read the settings
    return {
        **({"pixel": np.array(pixel), "unit": settings.get("unit") or ""} if pixel else {}),
        "format_version": np.int64(FORMAT_VERSION),
        **{
            name: np.array(columns[name], dtype).reshape(x.batch)
            for name, dtype in PER_SIGNAL.items()
            if name != "history"
        },
        "history": np.concatenate([np.empty(0), *columns["history"]]),
        "device": about["device"],
        "kernels": about["kernels"],
        "settings": json.dumps(about["settings"]),
        **{FITTED + name: np.asarray(value) for name, value in fitted.items()},
        "fitted": json.dumps({name: np.shape(v)[len(x.batch) :] for name, v in fitted.items()}),
        "batch_shape": np.array(x.batch, np.int64),
        "signal_shape": np.array(x.signal, np.int64),
    }


def _write_npz(path: Path, x: Estimates, record: Record) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("x.npy", "w", force_zip64=True) as file:
            stream_npy(file, x)
        for name, value in record.items():
            array = np.asarray(value)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                plain = array.astype(str) if array.dtype.hasobject else array
                np.lib.format.write_array(file, plain, allow_pickle=False)


def _write_hdf5(path: Path, x: Estimates, record: Record) -> None:
    import h5py

    # Through a Python file, so that a full disk is an ordinary OSError.
    with path.open("wb+") as stream, h5py.File(stream, "w") as file:
        dataset, done = file.create_dataset("x", x.shape, x.dtype), 0
        for chunk in x.chunks():
            if len(x.batch) == 1:
                dataset[done : done + len(chunk)] = chunk
            else:
                for i, signal in enumerate(chunk, done):
                    dataset[np.unravel_index(i, x.batch)] = signal
            done += len(chunk)
        for name, value in record.items():
            text = h5py.string_dtype() if np.asarray(value).dtype.kind in "OU" else None
            file.create_dataset(name, data=value, dtype=text)


def _write_mat(path: Path, x: Estimates, record: Record) -> None:
    import scipy.io

    strings = {} if x.batch else {name: record[name].item() for name in ("status", "message")}
    with path.open("wb") as file:
        scipy.io.savemat(file, {"x": x.whole(), **record, **strings}, oned_as="column")


WRITERS: dict[str, Callable[[Path, Estimates, Record], None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
}


def check_fits(path: Path, x: Estimates, limit: int | None) -> None:
    if path.suffix.lower() == ".mat":
        if x.nbytes > MAT_BYTES:
            raise FileError(f"cannot write {path}: a .mat holds 2 GB at most; use .h5")
        require_room(f"writing {path}, unlike an .h5,", 3 * x.nbytes, limit)


def about(result: Result) -> dict[str, Any]:
    return {name: getattr(result, name) for name in ("device", "kernels", "settings")}


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a whole result to a file, which appears complete or not at all.

    Parameters
    ----------
    result : Result
        What a solve returned. A lazy one is computed first.
    path : str or path
        Its suffix chooses the format: `.npz`, `.mat` or `.h5`.
    """
    path, result = Path(path), result.compute()
    check_output(path, WRITERS)
    array, batch = to_host(result.x), np.shape(result.success)
    signal = array.shape[len(batch) :]
    x = Estimates(batch, signal, array.dtype, lambda: [array.reshape(math.prod(batch), *signal)])
    check_fits(path, x, None)
    with replacing(path) as scratch:
        WRITERS[path.suffix.lower()](scratch, x, record_of(x, columns_of(result), about(result)))


def _read(path: Path, wanted: list[str]) -> Record:
    kind = format_of(path)
    if kind == "npz":
        headers = npz_headers(path)
        names = [name for name in wanted if name in headers and not headers[name][2].hasobject]
        sizes = (math.prod(headers[name][0]) * headers[name][2].itemsize for name in names)
        require_room(path, sum(sizes), None)
        with np.load(path, allow_pickle=False) as archive:
            return {name: archive[name] for name in names}
    if kind == "matlab":
        import scipy.io

        check_complete(path)
        return dict(scipy.io.loadmat(path, variable_names=wanted))
    if kind == "hdf5":
        import h5py

        with h5py.File(path, "r") as file:
            datasets = {name: file[name] for name in wanted if name in file}
            require_room(path, sum(dataset.nbytes for dataset in datasets.values()), None)
            return {n: (d.asstr() if d.dtype.hasobject else d)[()] for n, d in datasets.items()}
    return {}


def is_result(path: Path) -> bool:
    """Whether a file is a saved result, of any format version."""
    names = ["format_version", "batch_shape", "signal_shape"]
    return _read(path, names).keys() >= set(names)


def _strings(value: Any) -> list[str]:
    return [str(np.ravel(cell)[0]) for cell in np.ravel(value)]


def _fitted(path: Path, record: Record, count: int) -> list[dict[str, Any]]:
    """One dictionary per signal. The variable `fitted`, if there is one, lists names and shapes."""
    shapes = json.loads(_strings(record["fitted"])[0]) if "fitted" in record else {}
    stored = _read(path, [FITTED + name for name in shapes]) if shapes else {}
    rows = {name: np.reshape(stored[FITTED + name], (count, *shapes[name])) for name in shapes}
    rows = {n: v.astype(bool) if v.dtype == np.uint8 else v for n, v in rows.items()}  # MATLAB's
    return [{name: values[i] for name, values in rows.items()} for i in range(count)]


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read the result that `save_result` or a command wrote to `path`. Nothing is unpickled."""
    path, texts = Path(path), ("device", "kernels", "settings")
    with reading(path):
        record = _read(
            path,
            ["format_version", "x", "batch_shape", "signal_shape", "fitted", *texts, *PER_SIGNAL],
        )
        if "format_version" not in record:
            raise FileError(f"{path} is not a saved result; those are written as .npz, .mat or .h5")
        if (version := int(np.ravel(record["format_version"])[0])) > FORMAT_VERSION:
            raise FileError(f"{path} has format version {version}; upgrade sparta-gpu to read it")
        batch, signal = (
            tuple(int(size) for size in np.ravel(record[name]))
            for name in ("batch_shape", "signal_shape")
        )
        columns: Columns = {
            name: _strings(record[name])
            if dtype is object
            else np.ravel(record[name]).astype(dtype).tolist()
            for name, dtype in PER_SIGNAL.items()
            if name != "history"
        }
        history = np.ravel(record["history"]).astype(float)
        columns["history"] = np.split(history, np.cumsum(columns["iterations"], dtype=int))[:-1]
        columns["fitted"] = _fitted(path, record, math.prod(batch))
        device, kernels, settings = (_strings(record[name])[0] for name in texts)
        x = np.ascontiguousarray(record["x"]).reshape(*batch, *signal)
        return shaped(
            x, columns, batch, device=device, kernels=kernels, settings=json.loads(settings)
        )
