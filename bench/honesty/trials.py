"""One run: a kind of operator, a prior and a camera drawn by the seed, and what came of it.

"Explained" is the error that the noise alone would leave on the true support. An answer is wrong
above both 0.1 and four times that, and right below 0.02 or else below both 0.1 and twice that.
"""

from typing import NamedTuple

import numpy as np

import sparta_gpu as sg

from .. import harness
from ..problems import DATA
from . import conditions, kinds, measured, unseen


class Outcome(NamedTuple):
    kind: str
    prior: str
    camera: str
    claimed: bool
    right: bool
    wrong: bool


UNSEEN = unseen.KINDS
SIMULATED = kinds.KINDS | UNSEEN


def available():
    """The kinds, less those of measured data if that is absent."""
    return [
        kind for kind in (*SIMULATED, *measured.KINDS) if DATA.is_dir() or "measured" not in kind
    ]


def draw(kind, seed):
    """The arguments of `solve`, the truth, the error explained, and the labels."""
    rng = np.random.default_rng([seed, *kind.encode()])
    setup = SIMULATED[kind](rng)
    prior, camera = kinds.pick(rng, *conditions.PRIORS), kinds.pick(rng, *conditions.CAMERAS)
    x, units, known = conditions.signal(rng, setup, prior)
    psi = np.abs(setup.apply(x) + (setup.offset or 0))
    y, deviation, told = conditions.readings(rng, psi, camera)
    explained = deviation and conditions.explained(setup, x, units, deviation)
    return setup, y, known | told | {"offset": setup.offset}, x, explained, (kind, prior, camera)


def trial(kind, seed, restarts=None, device="cpu"):
    settings = {"method": sg.Auto(restarts=restarts), "device": device}
    if kind in measured.KINDS:
        camera, result, right, wrong = measured.KINDS[kind](np.random.default_rng(seed), settings)
        return Outcome(kind, "measured", camera, bool(result.success), right, wrong)
    setup, y, told, x, explained, labels = draw(kind, seed)
    result = harness.quietly(setup.A, y, **told, **settings)
    error = sg.relative_error(result.x, x)
    right = error < max(0.02, min(0.1, 2 * explained)) and not conditions.twinned(setup, x)
    return Outcome(*labels, bool(result.success), right, error > max(0.1, 4 * explained))
