"""What a callback is given. Stored pickles name this module, so `Progress` stays in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays.backend import Array


@dataclass(frozen=True)
class Progress:
    """What a callback is given. With one signal `x` and `residual` have no batch axis.

    Attributes
    ----------
    iteration : iterations so far
    signals : positions in the flattened batch of the signals that this iteration worked on
    x : their current estimates, before the global phase is fixed
    residual : their relative residuals
    """

    iteration: int
    signals: np.ndarray
    x: Array
    residual: Any
