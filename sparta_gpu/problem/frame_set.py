"""The amplitudes of one signal's frames, which need not all be in memory at once."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays.backend import Array, Backend
from .detector.base import IGNORED

NO_ZONE = -1
RUNS = 32  # of consecutive frames in a block; longer runs are read faster


@dataclass(frozen=True, eq=False)
class FrameSet:
    """Frames are read in blocks. If one block holds them all, it is kept.

    Each frame may hide one zone of the detector, to see how well that is predicted.
    """

    backend: Backend
    # From ascending frame numbers to their amplitudes, (frames, pixels), marked as in `Readings`.
    read: Callable[[np.ndarray], Array]
    numbers: np.ndarray  # (frames,), ascending
    pixels: int
    room: int  # frames that may be in memory at once
    zones: Array = None  # (pixels,): the zone that each pixel is in
    hidden: np.ndarray | None = None  # (frames,): the zone that each frame hides, or NO_ZONE

    @classmethod
    def held(cls, backend: Backend, amplitudes: Array, room: int) -> Self:
        """From amplitudes that are in memory, (frames, pixels)."""

        def read(numbers: np.ndarray) -> Array:
            return backend.xp.take(amplitudes, backend.array(numbers), axis=0)

        return cls(backend, read, np.arange(amplitudes.shape[0]), amplitudes.shape[1], room)

    def __len__(self) -> int:
        return len(self.numbers)

    def select(self, frames: np.ndarray) -> Self:
        """These frames alone, which are given in ascending order."""
        if len(frames) == len(self):
            return self
        hidden = None if self.hidden is None else self.hidden[frames]
        return replace(self, numbers=self.numbers[frames], hidden=hidden)

    def revealed(self) -> Self:
        return replace(self, hidden=None)

    def is_hidden(self, frames: np.ndarray) -> Array:
        """Which readings of these frames are hidden, (frames, pixels)."""
        assert self.hidden is not None
        return self.zones == self.backend.array(self.hidden[frames])[:, None]

    def true_amplitudes(self, frames: np.ndarray) -> Array:
        """With the hidden readings."""
        return self.read(self.numbers[frames])

    def amplitudes(self, frames: np.ndarray) -> Array:
        """As a solver may see them."""
        psi = self.read(self.numbers[frames])
        hidden = np.empty(0) if self.hidden is None else self.hidden[frames]
        for row in np.flatnonzero(hidden != NO_ZONE).tolist():  # one by one, which copies no block
            line = self.backend.xp.where(
                self.zones == int(hidden[row]), IGNORED, psi[row : row + 1, :]
            )
            psi = self.backend.written(psi, (slice(row, row + 1), slice(0, self.pixels)), line)
        return psi

    @cached_property
    def _kept(self) -> Array:
        return self.amplitudes(np.arange(len(self)))

    def release(self) -> None:
        """Let go of the amplitudes that are kept."""
        vars(self).pop("_kept", None)

    def block(self, frames: np.ndarray) -> Array:
        """The amplitudes of one of the blocks that `shuffled` gives."""
        return self._kept if len(self) <= self.room else self.amplitudes(frames)

    def shuffled(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Random blocks, each as its frames in ascending order and a random order of its rows.

        A block has runs of frames from all over the series. If it covered one region alone,
        whatever the frames share would adapt to each region in turn.
        """
        length = len(self) if len(self) <= self.room else max(1, self.room // RUNS)
        runs = rng.permutation(math.ceil(len(self) / length))
        for some in np.array_split(runs, math.ceil(len(runs) / (self.room // length))):
            frames = (length * np.sort(some)[:, None] + np.arange(length)).ravel()
            yield (frames := frames[frames < len(self)]), rng.permutation(len(frames))

    def ordered(self, order: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `shuffled`, but the frames come in this order."""
        for some in np.split(order, range(self.room, len(order), self.room)):
            yield np.sort(some), np.argsort(np.argsort(some))
