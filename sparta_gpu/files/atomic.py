"""Writing a file all at once or not at all, and checking beforehand that it can be written."""

import os
import secrets
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .source import FileError


@contextmanager
def replacing(path: Path, folder: Path | None = None) -> Iterator[Path]:
    """Yields a scratch path that takes the place of `path` once it is complete and on disk."""
    path = path.resolve()  # so that a link is written through, not replaced
    scratch = (folder or path.parent) / f".{path.stem[:64]}.{secrets.token_hex(4)}{path.suffix}"
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _same(target: Path, other: Path) -> bool:
    return target == other.resolve() or (
        target.exists() and other.exists() and target.samefile(other)
    )


def check_output(path: Path, suffixes: Collection[str], inputs: Iterable[Path] = ()) -> None:
    if path.suffix.lower() not in suffixes:
        raise FileError(f"cannot write {path}: the name must end in one of {', '.join(suffixes)}")
    target = path.resolve()
    for other in inputs:
        if _same(target, other):
            raise FileError(f"cannot write {path}: it would overwrite {other}; choose another name")
        if _same(target.parent, other):
            raise FileError(
                f"cannot write {path} among the frames in {other}; choose another folder"
            )
    if path.exists() and not path.is_file():
        raise FileError(f"cannot write {path}: it is a folder or a device, not a file")
    if not (folder := target.parent).is_dir():
        raise FileError(f"cannot write {path}: the folder {folder} does not exist")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
