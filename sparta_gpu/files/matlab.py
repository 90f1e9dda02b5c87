"""MATLAB's .mat up to v7. A v7.3 file is HDF5."""

import math
import struct
from pathlib import Path
from typing import Any

from .source import FileError, Source, choose, in_memory, require_room

ITEM_BYTES = {"double": 8, "single": 4, "logical": 1, "sparse": 0} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def flat_if_vector(shape: tuple[int, ...]) -> tuple[int, ...]:
    """MATLAB has no 1-D arrays, so a row or a column stands for one."""
    return (math.prod(shape),) if len(shape) == 2 and 1 in shape else shape


def check_complete(path: Path) -> None:
    """Walk the variables' length fields, since SciPy lists a cut-off file without complaint."""
    length, position = path.stat().st_size, 128
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while position + 8 <= length:
            file.seek(position)
            position += 8 + struct.unpack(f"{order}II", file.read(8))[1]
    if position > length:
        raise FileError(f"{path} is truncated: it ends in the middle of a variable")


def open_mat(path: Path, variable: str | None, limit: int | None) -> Source:
    import scipy.io
    import scipy.sparse

    check_complete(path)
    listing = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    if variable in listing and listing[variable][1] not in ITEM_BYTES:
        kind = listing[variable][1]
        raise FileError(
            f"{path}:{variable} is a {kind}; save the numbers as a variable of their own"
        )
    shapes = {name: shape for name, (shape, kind) in listing.items() if kind in ITEM_BYTES}
    chosen = choose(path, variable, shapes)
    name, (shape, kind) = f"{path}:{chosen}", listing[chosen]
    require_room(name, math.prod(shape) * ITEM_BYTES[kind], limit)
    array: Any = scipy.io.loadmat(path, variable_names=[chosen])[chosen]
    if scipy.sparse.issparse(array):
        return in_memory(name, array)
    if kind == "single" and array.dtype.kind in "iu":  # whole numbers are stored in fewer bytes
        array = array.astype("float32")
    return in_memory(name, array.reshape(flat_if_vector(shape)))
