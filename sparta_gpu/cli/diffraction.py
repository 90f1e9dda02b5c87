"""`sparta diffraction`: a far-field pattern in, the object that cast it out."""

import argparse
import math
from pathlib import Path

import numpy as np

from ..files.source import FileError
from ..jobs.frames import Frames
from ..jobs.patterns import PatternJob, find_centre
from ..jobs.request import MEASURED, check_request
from ..operators.fourier import Fourier
from ..result import Result
from . import figures
from .batch import run_batch
from .inputs import Inputs
from .options import add_frames, add_shared, solver_settings
from .report import remark

HELP = "recover an object or a crystal from a diffraction pattern, with no mask"
EXAMPLES = """\
  sparta diffraction pattern.tiff --valid beamstop.png --signal nonnegative -o x.npy --plot x.png
  sparta diffraction ring.h5:real --valid ring.h5:mask --measured amplitude -o ring.npz
  sparta diffraction volume.npy --ndim 3 --signal nonnegative --max-iter 100000 -o density.npy

The object comes back centred. Its inversion and its phase cannot be told from the pattern."""

SUMMED = 8  # frames that the centre is found from


def _place(text: str) -> tuple[int, ...]:
    if not all(part.isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a pixel such as 256,260")
    return tuple(map(int, text.split(",")))


def add_options(parser: argparse.ArgumentParser) -> None:
    add_frames(parser, "PATTERN", "far-field patterns, centred or not")
    add = parser.add_argument_group("the pattern").add_argument
    add("--measured", choices=MEASURED, help="default: intensity for integers, else amplitude")
    add("--center", type=_place, metavar="ROW,COLUMN", help="zero frequency (default: found)")
    add(
        "--ndim", type=int, choices=(1, 2, 3), help="a pattern's axes (default: 2, or 1 for a list)"
    )
    add(
        "--oversample",
        type=float,
        default=1,
        metavar="F",
        help="the object spans at most 1/F of each axis, and only that is returned",
    )
    add_shared(parser)


def _first(frames: Frames, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    valid = np.ones(shape, bool) if frames.valid is None else frames.valid[0].reshape(shape)
    return frames.y[0].reshape(shape), valid


def _operator(options: argparse.Namespace, shape: tuple[int, ...]) -> Fourier:
    inner = tuple(round(size / max(options.oversample, 1)) for size in shape)
    A = Fourier(inner, oversample=options.oversample)
    if A.out_shape != shape:
        raise ValueError(f"--oversample {options.oversample:g} does not divide the shape {shape}")
    return A


def _centre(options: argparse.Namespace, inputs: Inputs, shape: tuple[int, ...]) -> tuple[int, ...]:
    if (given := options.center) is not None:
        if len(given) != len(shape) or np.greater_equal(given, shape).any():
            raise ValueError(f"--center {given} is not a pixel of a pattern of shape {shape}")
        return tuple(given)
    frames = inputs.frames(0, min(math.prod(inputs.batch), SUMMED))
    centre = find_centre(np.nansum(frames.y, axis=0).reshape(shape), _first(frames, shape)[1])
    remark(
        f"zero frequency is at pixel {','.join(map(str, centre.place))}; --center overrides that"
    )
    if centre.between_pixels and options.signal in ("real", "nonnegative"):
        remark("it lies between pixels, which only a complex object allows; leave out --signal")
    return centre.place


def run(options: argparse.Namespace) -> int:
    inputs = Inputs(options)
    y = inputs.open("y", options.y)
    ndim = options.ndim or min(2, sum(size > 1 for size in y.shape)) or 1
    if len(y.shape) < ndim:
        raise FileError(f"{y.name} has shape {y.shape}, which is fewer axes than --ndim {ndim}")
    if ndim == 2:
        y, shape = inputs.as_images(y)
    else:
        shape = (
            y.shape[:ndim] if options.layout == "columns" or y.shape[-1] == 1 else y.shape[-ndim:]
        )
    A = _operator(options, shape)
    inputs.attach(A, y)
    measured = options.measured or ("intensity" if y.dtype.kind in "iu" else "amplitude")
    if options.measured is None:
        remark(f"taking the readings as {measured}; --measured overrides that")
    settings = solver_settings(options, A.in_shape)
    request = check_request(A, inputs.sample("y").dtype, measured=measured, **settings)
    job = PatternJob(request, options.device, options.max_memory, _centre(options, inputs, shape))

    def plot(path: Path, first: Result) -> None:
        readings, valid = _first(job.rolled(inputs.frames(0, 1)), shape)
        amplitudes = np.maximum(readings, 0) ** (0.5 if measured == "intensity" else 1)
        x, fit = first.x[0], np.abs(A @ first.x[0])
        figures.save_diffraction(path, np.where(valid, amplitudes, np.nan), x, fit, first.status[0])

    model = {"center": job.centre, "ndim": ndim, "oversample": options.oversample}
    return run_batch(options, inputs, job, model, plot)
