"""Opening `file` or `file:variable`. The format is told from the content, not the name."""

from pathlib import Path

from . import hdf5, images, matlab, numpy_files, text
from .source import FileError, Source, in_memory, reading

HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
BINARY_SUFFIXES = {".npy", ".npz", ".mat", ".h5", ".hdf5", ".tif", ".tiff", ".png"}


def split_spec(spec: str) -> tuple[Path, str | None]:
    """The file that `spec` names, and the variable if it names one."""
    head, _, variable = spec.rpartition(":")
    if Path(spec).exists() or not Path(head).is_file():
        return Path(spec), None
    return Path(head), variable or None


def format_of(path: Path) -> str:
    if not path.is_file():
        raise FileError(
            f"{path} is a folder, not a file" if path.is_dir() else f"{path} does not exist"
        )
    with reading(path), path.open("rb") as file:
        head = file.read(520)
    if not head:
        raise FileError(f"{path} is empty")
    if head.startswith(HDF5_MAGIC) or head[512:] == HDF5_MAGIC:
        return "hdf5"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "matlab"
    for name, magic in (
        ("npy", b"\x93NUMPY"),
        ("npz", b"PK"),
        ("tiff", TIFF_MAGIC),
        ("png", b"\x89PNG"),
    ):
        if head.startswith(magic) and (name != "npz" or head[2:3] < b" "):
            return name
    if path.suffix.lower() == ".mat" and head.startswith(b"# Created by Octave"):
        raise FileError(f"{path} is in Octave's text format; save it with -v7")
    if path.suffix.lower() in BINARY_SUFFIXES:
        raise FileError(
            f"{path} is truncated or damaged: it does not start as a {path.suffix} file does"
        )
    return "text"


def open_source(spec: str, limit: int | None = None, decimal: str | None = None) -> Source:
    """`limit` is the most bytes to hold at once; `decimal` settles a text file's decimal mark."""
    path, variable = split_spec(spec)
    kind = format_of(path)
    with reading(path):
        containers = {
            "npz": numpy_files.open_npz,
            "matlab": matlab.open_mat,
            "hdf5": hdf5.open_hdf5,
        }
        if kind in containers:
            return containers[kind](path, variable, limit)
        if variable is not None:
            raise FileError(f"{path} holds one array and no names; leave out ':{variable}'")
        if kind == "npy":
            return numpy_files.open_npy(path)
        if kind == "text":
            return in_memory(str(path), text.read_text(path, limit, decimal))
        return images.open_tiff(path) if kind == "tiff" else images.open_png(path, limit)
