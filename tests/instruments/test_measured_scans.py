"""The measured scans, with default settings. The solver was tuned on both."""

import pytest

from bench import scans

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("data")]


def test_the_star_as_it_is_and_spoilt():
    result, clean, _ = scans.scored(*scans.star())
    assert result.success and clean < 0.0097
    causes = iter(
        ["mirrored", "swapped", "turned by -", "off centre by +3", "No usable light", None, None]
    )
    for (name, case), cause in zip(scans.spoilt_stars(0), causes, strict=True):
        result, error, _ = scans.scored(*case)
        assert result.success == (cause is not None), name
        assert cause is None or (cause in result.message and error < 1.05 * clean), name


def test_the_near_field():
    result, error, _ = scans.scored(*scans.near_field())
    assert result.success and error < 0.0018


@pytest.mark.parametrize("scan, every, ratio", [(scans.star, 4, 0.92), (scans.near_field, 8, 0.7)])
def test_total_variation_makes_up_for_fewer_positions(scan, every, ratio):
    frames, positions, settings = scan()
    (result, error, _), (_, without, _) = (
        scans.scored(frames[::every], positions[::every], settings, **prior)
        for prior in ({}, {"prior": False})
    )
    assert result.success and error < ratio * without
