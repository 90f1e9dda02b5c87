"""The former names of modules, which pickles stored by earlier releases still use."""

import sys

MOVED_MODULES = {
    "hologram": "instruments.holography.call",
    "monitor": "runtime.progress",
    "problem.camera": "problem.detector.settings",
    "problem.penalties": "problem.priors.penalties",
}


def register_moved_modules() -> None:
    """Make the former names importable. Call it once the modules themselves are imported.

    A forwarding file would not do: importing `sparta_gpu/hologram.py` would replace the function
    `sparta_gpu.hologram` by that module.
    """
    for old, new in MOVED_MODULES.items():
        sys.modules[f"{__package__}.{old}"] = sys.modules[f"{__package__}.{new}"]
