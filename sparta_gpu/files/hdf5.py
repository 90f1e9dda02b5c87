"""HDF5, and MATLAB's v7.3 layout within it: reversed axes, and sparse matrices as groups."""

from pathlib import Path
from typing import Any

import numpy as np

from .matlab import flat_if_vector
from .source import Index, Source, choose, in_memory, require_room


def _number_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """A compound of a real and an imaginary part as the complex dtype that it stands for."""
    if dtype.names in (("real", "imag"), ("re", "im"), ("r", "i")):
        return np.result_type(dtype[0], np.complex64)
    return dtype


def _numbers(data: Any) -> np.ndarray:
    data = np.asarray(data)
    if not data.dtype.names:
        return data
    out = np.empty(data.shape, _number_type(data.dtype))
    out.real, out.imag = (data[name] for name in data.dtype.names)
    return out


def _listing(file: Any) -> dict[str, tuple[int, ...]]:
    import h5py

    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, item: Any) -> None:
        if name.startswith("#") or "MATLAB_sparse" in item.parent.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        elif isinstance(item, h5py.Dataset) and _number_type(item.dtype).kind in "biufc":
            is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
            if item.shape is not None and not is_text and "MATLAB_empty" not in item.attrs:
                shapes[name] = item.shape[::-1] if _from_matlab(item) else item.shape

    file.visititems(note)
    return shapes


def _from_matlab(item: Any) -> bool:
    return "MATLAB_class" in item.attrs


def _sparse(name: str, group: Any, shape: tuple[int, ...], limit: int | None) -> Any:
    import scipy.sparse

    require_room(name, sum(part.nbytes for part in group.values()), limit)
    values, rows = (
        _numbers(group[part][()]) if part in group else np.empty(0, int) for part in ("data", "ir")
    )
    matrix = scipy.sparse.csc_array((values, rows, group["jc"][()]), shape=shape)
    matrix.check_format()
    return matrix


def open_hdf5(path: Path, variable: str | None, limit: int | None) -> Source:
    import h5py

    with h5py.File(path, "r") as file:
        shapes = _listing(file)
        chosen = choose(path, variable and variable.strip("/"), shapes)
        name, item, shape = f"{path}:{chosen}", file[chosen], shapes[chosen]
        if "MATLAB_sparse" in item.attrs:
            return in_memory(name, _sparse(name, item, shape, limit))
        dtype, reverse = _number_type(item.dtype), _from_matlab(item)
    shown = flat_if_vector(shape) if reverse else shape

    def fetch(index: Index) -> Any:
        with h5py.File(path, "r") as file:
            if shown != shape:
                return _numbers(file[chosen][()]).reshape(shown)[index]
            return (
                _numbers(file[chosen][index[::-1]]).T if reverse else _numbers(file[chosen][index])
            )

    return Source(name, shown, dtype, fetch)
