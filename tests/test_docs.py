"""The examples in the README and the manual run, and the reference is complete."""

import inspect
import re
import shlex

import pytest

import sparta_gpu as sg
from helpers import ROOT
from sparta_gpu import cli
from sparta_gpu.arrays.backend import count_gpus
from sparta_gpu.verdict.criteria import Status

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
# Two pages have tests of their own: test_gallery.py and test_examples.py.
SELF_CONTAINED = [page for page in PAGES if page.stem not in ("gallery", "examples")]
# These need a cluster, a GPU or outside data, or have tests of their own, so they are only parsed.
PARSED_ONLY = ("--scheduler", "cuda", "hologram", "diffraction", "ptychography", "demo")
PARSED_ONLY += ("fourier-ptychography", "pupil", "--masks")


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
            is_complete = page.stem == "getting-started"  # it writes the files that it reads
            if is_complete or not any(word in arguments for word in PARSED_ONLY):
                assert cli.main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    paths = re.findall(r"^::: (\S+)", (ROOT / "docs" / "reference.md").read_text(), re.M)
    assert sorted(path.rpartition(".")[2] for path in paths) == sorted(sg.__all__)
    # The site would show a module of the same name in its place.
    assert [path for path in paths if (ROOT / f"{path.replace('.', '/')}.py").exists()] == []


@pytest.mark.parametrize("name", sorted(set(sg.__all__) - {"RecoveryWarning"}))
def test_a_docstring_explains_every_argument(name):
    public = getattr(sg, name)
    text = public.__doc__
    if "other arguments are those of" in " ".join(text.split()):
        text += sg.Propagation.__doc__ + sg.CodedDiffraction.__doc__
    arguments = inspect.signature(public).parameters
    assert [one for one in arguments if not re.search(rf"\b{one}\b", text)] == []


def test_every_status_has_a_section():
    headings = re.findall(r"^## (.*)", (ROOT / "docs" / "statuses.md").read_text(), re.M)
    assert sorted(headings) == sorted(Status)
