"""The examples in the README and the manual run, and the reference is complete."""

import inspect
import re
import shlex
from dataclasses import fields

import pytest

import sparta_gpu as sg
from helpers import ROOT
from sparta_gpu import cli
from sparta_gpu.arrays.backend import count_gpus
from sparta_gpu.verdict.criteria import Status

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SELF_CONTAINED = [page for page in PAGES if page.name != "gallery.md"]  # see test_gallery.py
# These need a cluster, a GPU or outside data, or have tests of their own, so they are only parsed.
PARSED_ONLY = ("--scheduler", "cuda", "hologram", "diffraction", "ptychography", "demo")
PARSED_ONLY += ("fourier-ptychography", "pupil")


@pytest.mark.parametrize("page", SELF_CONTAINED, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    for library in re.findall(r"^import (torch|jax)$", page.read_text(), re.M):
        pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    scope = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            code = compile(block, page.name, "exec")
            if "cupy" not in block or count_gpus()[0]:
                exec(code, scope)
        for line in re.findall(r"(?:^|&& )sparta (.*)", block, re.M):
            arguments = shlex.split(line, comments=True)
            assert cli._parser().parse_args(arguments).run
            if not any(word in arguments for word in PARSED_ONLY):
                assert cli.main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text() + (ROOT / "docs" / "methods.md").read_text()
    names = [*sg.__all__, *inspect.signature(sg.solve).parameters, *Status]
    for kind in (
        sg.Result,
        sg.Progress,
        sg.Auto,
        sg.Sparta,
        sg.TAF,
        sg.ThresholdedWF,
        sg.L1,
        sg.TotalVariation,
        sg.Detector,
    ):
        names += [item.name for item in fields(kind)]
    assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
