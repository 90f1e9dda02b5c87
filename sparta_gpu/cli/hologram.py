"""`sparta hologram`: an in-line hologram in, the object that cast it out."""

import argparse

import numpy as np

from ..operators.propagation import Propagation
from .batch import run_batch
from .inputs import Inputs
from .options import add_frames, add_shared

HELP = "reconstruct an in-line hologram: frame / median(frame) = |1 + H x|²"
EXAMPLES = """\
  sparta hologram beads.tiff --wavelength 532e-9 --pixel 3.88e-8 --distance 7.2822e-6 \\
      --index 1.52 -k 3% -o beads.png
  sparta hologram movie.tiff --wavelength 0.532 --pixel 2.2 --distance 900 \\
      --background empty.tiff -o objects.h5

All lengths share one unit. A PNG shows the object's magnitude; other formats keep its phase."""


def add_options(parser: argparse.ArgumentParser) -> None:
    add_frames(parser, "FRAME", "camera intensities")
    add = parser.add_argument_group("the optics").add_argument
    add("--wavelength", type=float, required=True, help="in vacuum")
    add("--pixel", type=float, required=True, help="the camera's pitch over the magnification")
    add("--distance", type=float, required=True, help="from the object to the recorded plane")
    add("--index", type=float, default=1.0, help="refractive index of the medium (default: 1)")
    add("--background", metavar="FILE", help="a frame without the object, to divide by first")
    add_shared(parser)


def _over_median(y: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """A frame with no positive median becomes NaN, which marks it as failed."""
    for frame, keep in zip(
        y, np.broadcast_to(True if valid is None else valid, y.shape), strict=True
    ):
        level = np.median(frame[keep]) if keep.any() else 0
        frame /= level if 0 < level < np.inf else np.nan
    return y


def run(options: argparse.Namespace) -> int:
    inputs = Inputs(options)
    y, shape = inputs.open_images(options.y)
    optics = {name: getattr(options, name) for name in ("wavelength", "pixel", "distance", "index")}
    A = Propagation(shape, **optics)
    inputs.offset, inputs.correct = 1.0, _over_median
    inputs.attach(A, y, background=options.background)
    return run_batch(options, inputs, A, "intensity", optics)
