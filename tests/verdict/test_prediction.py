"""Hiding readings, and comparing how well they are predicted."""

import numpy as np
import pytest
from scipy import ndimage

from sparta_gpu.arrays.backend import HOST
from sparta_gpu.verdict.prediction import HeldOut, Score, best_weight, preferred


@pytest.mark.parametrize("shape, side", [((2, 128, 130), 6), ((2, 48, 57), 3)])
def test_blocks_are_many_do_not_touch_and_spare_a_frame(shape, side):
    held = HeldOut.blocks(HOST, shape, 6, [1])
    spared, hidden = held.hidden.reshape(shape)
    assert not spared.any() and held.groups.shape[1] == side**2
    assert ndimage.label(hidden, np.ones((3, 3)))[1] == len(held.groups) >= 40
    errors = np.where(held.hidden, 2.0, np.nan)
    assert held.scores(errors)[0].total == 4 * hidden.sum()


def test_a_difference_must_be_large_and_no_chance():
    rng = np.random.default_rng(0)
    usual = Score(rng.uniform(1, 2, 50))
    assert Score(0.7 * usual.errors).beats(usual)
    assert not Score(0.9 * usual.errors).beats(usual)
    assert not usual.beats(Score(usual.errors + 40 * (np.arange(50) == 0)))
    assert usual.beats(Score(np.full(50, np.nan))) and not Score(np.full(50, np.nan)).beats(usual)
    assert preferred([usual, Score(0.9 * usual.errors)]) == 0
    assert preferred([usual, Score(0.6 * usual.errors), Score(0.55 * usual.errors)]) == 1


@pytest.mark.parametrize("best, found", [(1.1, 1), (6, 6.25), (0.35, 0.4), (1e-9, 2.5**-3)])
def test_the_weight_climbs_to_the_best_prediction(best, found):
    def scores(weights):
        return [
            Score(np.array([abs(np.log(weight / best)) - 19 * (best < 1e-8) + 1]))
            for weight in weights
        ]

    assert best_weight(scores) == pytest.approx(found)
