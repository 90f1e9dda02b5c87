"""Writing the estimate alone: .npy, .tiff, .png or .csv."""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .source import FileError


class Estimates(NamedTuple):
    """A batch of signals that need never be in memory at once."""

    batch: tuple[int, ...]
    signal: tuple[int, ...]
    dtype: np.dtype[Any]
    chunks: Callable[[], Iterable[np.ndarray]]  # each of shape (count, *signal)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.batch, *self.signal)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def whole(self) -> np.ndarray:
        return np.concatenate(list(self.chunks())).reshape(self.shape)


def stream_npy(file: IO[bytes], x: Estimates) -> None:
    header = {"descr": x.dtype.str, "fortran_order": False, "shape": x.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for chunk in x.chunks():
        file.write(np.ascontiguousarray(chunk, x.dtype).reshape(-1).view(np.uint8).data)


def _npy(path: Path, x: Estimates) -> None:
    with path.open("wb") as file:
        stream_npy(file, x)


def _tiff(path: Path, x: Estimates) -> None:
    import tifffile

    page = x.signal[-2:] if len(x.signal) > 1 else (1, *x.signal)
    pages = (image for chunk in x.chunks() for image in chunk.reshape(-1, *page))
    options: dict[str, Any] = {"photometric": "minisblack", "bigtiff": x.nbytes > 1 << 31}
    if len(x.signal) > 1:
        tifffile.imwrite(path, pages, shape=x.shape, dtype=x.dtype, **options)
    else:  # one image, with a row a signal
        strips, shape = (row.tobytes() for row in pages), (math.prod(x.batch), *x.signal)
        tifffile.imwrite(path, strips, shape=shape, dtype=x.dtype, rowsperstrip=1, **options)


def _png(path: Path, x: Estimates) -> None:
    from PIL import Image

    image = x.whole().reshape(x.signal)
    image = np.abs(image) if image.dtype.kind == "c" else image - min(image.min(), 0)
    levels = np.round(image / (image.max() or 1) * 65535).astype(np.uint16)
    Image.fromarray(levels).save(path, "PNG")


def _csv(path: Path, x: Estimates) -> None:
    """A row a signal; or for a lone signal its own rows, which for a vector are single values."""
    width = math.prod(x.signal if x.batch else x.signal[1:])

    def spelled(value: complex) -> str:
        return f"{value.real!r}{value.imag:+}i" if isinstance(value, complex) else repr(value)

    with path.open("w", encoding="ascii") as file:
        for chunk in x.chunks():
            for row in chunk.reshape(-1, width):
                file.write(",".join(map(spelled, row.tolist())) + "\n")


WRITERS = {".npy": _npy, ".tiff": _tiff, ".tif": _tiff, ".png": _png, ".csv": _csv}


def check_fits(path: Path, x: Estimates) -> None:
    if path.suffix.lower() == ".png" and (math.prod(x.batch) != 1 or len(x.signal) != 2):
        raise FileError(
            f"cannot write {path}: a PNG holds one image, and the estimate has shape {x.shape}; "
            "use .npy or .tiff"
        )
