"""The files of one run, read a chunk of frames at a time."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import checks
from ..files.checkpoint import fingerprint
from ..files.reading import open_source, split_spec
from ..files.source import FileError, Source, in_memory
from ..files.stack import Stack, stack_of
from ..jobs.request import Frames
from ..operators.protocol import Operator


class Inputs:
    """Keeps track of every file opened, so that none is overwritten or changed unnoticed."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.limit = options, options.max_memory
        self.specs: dict[str, str] = {}
        self.offset: complex | None = None  # a reference wave given as one number
        self.correct: Callable[[np.ndarray, np.ndarray | None], np.ndarray] = lambda y, valid: y
        self._stacks: dict[str, Stack] = {}

    def open(self, role: str, spec: str) -> Source:
        self.specs[role] = spec
        return open_source(spec, self.limit, self.options.decimal)

    @property
    def paths(self) -> list[Path]:
        return [split_spec(spec)[0] for spec in self.specs.values()]

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a run to be resumed."""
        parts = {role: split_spec(spec) for role, spec in self.specs.items()}
        prints = {path: fingerprint(path) for path in set(self.paths)}
        files = {role: [prints[path], variable] for role, (path, variable) in parts.items()}
        reading = {"layout": self.options.layout, "decimal": self.options.decimal}
        return {"offset": str(self.offset), **files, **reading}

    def stack(
        self, role: str, source: Source, frame: tuple[int, ...], patterns_last: bool
    ) -> Stack:
        """Take `source` as y, or as something with one frame for all signals or one for each."""
        if role != "y" and len(frame) > 1:  # one image may serve all patterns
            image = frame[1:]
            if source.shape == image and frame[0] > 1:
                pixels = source.read(self.limit)
                whole = np.broadcast_to(pixels, frame)
                source, patterns_last = in_memory(source.name, whole), False
        stack = self._stacks[role] = stack_of(source, frame, self.options.layout, patterns_last)
        if stack.batch not in ((), self.batch):
            raise FileError(
                f"{source.name} holds {stack.count} frames; it must hold one, or one for each of "
                f"the {self._stacks['y'].count} signals"
            )
        return stack

    def attach(
        self, A: Operator, y: Source, patterns_last: bool = False, **more: str | None
    ) -> None:
        """Match y, and the optional files that go with it, to the operator's shapes."""
        self.stack("y", y, A.out_shape, patterns_last)
        given = {"dark": self.options.dark, "valid": self.options.valid, "x0": self.options.x0}
        for role, spec in (given | more).items():
            if spec is not None:
                frame = (A.in_shape, False) if role == "x0" else (A.out_shape, patterns_last)
                self.stack(role, self.open(role, spec), *frame)

    @property
    def batch(self) -> tuple[int, ...]:
        return self._stacks["y"].batch

    def sample(self, role: str) -> Any:
        """A value of the same type as the input in this role, or None if there is none."""
        if role in self._stacks:
            return np.zeros(1, self._stacks[role].source.dtype)
        return self.offset if role == "offset" else None

    def frames(self, start: int, stop: int) -> Frames:
        rows = {role: stack.rows(start, stop, self.limit) for role, stack in self._stacks.items()}
        y = rows["y"].astype(checks.floating(rows["y"].dtype), copy=False)  # counts must not wrap
        valid = rows["valid"] != 0 if "valid" in rows else None
        if "dark" in rows:
            y = y - rows["dark"].astype(y.dtype)
        if "background" in rows:
            light = rows["background"].astype(y.dtype) - rows.get("dark", np.zeros(1)).astype(
                y.dtype
            )
            valid = light > 0 if valid is None else valid & (light > 0)
            y = y / np.where(light > 0, light, 1)
        offset = rows.get("offset") if self.offset is None else np.full(y[:1].shape, self.offset)
        offset, x0 = (
            None if x is None else checks.finite(f"--{role}", x)
            for role, x in (("offset", offset), ("x0", rows.get("x0")))
        )
        return Frames(self.correct(y, valid), valid, offset, x0)
