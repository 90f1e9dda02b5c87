"""A file seen as a batch of frames, whichever way round it was stored."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .source import FileError, Source, require_room

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Stack:
    source: Source
    batch: Shape
    frame: Shape  # as stored
    by_column: bool  # the batch is the last axis, not the first
    patterns_last: bool

    @property
    def count(self) -> int:
        return math.prod(self.batch)

    def rows(self, start: int, stop: int, limit: int | None) -> np.ndarray:
        """Frames start..stop, each flattened. A lone frame stands for every signal."""
        if not self.batch:
            frames = self._dense(self.source.read(limit), limit)
        elif self.by_column:
            part = self.source.read(limit, len(self.source.shape) - 1, slice(start, stop))
            frames = np.moveaxis(self._dense(part, limit), -1, 0)
        else:
            inner = math.prod(self.batch[1:])
            part = self.source.read(limit, 0, slice(start // inner, -(-stop // inner)))
            frames = self._dense(part, limit).reshape(-1, *self.frame)[start % inner :][
                : stop - start
            ]
        frames = frames.reshape(-1, *self.frame)
        frames = np.moveaxis(frames, -1, 1) if self.patterns_last else frames
        return np.array(frames, order="C").reshape(len(frames), -1)

    def _dense(self, array: Any, limit: int | None) -> np.ndarray:
        require_room(self.source.name, math.prod(array.shape) * array.dtype.itemsize, limit)
        return np.asarray(array.toarray() if hasattr(array, "toarray") else array)


def stack_of(
    source: Source, frame: Shape, layout: str | None = None, patterns_last: bool = False
) -> Stack:
    """Match a file's shape to frames of the given shape. `layout` is "rows" or "columns"."""
    shape = source.shape
    stored = (*frame[1:], frame[0]) if patterns_last else frame
    spellings = [stored, frame[1:]] if len(frame) > 1 and frame[0] == 1 else [stored]
    for one in spellings:
        if shape in (one, (*one, 1)):
            return Stack(source, (), stored, False, patterns_last)
    for one in spellings:
        by_row = layout != "columns" and shape[-len(one) :] == one
        by_column = layout != "rows" and shape[:-1] == one
        if by_row and by_column:
            raise FileError(
                f"{source.name} has shape {shape}, so its signals could be rows or columns; "
                "say which with --layout rows or --layout columns"
            )
        if by_row or by_column:
            batch = shape[-1:] if by_column else shape[: -len(one)]
            return Stack(source, batch, stored, by_column, patterns_last)
    raise FileError(
        f"{source.name} has shape {shape}, but must hold one or more arrays of shape {stored}"
        + (f", as {layout}" if layout else "")
    )
