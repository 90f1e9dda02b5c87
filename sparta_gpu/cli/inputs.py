"""The files of one run, read a chunk of frames at a time."""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import checks
from ..files.channels import one_channel
from ..files.checkpoint import Checkpoint, fingerprint
from ..files.joining import concatenated
from ..files.order import integer_order
from ..files.reading import open_source, split_spec
from ..files.source import REVISED, FileError, Shape, Source, in_memory, shape_text
from ..files.stack import Sliceable, Stack, image_layout, stack_of
from ..instruments.base import MAX_CHANNELS
from ..instruments.diffraction import SUMMED
from ..operators.protocol import Operator
from ..runtime.frames import Frames
from ..runtime.readings import holds_counts, set_gaps_aside
from .options import has_dark_frame
from .report import remark, with_flags

CAMERA_ROLES = ("y", "dark", "background")
SIGNAL_ROLES = ("x0", "support")


class Inputs:
    """Keeps track of every file opened, so that none is overwritten or changed unnoticed.

    A command opens y, builds its operator, and calls `attach`.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        if options.invert_valid and options.valid is None:
            raise ValueError("--invert-valid belongs to --valid")
        self.options, self.limit, self.layout = options, options.max_memory, options.layout
        self.order: str | None = None  # "F" if frames are flattened column by column
        self.offset: complex | None = None  # a reference wave given as one number
        self.sources: dict[str, Source] = {}
        self.stacks: dict[str, Stack] = {}
        self._variables: dict[str, list[str | None]] = {}
        self._mask_seen = False
        begun = Checkpoint(options.output).identity() if options.resume and options.output else None
        self.resumed: dict[str, Any] = begun or {}  # the identity of the run that is continued
        self._notes = {""}  # those on gaps that need not be printed again

    def reading_order(self, role: str, names: Sequence[str]) -> list[str]:
        """The order as typed. But release 0.2.0 sorted the files, and its runs continue so."""
        was_sorted = self.resumed.get(f"the reading of {role}", REVISED) != REVISED
        return integer_order(names) if was_sorted else list(names)

    def open(self, role: str, spec: str | Sequence[str]) -> Source:
        """Open a file, a folder or several files. `role` is its name in the checkpoint."""
        typed, channel = [spec] if isinstance(spec, str) else list(spec), self.options.channel
        if (specs := self.reading_order(role, typed)) != typed:
            remark(f"reading the {len(specs)} files sorted by number, as when this run began")
        source = open_source(specs, self.limit, self.options.decimal, channel)
        if channel is not None and role in CAMERA_ROLES and _is_colour_array(source):
            source = one_channel(
                replace(source, parts=()), -1, channel, colour=source.shape[-1] > 2
            )
        return self.adopt(role, source, [split_spec(s)[1] for s in specs])

    def adopt(self, role: str, source: Source, variables: list[str | None] | None = None) -> Source:
        """Register a source that is open already. `variables` are its names within its files."""
        self.sources[role] = source
        self._variables[role] = variables or [source.name.rpartition(":")[2]]
        for text in source.remarks:
            remark(text)
        return source

    def read(self, role: str) -> Any:
        """The whole of the file that the flag of this name gives, or None without that flag."""
        spec = getattr(self.options, role)
        return None if spec is None else np.asarray(self.open(role, spec).read(self.limit))

    def as_series(self, y: Source) -> Sliceable:
        """y as a series of images, shape (J, H, W), however it is stored."""
        y, shape = self.as_images(y)
        return Sliceable(y, stack_of(y, shape, self.layout), self.limit)

    def series_mask(self, spec: str) -> Any:
        """--valid for a series: one frame of it, or one for each frame."""
        source = self.open("valid", spec)
        marks = source.read(self.limit) if len(source.shape) < 3 else self.as_series(source)[:]
        return self._mask(np.asarray(marks))

    def as_images(self, y: Source) -> tuple[Source, Shape]:
        """y as a stack of images, and their shape (H, W), which is taken from the file."""
        if len(y.shape) < 2:
            raise FileError(f"{y.name} has shape {y.shape}; it must hold an image, or several")
        movie = next((part for part in y.parts if len(part.shape) == 3), None)
        self.layout = self.layout or image_layout(movie or y)
        if self.layout == "rows":
            return y, y.shape[-2:]
        if y.parts:
            if any(len(part.shape) != 3 for part in y.parts):
                raise FileError(f"not every file of {y.name} is a stack with its frames last")
            y = concatenated(y.name, y.parts, axis=2)
        if self.options.layout is None and y.shape[2:] != (1,):
            remark(
                f"reading {y.name} as frames of {shape_text(y.shape[:2])} along its last axis; "
                "if they lie along the first, give --layout rows"
                + "; if they are colours, pick one with --channel"
                * _is_colour_array(y)
            )
        return y, y.shape[:2]

    @property
    def paths(self) -> list[Path]:
        """The files and folders that no output may replace or join."""
        return [path for s in self.sources.values() for path in (*s.files, *s.guarded)]

    @property
    def linked(self) -> list[Path]:
        """The files that each input is read from, apart from its first."""
        return [path for source in self.sources.values() for path in source.files[1:]]

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a run to be resumed, beside the `linked` files."""
        prints = {path: fingerprint(path) for path in {s.files[0] for s in self.sources.values()}}
        identity: dict[str, Any] = {"offset": str(self.offset)}
        for role, source in self.sources.items():
            identity[role] = [prints[source.files[0]], *self._variables[role]]
            identity[f"the reading of {role}"] = source.adjusted or bool(source.parts)
        given = {name: getattr(self.options, name) for name in ("decimal", "channel")}
        given["invert_valid"] = self.options.invert_valid
        return identity | given | {"layout": self.layout, "order": self.order}

    def stack(self, role: str, source: Source, frame: Shape, patterns_last: bool) -> Stack:
        """Register `source` as y, or as an input with one shared frame or one frame per signal."""
        if role != "y" and len(frame) > 1:  # one image may serve all patterns
            image = frame[1:]
            if source.shape == image and frame[0] > 1:
                pixels = source.read(self.limit)
                whole = np.broadcast_to(pixels, frame)
                source, patterns_last = in_memory(source.name, whole), False
        stack = self.stacks[role] = stack_of(source, frame, self.layout, patterns_last, self.order)
        y = self.stacks["y"]
        if stack.count == 1 and role != "y":
            stack = self.stacks[role] = replace(stack, batch=())
        if stack.batch not in ((), y.batch):
            raise FileError(
                f"{source.name} holds {stack.count} frames; it must hold one, or one for each of "
                f"the {y.count} signals"
            )
        as_pixels = role not in SIGNAL_ROLES and len(frame) < len(stack.frame) == len(y.frame)
        if as_pixels and stack.frame != y.frame:
            raise FileError(
                f"{source.name} has frames of shape {stack.frame}, but {y.source.name} of {y.frame}"
            )
        return stack

    def attach(
        self, A: Operator, y: Source, patterns_last: bool = False, **more: str | None
    ) -> None:
        """Match y, and the optional files that go with it, to the operator's shapes."""
        self.stack("y", y, A.out_shape, patterns_last)
        given = {role: getattr(self.options, role) for role in ("dark", "valid", *SIGNAL_ROLES)}
        if not has_dark_frame(self.options):
            del given["dark"]
        for role, spec in (given | more).items():
            if spec is not None:
                frame = (
                    (A.in_shape, False) if role in SIGNAL_ROLES else (A.out_shape, patterns_last)
                )
                self.stack(role, self.open(role, spec), *frame)
        if self.options.channel is not None and all(s.channels == 1 for s in self.sources.values()):
            raise FileError(f"{y.name} has no channels to pick from; leave out --channel")

    @property
    def batch(self) -> Shape:
        return self.stacks["y"].batch

    def sample(self, role: str) -> Any:
        """An array with the dtype of the input in this role, or None if there is none."""
        if role in self.stacks:
            return np.zeros(1, self.stacks[role].source.dtype)
        return self.offset if role == "offset" else None

    def holds_counts(self) -> bool:
        """Whether the first signals' readings are whole numbers, before any correction."""
        y = self.stacks["y"]
        signals = (y.rows(i, i + 1, self.limit) for i in range(min(y.count, SUMMED)))
        return next(
            (holds_counts(signal) for signal in signals if signal.any()),
            y.source.dtype.kind in "iu",
        )

    def frames(self, start: int, stop: int) -> Frames:
        """Signals `start` to `stop`, less any dark frame and with detector gaps set aside."""
        rows = {role: stack.rows(start, stop, self.limit) for role, stack in self.stacks.items()}
        y = rows["y"].astype(checks.floating(rows["y"].dtype), copy=False)  # counts must not wrap
        valid = self._mask(rows["valid"]) if "valid" in rows else None
        clipped, level = None, self.options.saturation
        stack = self.stacks["y"]
        shape = (stack.frame[-1], *stack.frame[:-1]) if stack.turned else stack.frame
        (_, valid, *_), notes = set_gaps_aside(Frames(y, valid, None, None), shape, level)
        for note in sorted(set(notes) - self._notes):
            remark(with_flags(note))
        self._notes.update(notes)
        if level is not None:  # before any correction moves the level
            y, clipped = np.minimum(y, level), y >= level
        flat = rows["background"].astype(y.dtype) if "background" in rows else None
        if "dark" in rows:
            dark = rows["dark"].astype(y.dtype)
            y, flat = y - dark, None if flat is None else flat - dark
        offset = rows.get("offset") if self.offset is None else np.full(y[:1].shape, self.offset)
        offset, x0 = (
            None if x is None else checks.finite(f"--{role}", x)
            for role, x in (("offset", offset), ("x0", rows.get("x0")))
        )
        support = rows["support"] != 0 if "support" in rows else None
        return Frames(y, valid, offset, x0, support, clipped, flat=flat)

    def _mask(self, marks: np.ndarray) -> np.ndarray:
        name = self.sources["valid"].name
        if np.isnan(marks).any():
            raise FileError(f"{name} holds NaN; --valid takes zero or nonzero for each reading")
        valid = (marks != 0) != self.options.invert_valid
        if valid.mean() < 0.5 and not self._mask_seen:
            self._mask_seen = True
            remark(
                f"--valid {name} keeps only {np.count_nonzero(valid)} of {valid.size} readings; "
                + ("leave out" if self.options.invert_valid else "add")
                + " --invert-valid if it is the wrong way round"
            )
        return valid


def _is_colour_array(source: Source) -> bool:
    """Whether this may be a colour image saved as a plain array, with its channels last."""
    plain = source.channels == 1 and not source.images
    return plain and len(source.shape) > 2 and 1 < source.shape[-1] <= MAX_CHANNELS
