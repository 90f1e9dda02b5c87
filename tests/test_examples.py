"""The scripts in examples/ run, succeed and draw their pictures."""

import re

import numpy as np
import pytest
from PIL import Image

from bench import gallery
from helpers import ROOT

LONG = "cluster", "scan", "far_field"
SCRIPTS = [
    pytest.param(script, id=script.stem, marks=[pytest.mark.slow] * (script.stem in LONG))
    for script in gallery.SCRIPTS
]


@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.slow
def test_an_example_succeeds_and_draws_its_picture(script, tmp_path):
    printed = gallery.run_script(script, tmp_path)
    assert printed.startswith("Recovered")
    assert all(a == b for a, b in re.findall(r"Recovered (\d+) of (\d+)", printed))
    with Image.open(tmp_path / f"{script.stem}.png") as picture:
        assert np.std(picture.convert("L")) > 20


def test_each_example_says_what_to_change_and_is_in_the_manual():
    page = (ROOT / "docs" / "examples.md").read_text()
    assert len(gallery.SCRIPTS) == 10
    for script in gallery.SCRIPTS:
        assert "# For your own" in script.read_text()
        assert f'\n--8<-- "examples/{script.name}"\n' in page
