"""The text of docs/gallery.md runs, on the data and on their twins, and gives the known answers."""

import numpy as np
import pytest
from PIL import Image

import sparta_gpu as sg
from bench import gallery, lamp_scenes, patterns, scenes
from bench.problems import DATA


@pytest.fixture
def run(tmp_path):
    """Runs an example, which must draw its picture; returns its variables."""

    def example(name, simulated=False):
        folder = gallery.EXAMPLES[name].folder
        if not simulated and not (DATA / folder).is_dir():
            pytest.skip(f"the outside data have no {folder}/; see docs/gallery.md")
        scope = gallery.run(name, tmp_path, simulated)
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert np.std(picture.convert("L")) > 20
        return scope

    return example


@pytest.mark.slow
def test_the_measured_beads(run):
    result = run("beads")["result"]
    centres, specks = scenes.spots(result.x)
    assert result.success
    assert 33 <= len(centres) <= 42
    assert specks <= 20
    assert result.fitted["distance"] == pytest.approx(scenes.BEADS_DISTANCE, rel=0.05)


@pytest.mark.parametrize("simulated", [False, True], ids=["measured", "twin"])
@pytest.mark.slow
def test_the_sphere(run, simulated):
    scope = run("sphere", simulated)
    place, distance = scope["truth"] if simulated else (scenes.SPHERE_PLACE, scenes.SPHERE_DISTANCE)
    (centre,), _ = scenes.spots(scope["result"].x)
    assert np.linalg.norm(centre * scenes.SPHERE["pixel"] - place) < 0.2
    assert scope["result"].fitted["distance"] == pytest.approx(distance, rel=0.1)


@pytest.mark.slow
def test_the_measured_ring(run):
    result = run("ring")["result"]
    assert result.success
    assert patterns.is_the_ring(result.x)


def test_the_twin_of_the_ring(run):
    scope = run("ring", simulated=True)
    assert patterns.error(scope["result"].x, scope["truth"]) < 0.1


@pytest.mark.filterwarnings("ignore::sparta_gpu.RecoveryWarning")
@pytest.mark.slow
def test_the_measured_diffuser(run):
    scope = run("diffuser")
    errors = sg.relative_error(scope["result"].x, scenes.diffuser()[0][280:], ndim=1)
    assert np.mean(errors[:20] < 0.3) >= 0.9
    assert np.mean(errors < 0.3) >= 0.9
    assert np.std(scope["found"] - scope["sent"]) == pytest.approx(np.median(errors), rel=0.3)


def test_the_benchmark_crystal(run):
    x = run("crystal")["result"].x
    assert patterns.power_in_support(x, *patterns.elser(DATA / "crystals" / "data100E")) > 0.95


def test_the_twin_of_the_crystal(run):
    scope = run("crystal", simulated=True)
    assert patterns.registered_error(scope["result"].x, scope["truth"]) < 0.3


@pytest.mark.slow
def test_the_measured_volume(run):
    result = run("volume")["result"]
    energy = np.sum(np.abs(result.x) ** 2, axis=(1, 2))
    strongest = np.argsort(energy)[-2:]
    assert sorted(np.linspace(5, 65, 7)[strongest]) == [15, 55]
    assert energy[strongest].sum() > 0.7 * energy.sum()


@pytest.mark.slow
def test_the_twin_of_the_volume(run):
    scope = run("volume", simulated=True)
    assert scenes.located(scope["result"].x, scope["truth"]) == (1, 0)


@pytest.mark.slow
def test_the_measured_scan(run):
    result = run("scan")["result"]
    assert result.success and result.fitted["resolution"] < 3e-7
    assert result.fitted["pixel"] == pytest.approx(55e-6 * 3.65 / 1123.65, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("simulated", [False, True], ids=["measured", "twin"])
def test_the_smear(run, simulated):
    scope = run("smear", simulated)
    assert scope["result"].success and scope["result"].fitted["resolution"] < 1
    assert not simulated or lamp_scenes.object_error(scope["result"].x, scope["truth"]) < 0.4


@pytest.mark.slow
def test_the_measured_pupil(run):
    result = run("pupil")["result"]
    assert result.success and 0.7 < result.fitted["strehl"] < 0.8


def test_each_picture_says_what_it_is_of():
    sections, notices = gallery.sections(), gallery.PAGE.parent / "figures" / "NOTICES.md"
    assert sections.keys() == gallery.EXAMPLES.keys()
    for name, example in gallery.EXAMPLES.items():
        assert ("![Simulated:" if example.twin else "![Measured:") in sections[name]
        assert (f"`{name}.png`" in notices.read_text(encoding="utf-8")) == (not example.twin)
