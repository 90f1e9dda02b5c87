"""`sparta solve`: measurements and a matrix or masks in, an estimate out."""

import argparse
from typing import Any

import numpy as np

from ..arrays.host_memory import free_host_memory
from ..files.source import FileError, Source, dense, require_room
from ..files.stack import FEW
from ..operators.adapters import as_operator, matrix_operator
from ..operators.fourier import CodedDiffraction
from ..operators.protocol import Operator
from ..operators.streamed import size_on_disk
from ..runtime.batch import Job
from ..runtime.request import MEASURED, check_request
from .batch import run_batch
from .inputs import Inputs
from .options import add_frames, add_shared, solver_settings
from .report import remark

HELP = "recover signals from measurements and a matrix or masks"
EXAMPLES = """\
  sparta solve y.csv --matrix A.npy -k 10 -o x.npy
  sparta solve lab.mat:frames --matrix lab.mat:TM --measured intensity --dark dark.csv -o out.mat
  sparta solve frames.tiff --masks masks.npy --signal nonnegative --centered -o images.tiff
  sparta solve long.h5 --matrix A.npy -o out.h5 --resume

Files are .npy, .npz, .mat, HDF5, Zarr, images, movies, FITS, MRC, EDF, CBF or text.
FILE:NAME picks one of the arrays that `sparta info FILE` lists."""

MAX_TRANSMISSION = 1.001  # with room for rounding


class _Default(str):
    """A default value, which can be told from the same word typed by the user."""


def add_options(parser: argparse.ArgumentParser) -> None:
    add_frames(parser, "Y", "the measurements of one signal or many")
    group = parser.add_argument_group("the operator")
    either = group.add_mutually_exclusive_group(required=True)
    either.add_argument("--matrix", metavar="FILE", help="the m×n matrix A, dense or sparse")
    either.add_argument(
        "--masks", metavar="FILE", help="the masks of coded diffraction, as complex transmissions"
    )
    add = group.add_argument
    add(
        "--shape",
        type=_shape,
        metavar="HxW",
        help="with --matrix: the signal is an image this size",
    )
    add(
        "--order",
        choices=("C", "F"),
        help="with --matrix: images are flattened by rows (C, the default) or, as in MATLAB, by "
        "columns (F)",
    )
    add(
        "--ndim",
        type=int,
        choices=(1, 2, 3),
        default=2,
        help="with --masks: the signal's number of axes (default: 2)",
    )
    add(
        "--oversample", type=float, default=1, metavar="F", help="with --masks: zero-padding factor"
    )
    add("--centered", action="store_true", help="with --masks: zero frequency is at the centre")
    add("--offset", metavar="B", help="a known reference wave: a number or a file")
    add(
        "--measured",
        choices=MEASURED,
        default=_Default("amplitude"),
        help="what the readings are (default: amplitude); a camera gives intensity",
    )
    add_shared(parser)


def _shape(text: str) -> tuple[int, ...]:
    sizes = text.lower().replace(",", "x").split("x")
    if not all(size.isdigit() for size in sizes):
        raise argparse.ArgumentTypeError(f"{text!r} is not a shape such as 64x64")
    return tuple(map(int, sizes))


def _load_masks(options: argparse.Namespace, inputs: Inputs) -> tuple[Operator, bool]:
    """The operator, and whether its patterns are stored along the last axis, as in MATLAB."""
    if options.shape is not None or options.order is not None:
        raise ValueError("--shape and --order belong to --matrix; masks have a shape of their own")
    source = inputs.open("masks", options.masks)
    masks, last = dense(source.read(inputs.limit)), False
    if masks.ndim in (1, options.ndim):
        masks = masks[None]
    elif masks.ndim != options.ndim + 1:
        raise FileError(f"{source.name} has shape {masks.shape}; set the signal's axes with --ndim")
    elif options.layout != "rows" and masks.shape[-1] < min(*masks.shape[:-1], FEW + 1):
        masks, last = np.moveaxis(masks, -1, 0), True
        remark(f"reading {source.name} as {len(masks)} masks along its last axis")
    if masks.dtype.kind in "iuf" and np.abs(masks).max(initial=0) > MAX_TRANSMISSION:
        remark(
            f"the values of {source.name}, up to {np.abs(masks).max():.3g}, are taken as "
            "transmissions; if they are phases φ or a modulator's grey levels, save exp(iφ) instead"
        )
    return CodedDiffraction(masks, oversample=options.oversample, centered=options.centered), last


def _load_matrix(options: argparse.Namespace, inputs: Inputs, y: Source) -> Operator:
    if options.centered or options.oversample != 1:
        raise ValueError("--centered and --oversample belong to --masks")
    source = inputs.open("matrix", options.matrix)
    is_image = len(options.shape or ()) > 1
    # A worker needs all of the matrix, and so does a new order of its columns.
    streams = options.scheduler is None and not (is_image and options.order == "F")
    matrix: Any = source if streams and source.chunks else source.read(inputs.limit)
    if streams and size_on_disk(matrix) > (inputs.limit or free_host_memory()):
        A = matrix_operator(matrix, options.shape, None, inputs.limit)
        remark(f"{source.name} is larger than the memory, so it is read again in each pass")
    else:
        matrix = source.read(inputs.limit) if matrix is source else matrix
        A = as_operator(matrix, in_shape=options.shape)
    inputs.order = "F" if options.order == "F" else None
    try:
        frame = inputs.stack("y", y, A.out_shape, False).frame
    except FileError:
        if A.out_shape[0] not in y.shape and source.shape[1] in y.shape:
            raise FileError(
                f"{source.name} has shape {source.shape} and {y.name} has shape {y.shape}; "
                "the matrix needs a row for each reading, so it may be stored transposed"
            ) from None
        raise
    if source.matlab and options.order is None and (is_image or len(frame) > 1):
        remark(
            f"images are flattened row by row, but {source.name} is from MATLAB, whose x(:) goes "
            "column by column; give --order F for that, or --order C"
        )
    if inputs.order is None or not is_image:
        return A
    if isinstance(matrix, np.ndarray):
        require_room(f"reordering {source.name}", matrix.nbytes, inputs.limit)
    columns = np.arange(source.shape[1]).reshape(A.in_shape, order="F").ravel()
    return as_operator(matrix[:, columns], in_shape=options.shape)


def run(options: argparse.Namespace) -> int:
    inputs, patterns_last = Inputs(options), False
    y = inputs.open("y", options.y)
    if options.masks is not None:
        A, patterns_last = _load_masks(options, inputs)
    else:
        A = _load_matrix(options, inputs, y)
    offset_file = None
    if options.offset is not None:
        try:
            number = complex(options.offset.replace("i", "j"))
            inputs.offset = number if number.imag else number.real
        except ValueError:
            offset_file = options.offset
    inputs.attach(A, y, patterns_last, offset=offset_file)
    if isinstance(options.measured, _Default) and inputs.holds_counts():
        remark(
            f"{y.name} holds whole numbers, which are taken as amplitudes; if they are a camera's "
            "counts, give --measured intensity"
        )
    model = {name: getattr(options, name) for name in ("shape", "ndim", "oversample", "centered")}
    settings = solver_settings(options, A.in_shape) | {"offset": inputs.sample("offset")}
    request = check_request(A, inputs.sample("y").dtype, measured=str(options.measured), **settings)
    return run_batch(options, inputs, Job(request, options.device, options.max_memory), model)
