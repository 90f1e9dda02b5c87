"""The public surface of the installed package, as plain data.

`python tests/release/surface.py` prints it. Each release keeps that output in its own folder here,
beside files that it stored.
"""

import argparse
import dataclasses
import inspect
import json

import sparta_gpu as sg
from sparta_gpu import cli


def _parameters(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def names():
    """Every public function, class and method, with its module and its parameters."""
    found = {}
    for name in sg.__all__:
        item = getattr(sg, name)
        found[name] = {"parameters": [] if name == "RecoveryWarning" else _parameters(item)}
        if inspect.isclass(item):
            found[name]["module"] = item.__module__
            if dataclasses.is_dataclass(item):
                found[name]["fields"] = [field.name for field in dataclasses.fields(item)]
            for method in ("forward", "adjoint", "analyze", "synthesize", "compute"):
                if hasattr(item, method):
                    found[f"{name}.{method}"] = {"parameters": _parameters(getattr(item, method))}
    return found


def flags():
    """Every command's options: whether each takes a value or is required, and its choices."""
    commands = next(a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        command: {
            flag: {
                "takes_value": action.nargs != 0,
                "required": action.required,
                "choices": action.choices and list(action.choices),
                "default": None if action.default is None else str(action.default),
            }
            for action in parser._actions
            for flag in action.option_strings or [action.metavar]
        }
        for command, parser in commands.choices.items()
    }


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags()}))
