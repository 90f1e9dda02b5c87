"""A command's output files: checking them beforehand, locking, resuming and writing."""

import argparse
import math
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from ..arrays.backend import HOST, select
from ..files import estimates, results
from ..files.atomic import check_output, replacing
from ..files.checkpoint import Checkpoint
from ..files.estimates import Estimates
from ..files.lock import owning
from ..files.overwrite import check_replaceable
from ..files.source import FileError, require_room
from ..result import Columns
from ..runtime.memory import size_text
from .inputs import Inputs
from .report import FIGURE_SUFFIXES, remark

BOOKKEEPING_BYTES = 600  # per signal, for its status, message and history, which stay in memory


def check_destinations(options: argparse.Namespace, inputs: Inputs, x: Estimates) -> None:
    require_room(f"a batch of shape {x.batch}", BOOKKEEPING_BYTES * math.prod(x.batch), None)
    if options.scheduler is None:
        select(options.device, HOST)
    if (output := options.output) is not None:
        check_output(output, estimates.WRITERS | results.WRITERS, inputs.paths)
        estimates.check_fits(output, x)
        results.check_fits(output, x, options.max_memory)
        if x.nbytes > (free := shutil.disk_usage(output.resolve().parent).free):
            raise FileError(
                f"cannot write {output}: it needs {size_text(x.nbytes)}, and the disk has "
                f"{size_text(free)} free"
            )
    elif options.amplitude_phase:
        raise ValueError("--amplitude-phase needs an output such as -o x.tiff")
    if options.plot is not None:
        check_output(options.plot, FIGURE_SUFFIXES, [*inputs.paths, *filter(None, [output])])
    if not options.force:
        for path in filter(None, (output, options.plot)):
            check_replaceable(path, inputs.sources.values(), x)


def open_checkpoint(options: argparse.Namespace, long: bool) -> Checkpoint | None:
    if options.output is None:
        if options.resume:
            raise ValueError("--resume needs the -o of the run that was broken off")
        return None
    checkpoint = Checkpoint(options.output)
    if checkpoint.holds_work() and not options.resume:
        raise FileError(
            f"{checkpoint.folder} holds an unfinished run; add --resume to continue it, or "
            "delete it to start again"
        )
    return checkpoint if long or checkpoint.holds_work() else None


@contextmanager
def locked(options: argparse.Namespace) -> Iterator[None]:
    """Keeps other runs from writing the same files."""
    with ExitStack() as locks:
        for path in filter(None, (options.output, options.plot)):
            if not locks.enter_context(owning(path)):
                remark(f"{path} is on a file system without locks; let no other run write it")
        yield


@contextmanager
def resumable(checkpoint: Checkpoint | None) -> Iterator[None]:
    """Removes the checkpoint afterwards, unless the run is broken off and it holds some work."""
    try:
        yield
    except BaseException as error:
        if checkpoint is not None and checkpoint.holds_work():
            error.add_note(
                f"The finished work is in {checkpoint.folder}; add --resume to continue."
            )
        elif checkpoint is not None:
            checkpoint.remove()
        raise
    if checkpoint is not None:
        checkpoint.remove()


def write(
    path: Path, x: Estimates, columns: Columns, about: dict[str, Any], checkpoint: Checkpoint | None
) -> None:
    suffix = path.suffix.lower()
    with replacing(path, checkpoint.folder if checkpoint else None) as scratch:
        if suffix in estimates.WRITERS:
            estimates.WRITERS[suffix](scratch, x)
        else:
            results.WRITERS[suffix](scratch, x, results.record_of(x, columns, about))
    if suffix in (".tif", ".tiff") and x.dtype.kind == "c" and not x.amplitude_phase:
        remark("ImageJ cannot open a complex TIFF; --amplitude-phase writes one that it can")
