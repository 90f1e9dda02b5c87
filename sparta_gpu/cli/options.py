"""The options that the commands share."""

import argparse
import math
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..files.channels import COLOURS
from ..methods import METHODS, Auto
from ..operators.bases import DCT, Wavelet
from ..problem.detector.response import FIT, Setting
from ..problem.detector.settings import Detector
from ..problem.priors.penalties import L1, TotalVariation
from ..problem.problem import Prior
from ..runtime.request import SIGNALS

PRIORS: dict[str, Callable[[float], Prior]] = {"l1": L1, "tv": TotalVariation}
UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}


def _bytes(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?) ?([kmgt]?)i?b?", text.lower())
    if match is None or float(match[1]) * UNITS[match[2]] < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500MB or 8GB")
    return int(float(match[1]) * UNITS[match[2]])


def _count_or_share(text: str) -> str:
    if not re.fullmatch(r"\d+|(\d+\.?\d*|\.\d+)%", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a count such as 10 nor a share such as 3%"
        )
    return text


def _chunk(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _levels(text: str) -> Setting:
    try:
        return text if text == FIT else [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f'{text!r} is not "fit", a number or a list') from None


def _blur(text: str) -> str | float:
    try:
        return text if text == FIT else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'{text!r} is not "fit" or a number') from None


def dark_level(options: argparse.Namespace) -> Setting:
    """None if --dark is absent, or names a file."""
    with suppress(argparse.ArgumentTypeError):
        if options.dark is not None and not Path(options.dark).exists():
            return _levels(options.dark)
    return None


def has_dark_frame(options: argparse.Namespace) -> bool:
    return options.dark is not None and dark_level(options) is None


def _channel(text: str) -> int | str:
    if text.isdecimal():
        return int(text)
    if text.lower() not in (*COLOURS, "all"):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number from 0, red, green, blue or all"
        )
    return text.lower()


def add_frames(parser: argparse.ArgumentParser, metavar: str, what: str) -> argparse.Action:
    """Add the measurements as `options.y`, a list of names for `Inputs.open`."""
    return parser.add_argument(
        "y", metavar=metavar, nargs="+", help=f"{what}: a file, several, or a folder"
    )


def add_lens(add: Callable[..., object], pixel: str) -> None:
    add("--wavelength", required=True, help="the wavelength in vacuum, such as 532nm")
    add("--pixel", required=True, help=f"{pixel}; ROWS,COLUMNS if the two spacings differ")
    add("--na", required=True, type=float, help="the numerical aperture")


def add_reading(add: Callable[..., object]) -> None:
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark of a text file that could have either",
    )
    add(
        "--channel",
        type=_channel,
        help="the channel to read: a number from 0, red, green or blue; or all, for one frame each",
    )


def add_shared(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """`without` names the flags that make no sense for the command. They keep their defaults."""

    def group(title: str) -> Callable[..., None]:
        members = parser.add_argument_group(title)

        def add(*flags: str, **details: Any) -> None:
            if (name := flags[-1].lstrip("-")) in without:
                parser.set_defaults(
                    **{name: details.get("default", False if "action" in details else None)}
                )
            else:
                members.add_argument(*flags, **details)

        return add

    add = group("the signal")
    add(
        "-k",
        type=_count_or_share,
        help="the number of nonzeros, or their share such as 3%% (default: found from the data)",
    )
    add("--signal", choices=SIGNALS, help="what x is known to be (default: complex if A is)")
    add("--basis", help='"dct", or a wavelet such as db4, in which the signal is sparse')
    add("--prior", choices=PRIORS, help="l1 or total variation, for x without exact zeros")
    add("--weight", type=float, help="a factor on the prior's automatic weight")
    add("--support", metavar="FILE", help="a mask that is 0 where x is known to be zero")

    add = group("the data")
    add("--dark", help='a dark frame in a file, a dark level, one per pattern, or "fit"')
    add("--exposure", type=_levels, help='the exposure of each pattern, as a list, or "fit"')
    add("--saturation", type=float, metavar="LEVEL", help="the level at which the camera clips")
    add("--blur", type=_blur, metavar="WIDTH", help='the blur in pixels (Gaussian σ), or "fit"')
    add("--photons", action="store_true", help="the readings are photon counts")
    add("--sequence", action="store_true", help="start each frame from a solved neighbour")
    add("--valid", metavar="FILE", help="a mask that is 0 for the readings to ignore")
    add("--invert-valid", action="store_true", help="the --valid mask is 0 for the good readings")
    add(
        "--layout",
        choices=("rows", "columns"),
        help="whether frames are stacked along the first axis (rows) or the last (columns)",
    )
    add_reading(add)

    add = group("the solver")
    add("--method", choices=METHODS, default="auto", help="default: auto")
    add("--restarts", type=int, metavar="N", help="the most restarts of the auto method")
    add("--x0", metavar="FILE", help="an estimate to start from")
    add("--tol", type=float, help="stop at this relative residual")
    add("--max-iter", type=int, metavar="N", help="the most iterations for one signal")
    add("--seed", type=int, default=0, help="fixes the random starts (default: 0)")
    add("--device", help='"cpu" (default), "cuda", "cuda:N" or "auto"')
    add(
        "--max-memory",
        type=_bytes,
        metavar="SIZE",
        help="the memory to use, such as 8GB (default: what is free)",
    )

    add = group("output")
    add(
        *("-o", "--output"),
        type=Path,
        metavar="FILE",
        help="the estimate as .npy, .tiff, .png or .csv, or the whole result as .npz, .mat or .h5",
    )
    add(
        "--amplitude-phase",
        action="store_true",
        help="write the .tiff as two real channels, amplitude and phase, which ImageJ can open",
    )
    add("--force", action="store_true", help="replace a file even if it looks like raw data")
    add("--plot", type=Path, metavar="FILE", help="draw the result, as .png, .pdf or .svg")
    add("--json", action="store_true", help="print the summary as JSON")

    add = group("long runs")
    add("--resume", action="store_true", help="continue a run that was interrupted")
    add("--chunk", type=_chunk, metavar="N", help="how many signals to solve and save at a time")
    add("--scheduler", metavar="ADDRESS", help="solve on the Dask cluster at this address")


def _prior(options: argparse.Namespace, default: TotalVariation | None) -> Prior | None:
    if options.prior is not None:
        return PRIORS[options.prior](1.0 if options.weight is None else options.weight)
    if options.weight is None:
        return None
    if default is None:
        raise ValueError("--weight belongs to --prior")
    return TotalVariation(options.weight * default.weight, options.weight * default.l1)


def job_settings(
    options: argparse.Namespace, shape: tuple[int, ...], prior: TotalVariation | None = None
) -> dict[str, Any]:
    """The arguments that every instrument takes: `solver_settings`, and where to run."""
    where = {"device": options.device, "max_memory": options.max_memory}
    return solver_settings(options, shape, prior) | where


def series_settings(options: argparse.Namespace, prior: TotalVariation) -> dict[str, Any]:
    """`job_settings` for an object whose size is not known yet. --weight 0 means no prior."""
    if options.k is not None and options.k.endswith("%"):
        raise ValueError("-k must be a count here, since the object's size is not known beforehand")
    if options.weight != 0:
        return job_settings(options, (), prior)
    unweighted = argparse.Namespace(**vars(options) | {"weight": None, "prior": None})
    return job_settings(unweighted, ()) | {"prior": False}


def solver_settings(
    options: argparse.Namespace, shape: tuple[int, ...], prior: TotalVariation | None = None
) -> dict[str, Any]:
    """The library's arguments for a signal of this shape. --weight alone scales `prior`."""
    k, method, basis = options.k, options.method, options.basis
    if k is not None:
        share = k.endswith("%") and float(k[:-1]) / 100
        k = max(1, round(share * math.prod(shape))) if share else int(float(k.rstrip("%")))
    if options.restarts is not None:
        if method != "auto":
            raise ValueError(f"--restarts belongs to --method auto, not {method}")
        method = Auto(restarts=options.restarts)
    if basis is not None:
        basis = DCT() if basis.lower() == "dct" else Wavelet(basis)
    plain = {
        name: getattr(options, name) for name in ("signal", "tol", "max_iter", "seed", "sequence")
    }
    if options.photons and has_dark_frame(options):
        raise ValueError(
            '--photons needs the dark counts left in the readings; give --dark a level or "fit", '
            "not a file"
        )
    plain["detector"] = Detector(
        dark_level(options), options.exposure, options.saturation, options.photons, options.blur
    )
    return {"k": k, "method": method, "basis": basis, "prior": _prior(options, prior), **plain}
