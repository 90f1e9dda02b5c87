"""`sparta pupil`: images of a point through focus in, the lens's aberrations out."""

import argparse

import numpy as np

from ..instruments.pupil.call import NOT_TAKEN, build, check_setup
from ..runtime.request import MEASURED
from .batch import run_batch
from .inputs import Inputs
from .lengths import parse_length, parse_planes
from .options import add_frames, add_lens, add_shared, job_settings

HELP = "measure a lens's aberrations from images of a bead or a star through focus"
EXAMPLES = """\
  sparta pupil bead.tif --defocus -3um:3um:21 --wavelength 520nm --pixel 130nm --na 0.85 \\
      -o pupil.h5 --plot pupil.png
  sparta pupil inside.fits outside.fits --defocus -2mm,2mm --support aperture.png \\
      --wavelength 600nm --pixel 7um --na 0.02 --json

For a microscope, --pixel is the size on the sample. For a telescope it is the size on the camera,
and --na is 1 / (2 · f-number). Several stacks are a batch. To get all Zernike coefficients, use
--json or write an .h5, .npz or .mat."""


def add_options(parser: argparse.ArgumentParser) -> None:
    add_frames(parser, "STACK", "images of a point")
    add = parser.add_argument_group("the lens").add_argument
    add("--defocus", required=True, help="each image's defocus: D1,D2,... or FIRST:LAST:COUNT")
    add_lens(add, "the pixel's size, as described below")
    add("--index", type=float, default=1.0, help="the immersion's refractive index (default: 1)")
    add(
        "--measured",
        choices=MEASURED,
        default="intensity",
        help="what the frames are (default: intensity)",
    )
    add(
        "--support",
        dest="aperture",
        metavar="FILE",
        help="a picture of the aperture: white where it is open, with its rim touching the edges",
    )
    add("-k", help="the number of Zernike terms beyond defocus (default: the significant ones)")
    add_shared(parser, without=(*NOT_TAKEN, "k", "support", "restarts", "weight"))


def run(options: argparse.Namespace) -> int:
    if options.k is not None and not options.k.isdecimal():
        raise ValueError("-k must be a count here: that of the Zernike terms beyond defocus")
    inputs = Inputs(options)
    y, frame = inputs.as_images(inputs.open("y", options.y))
    wavelength, pixel = (parse_length(n, getattr(options, n)) for n in ("wavelength", "pixel"))
    defocus = parse_planes("defocus", options.defocus)
    setup = check_setup(wavelength, pixel, options.na, options.index, defocus)
    support = None if options.aperture is None else np.squeeze(inputs.read("aperture")) != 0
    settings = {n: v for n, v in job_settings(options, ()).items() if n not in NOT_TAKEN}
    job = build(frame, setup, support, measured=options.measured, **settings)
    inputs.attach(job.request.operator, y, patterns_last=inputs.layout == "columns")
    return run_batch(options, inputs, job, {})
