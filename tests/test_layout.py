"""Imports run one way."""

import ast
import importlib.util

from helpers import ROOT

LAYERS = [
    {"sparta_kernels"},
    {"transforms"},
    {"backend"},
    {"checks", "rows", "monitor"},
    {"operators", "result"},
    {"problem"},
    {"starts"},
    {"methods"},
    {"request"},
    {"memory", "messages", "normalise"},
    {"chunk"},
    {"solve", "files"},
    {"distributed"},
    {"cli"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def part_of(module):
    root, *rest = module.split(".")
    return rest[0] if root == "sparta_gpu" and rest else root


def test_no_module_imports_from_a_layer_above():
    seen = 0
    for root, top in ((ROOT, "sparta_gpu"), (ROOT / "kernels", "sparta_kernels")):
        for path in (root / top).rglob("*.py"):
            *package, name = path.relative_to(root).with_suffix("").parts
            own = part_of(".".join([*package, name]))
            for node in ast.parse(path.read_text()).body:
                if isinstance(node, ast.ImportFrom) and not own.startswith("__"):
                    relative = "." * node.level + (node.module or "")
                    other = part_of(importlib.util.resolve_name(relative, ".".join(package)))
                    assert other == own or HEIGHT.get(other, -1) < HEIGHT[own], (path, other)
                    seen += other in HEIGHT
    assert seen > 100
