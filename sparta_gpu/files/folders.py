"""A folder or a list of files as one stack of frames."""

import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from .formats import ARRAY_SUFFIXES, IMAGE_SUFFIXES, TEXT_SUFFIXES
from .joining import stacked
from .source import FileError, Source


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with 2 before 10."""

    def key(name: str) -> tuple[list[object], str]:
        pieces = re.split("([0-9]+)", name.casefold())
        digits = (piece.lstrip("0") for piece in pieces[1::2])
        return [*zip(pieces[::2], [*((len(d), d) for d in digits), (0, "")], strict=True)], name

    return sorted(names, key=key)


def frames_in(folder: Path) -> list[Path]:
    """A folder's images or, failing those, its arrays, or its tables. The rest are their notes."""
    names = natural_order(entry.name for entry in os.scandir(folder) if not entry.is_dir())
    paths = [folder / name for name in names if not name.startswith(".")]
    for suffixes in (IMAGE_SUFFIXES, ARRAY_SUFFIXES, TEXT_SUFFIXES):
        frames = [path for path in paths if path.suffix.lower() in suffixes]
        if len(kinds := sorted({path.suffix.lower() for path in frames})) > 1:
            raise FileError(
                f"{folder} holds {' and '.join(kinds)} files; "
                f"name the frames, as in {folder / ('*' + kinds[0])}"
            )
        if frames:
            return frames
    raise FileError(f"{folder} is a folder with no images, arrays or tables in it")


def joined(name: str, members: Sequence[tuple[Path, Callable[[], Source]]]) -> Source:
    """Files, each with its opener, as one source.

    A file that another draws on, as in an OME set or behind an HDF5 master file, counts once.
    """
    opened: list[tuple[Path, Source]] = []
    pieces: set[Path] = set()
    for path, opener in members:
        if (own := path.resolve()) not in pieces:
            opened.append((own, part := _released(opener)))
            if not path.is_dir():
                pieces |= {file.resolve() for file in part.files} - {own}
    parts = [part for path, part in opened if path not in pieces]
    if len(parts) == 1 < len(members):
        return parts[0]
    return replace(stacked(name, parts), parts=tuple(parts))


def _released(opener: Callable[[], Source]) -> Source:
    """Formats that are read whole are let go of, and read again when their turn comes."""
    source = opener()
    if not source.mapped:
        return source
    return replace(source, fetch=lambda index: opener().fetch(index), mapped=False)
