"""An array in a file, whose shape is known before any of it is read."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..jobs.memory import free_host_memory, size_text

Index = tuple[slice, ...]


class FileError(ValueError):
    """A file that cannot be used. The message names the file and the cause."""


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report whatever a format's library raises on a bad file as a `FileError`."""
    try:
        yield
    except (FileError, MemoryError):
        raise
    except PermissionError:
        raise FileError(f"{name} cannot be read: permission denied") from None
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise FileError(f"{name} is truncated or damaged ({cause})") from None


def require_room(name: object, size: int, limit: int | None) -> None:
    room = free_host_memory() if limit is None else limit
    if size > room:
        raise FileError(
            f"{name} needs {size_text(size)} of memory, past the limit of {size_text(room)}"
        )


@dataclass(frozen=True)
class Source:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Index], Any]  # reads the given slices, one an axis
    mapped: bool = False  # whether what `fetch` returns stays on disk

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biufc":
            held = "pickled objects, which are never loaded" if self.dtype.hasobject else self.dtype
            raise FileError(f"{self.name} holds {held}; it must hold numbers")
        if 0 in self.shape:
            raise FileError(f"{self.name} is empty: its shape is {self.shape}")

    def read(self, limit: int | None, axis: int = 0, part: slice = slice(None)) -> Any:
        """All of the array, or `part` of one axis."""
        index = tuple(part if i == axis else slice(None) for i in range(len(self.shape)))
        if not self.mapped:
            sizes = (len(range(size)[cut]) for size, cut in zip(self.shape, index, strict=True))
            require_room(self.name, math.prod(sizes) * self.dtype.itemsize, limit)
        with reading(self.name):
            return self.fetch(index)


def in_memory(name: str, array: Any) -> Source:
    """A source for an array, dense or sparse, that has been read already."""

    def fetch(index: Index) -> Any:
        return array if all(cut == slice(None) for cut in index) else array[index]

    return Source(name, tuple(array.shape), array.dtype, fetch, mapped=True)


def choose(path: object, wanted: str | None, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """The variable to read: the one named, or else the only one that is not a single number."""
    listed = ", ".join(
        f"{name} {'×'.join(map(str, shape))}".strip() for name, shape in shapes.items()
    )
    if wanted is not None:
        if wanted not in shapes:
            raise FileError(f"{path} has no array called {wanted!r}; it has: {listed or 'none'}")
        return wanted
    candidates = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if not candidates:
        raise FileError(f"{path} holds no array of numbers")
    if len(candidates) > 1:
        raise FileError(
            f"{path} holds several arrays ({listed}); pick one, as in {path}:{candidates[0]}"
        )
    return candidates[0]
