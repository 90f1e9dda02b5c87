"""The `sparta` command."""

import argparse
import re
import sys
from collections.abc import Sequence

from .. import __version__
from . import demo, diffraction, doctor, hologram, info, solve
from .report import BAD_INPUT, BROKEN_OFF, INTERRUPTED

EPILOG = """\
exit codes:
  0  recovered      1  finished, but not every signal was recovered      2  bad input
  3  broken off by a full disk or a lost cluster      130  interrupted

Run `sparta COMMAND --help` for options and examples."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sparta",
        description="Recover a sparse signal or image from magnitudes alone, y = |Ax|.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"sparta-gpu {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (solve, hologram, diffraction, info, demo, doctor):
        command = commands.add_parser(
            module.__name__.rpartition(".")[2],
            help=module.HELP,
            description=module.HELP,
            epilog=f"examples:\n{module.EXAMPLES}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or every prefix of a flag would have to keep working
        )
        # Before Python 3.14, argparse takes -3e-4 and -1+2i for flags.
        command._negative_number_matcher = re.compile(r"-\.?\d")
        module.add_options(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        return int(options.run(options))
    except KeyboardInterrupt as error:
        return _fail("interrupted", error, INTERRUPTED)
    except (ValueError, TypeError, MemoryError, RuntimeError) as error:
        return _fail(f"error: {_cause(error)}", error, BAD_INPUT)
    except ModuleNotFoundError as error:
        extra = {"skimage": "demo", "dask": "dask", "distributed": "dask"}.get(error.name or "")
        mend = f'install the "{extra}" extra: pip install ".[{extra}]"' if extra else "install it"
        return _fail(f"error: {error.name} is missing; {mend}", error, BAD_INPUT)
    except OSError as error:
        return _fail(f"error: {error.strerror or _cause(error)}", error, BROKEN_OFF)


def _cause(error: Exception) -> str:
    unspoken = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
    return str(error).strip() or unspoken


def _fail(text: str, error: BaseException, code: int) -> int:
    print(f"sparta: {text}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
    return code
