"""The finished work of a long run, kept beside its output until that is complete."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..result import Result
from .atomic import replacing
from .results import load_result, save_result
from .source import FileError, reading

CHECKPOINT_VERSION = 1
CHUNKS, SCRATCH = "chunk-*.npz", ".*.????????.*"  # the latter is what a killed process leaves
STATE = "state.npz"
# A state is saved at most this often, and so that saving takes at most this share of the time.
MIN_SECONDS, MAX_SHARE = 10, 0.05


def fingerprint(path: Path) -> str:
    """A digest of a file's content or, for a Zarr store, of the names and contents in a folder."""
    with reading(path):
        if path.is_dir():
            listing = [(item.name, fingerprint(item)) for item in sorted(path.iterdir())]
            return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()


def _changes(before: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    """The settings that differ. A missing one counts as equal to None or False."""
    for name in {**before, **now}:
        old, new = before.get(name), now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _changes(old, new)
        elif old != new and (
            (name in before and name in now) or not (old is False or new is False)
        ):
            yield name


class Checkpoint:
    """`OUTPUT.partial/` holds `run.json`, and one result file per chunk or else one solver's
    state. Each is written atomically."""

    def __init__(self, output: Path) -> None:
        self.folder = output.resolve().with_name(output.resolve().name + ".partial")
        self._manifest = self.folder / "run.json"
        self._next_save = 0.0

    def holds_work(self) -> bool:
        stored = any(self.folder.glob(CHUNKS)) or (self.folder / STATE).exists()
        return self._manifest.exists() and stored

    def identity(self) -> dict[str, Any] | None:
        """The inputs and settings with which the stored run began."""
        with reading(self._manifest):
            return json.loads(self._manifest.read_text())["identity"] if self.holds_work() else None

    def begin(self, identity: Mapping[str, Any], chunk: int, linked: Sequence[Path] = ()) -> int:
        """Start a run, or resume the one in the folder. Returns the chunk size to use.

        `linked` are the files that the inputs refer to, beyond those that `identity` covers.
        """
        identity, prints = json.loads(json.dumps(identity)), [fingerprint(p) for p in linked]
        if not self.holds_work():
            self.folder.mkdir(exist_ok=True)
            self._clear(CHUNKS, STATE)
            with replacing(self._manifest) as scratch:
                run = {"chunk": chunk, "identity": identity, "linked": prints}
                scratch.write_text(json.dumps({"version": CHECKPOINT_VERSION, **run}, indent=1))
            return chunk
        with reading(self._manifest):
            run = json.loads(self._manifest.read_text())
            if run["version"] > CHECKPOINT_VERSION:
                raise FileError(f"{self.folder} is from a newer sparta-gpu; upgrade to resume it")
            changed, chunk = list(_changes(run["identity"], identity)), int(run["chunk"])
            changed = changed or self._changed_files(run.get("linked"), linked, prints)
        if changed:
            raise FileError(
                f"cannot resume: {', '.join(changed)} changed since the run began. Go back to "
                f"what it used, or delete {self.folder} to start again"
            )
        self._clear(SCRATCH)
        return chunk

    def _changed_files(
        self, before: list[str] | None, paths: Sequence[Path], prints: list[str]
    ) -> list[str]:
        if before is None:  # release 0.1.0 stored no fingerprints of these, so compare dates
            began = self._manifest.stat().st_mtime
            return [str(path) for path in paths if path.stat().st_mtime > began][:1]
        if len(before) != len(prints):
            return ["the number of input files"]
        if before != prints and sorted(before) == sorted(prints):
            return ["the order of the input files"]
        return [str(p) for p, old, new in zip(paths, before, prints, strict=True) if old != new][:1]

    def _clear(self, *patterns: str) -> None:
        for path in [path for pattern in patterns for path in self.folder.glob(pattern)]:
            path.unlink()

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def has(self, index: int) -> bool:
        """Whether the chunk is stored and complete."""
        try:
            self.load(index)
        except FileError:
            return False
        return True

    def save(self, index: int, result: Result) -> None:
        save_result(result, self._path(index))

    def load(self, index: int) -> Result:
        return load_result(self._path(index))

    def is_due(self) -> bool:
        """Whether it is time to save the state."""
        return time.monotonic() >= self._next_save

    def save_state(self, arrays: dict[str, Any]) -> None:
        began = time.monotonic()
        with replacing(self.folder / STATE) as scratch:
            np.savez(scratch, **arrays)
        self._next_save = began + max(MIN_SECONDS, (time.monotonic() - began) / MAX_SHARE)

    def load_state(self) -> dict[str, np.ndarray] | None:
        if not (path := self.folder / STATE).exists():
            return None
        with reading(path), np.load(path, allow_pickle=False) as archive:
            return dict(archive)

    def remove(self) -> None:
        self._manifest.unlink(missing_ok=True)  # first, so a half-removed folder is never resumed
        self._clear(CHUNKS, STATE, SCRATCH)
        with suppress(OSError):  # whatever else was put there stays
            self.folder.rmdir()
