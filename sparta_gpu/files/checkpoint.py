"""The finished chunks of a long batch, kept beside its output until that is complete."""

import hashlib
import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..result import Result
from .atomic import replacing
from .results import load_result, save_result
from .source import FileError, reading

CHECKPOINT_VERSION = 1


def fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Checkpoint:
    """`OUTPUT.partial/` holds `run.json` and one result file a chunk, each written atomically."""

    def __init__(self, output: Path) -> None:
        self.folder = output.resolve().with_name(output.resolve().name + ".partial")
        self._manifest = self.folder / "run.json"

    def holds_work(self) -> bool:
        return self._manifest.exists() and any(self.folder.glob("chunk-*.npz"))

    def begin(self, identity: Mapping[str, Any], chunk: int) -> int:
        """Start a run, or take up the one that is here. Returns the chunk size to use."""
        identity = json.loads(json.dumps(identity))
        if not self.holds_work():
            self.folder.mkdir(exist_ok=True)
            self._clear("chunk-*.npz")
            with replacing(self._manifest) as scratch:
                run = {"version": CHECKPOINT_VERSION, "chunk": chunk, "identity": identity}
                scratch.write_text(json.dumps(run, indent=1))
            return chunk
        with reading(self._manifest):
            run = json.loads(self._manifest.read_text())
            if run["version"] > CHECKPOINT_VERSION:
                raise FileError(f"{self.folder} is from a newer sparta-gpu; upgrade to resume it")
            before, chunk = dict(run["identity"]), int(run["chunk"])
        if changed := [
            name for name in before | identity if before.get(name) != identity.get(name)
        ]:
            raise FileError(
                f"cannot resume: {', '.join(changed)} changed since the run began. Go back to "
                f"what it used, or delete {self.folder} to start again"
            )
        self._clear(".*.????????.*")  # scratch files that a killed process left
        return chunk

    def _clear(self, pattern: str) -> None:
        for path in self.folder.glob(pattern):
            path.unlink()

    def _path(self, index: int) -> Path:
        return self.folder / f"chunk-{index:06d}.npz"

    def has(self, index: int) -> bool:
        """Whether the chunk is here and whole."""
        try:
            self.load(index)
        except FileError:
            return False
        return True

    def save(self, index: int, result: Result) -> None:
        save_result(result, self._path(index))

    def load(self, index: int) -> Result:
        return load_result(self._path(index))

    def remove(self) -> None:
        self._manifest.unlink()  # first, so that a half-removed folder is never resumed
        shutil.rmtree(self.folder)
