"""The summary of a run, and its exit code."""

import argparse
import json
import math
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..files.estimates import Estimates
from ..files.overwrite import FIGURE_DPI
from ..result import Columns, stacked
from ..runtime.chunk import DARK
from ..runtime.readings import NOTE
from .options import has_dark_frame

RECOVERED, NOT_RECOVERED, BAD_INPUT, BROKEN_OFF, INTERRUPTED = 0, 1, 2, 3, 130
FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
IMAGES = (
    "probe",
    "pupil",
    "lit",
    "background",
)  # in `Result.fitted`; only a result file holds them

# The library's messages name arguments; on the command line those are flags.
AS_FLAGS = {
    'measured="intensity"': "--measured intensity",
    'measured="amplitude"': "--measured amplitude",
    'method="auto"': "--method auto",
    'Detector(dark="fit")': "--dark fit",
    'Detector(exposure="fit")': "--exposure fit",
    'Detector(blur="fit")': "--blur fit",
    "`index`": "--index",
    "`defocus`": "--defocus",
    "centered=True": "--centered",
    "`centered`": "--centered",
    "`center`": "--center",
    "try centered=False": "leave out --centered",
    'signal="complex"': "--signal complex",
    "`focus`": "--focus",
    "`probe`": "--probe",
    "`support`": "--support",
    "`na`": "--na",
    "`pixel`": "--pixel",
    "max_iter": "--max-iter",
    "False in `valid`": "with --valid",
    "its background separately": "--background",
}


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=FIGURE_DPI)


def remark(text: str) -> None:
    print(f"sparta: {text}", file=sys.stderr)


def _outcomes(columns: Columns) -> list[str]:
    """Each signal's status, but "dark" for a frame of zeros."""
    rows = zip(columns["status"], columns["message"], strict=True)
    return ["dark" if message == DARK.message else status for status, message in rows]


def with_flags(message: str, corrected: bool = False) -> str:
    """The message in terms of flags. `corrected` says that a dark frame was subtracted."""
    for argument, flag in AS_FLAGS.items():
        message = message.replace(argument, flag)
    level = "with the level of the raw readings" if corrected else r"\1"
    return re.sub(r"Detector\(saturation=(.*?)\)", f"--saturation {level}", message)


def _replace_nonfinite(value: Any) -> Any:
    """`value` with None in place of NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {name: _replace_nonfinite(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_replace_nonfinite(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def report(
    options: argparse.Namespace,
    x: Estimates,
    columns: Columns,
    about: dict[str, Any],
    seconds: float,
) -> int:
    count, recovered = len(columns["success"]), sum(columns["success"])
    shown = columns["success"].index(False) if recovered < count else 0
    corrected = has_dark_frame(options)
    outcomes = Counter(_outcomes(columns))
    written = {
        name: path and str(path)
        for name, path in (("output", options.output), ("plot", options.plot))
    }
    if options.json:
        columns = columns | {
            "message": [with_flags(text, corrected) for text in columns["message"]]
        }
        each = {name: v if x.batch else v[0] for name, v in columns.items() if name != "history"}
        fitted = stacked(columns["fitted"], (count,) * bool(x.batch))
        listed = (name for name in fitted if name not in IMAGES)
        each["fitted"] = {name: np.asarray(fitted[name]).tolist() for name in listed}
        totals = {"signals": count, "recovered": recovered, "shape": x.shape, "seconds": seconds}
        totals["dark_frames"] = outcomes["dark"]
        print(json.dumps(_replace_nonfinite(each | totals | about | written)))
    else:
        message = with_flags(columns["message"][shown], corrected)
        if x.batch:
            tally = ", ".join(f"{n} {status}" for status, n in outcomes.most_common())
            print(f"Recovered {recovered} of {count} signals ({tally}).")
            if recovered < count:
                print(f"Signal {shown}: {message.partition(NOTE)[0]}")
            notes = Counter(note for text in columns["message"] for note in text.split(NOTE)[1:])
            for note, signals in notes.items():
                print(f"Note on {signals} of {count} signals: {with_flags(note)}")
        else:
            is_sparse = not (about["settings"].get("prior") or "zernike" in columns["fitted"][0])
            nonzeros = f"k = {columns['k'][0]}, " * is_sparse
            ending = f"{nonzeros}{columns['iterations'][0]} iterations"
            print(f"{message}\nStatus {columns['status'][0]}; {ending}.")
        print(f"{seconds:.1f} s on {about['device']}, {about['kernels']} kernels.")
        paths = " and ".join(filter(None, written.values()))
        print(
            f"Wrote {paths}." if paths else "Nothing was saved; add -o FILE to keep the estimate."
        )
    return RECOVERED if recovered == count else NOT_RECOVERED
