"""Advice names a mend that has been tried."""

import re

import numpy as np
import pytest

import sparta_gpu as sg
from bench import cameras, patterns
from helpers import error, quietly

BRIEFLY = sg.Auto(restarts=2)


@pytest.mark.parametrize("seed", range(2 * len(cameras.MISTAKES)))
def test_each_mistake_gets_its_own_advice_or_none(seed):
    mistake, said = cameras.advice(seed, restarts=2)
    assert said == "right", mistake


def test_following_the_advice_works():
    _, A, x, y = cameras.matrix(0)
    y = np.minimum(y, np.quantile(y, 0.6))
    message = quietly(A, y, measured="intensity", method=BRIEFLY).message
    level = float(re.search(r"saturation=(.*)\)", message)[1])
    assert (
        error(sg.solve(A, y, measured="intensity", detector=sg.Detector(saturation=level)), x)
        < 1e-7
    )


def test_unsolved_fourier_amplitudes_are_not_called_squared():
    A, y, _ = patterns.spikes(0, 30)
    assert "measured=" not in quietly(A, y, 30, signal="real", method=BRIEFLY).message
