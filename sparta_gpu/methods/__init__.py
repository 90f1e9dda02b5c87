"""The methods that `solve` offers, one per file."""

from typing import Any

from ..arrays import checks
from .auto import Auto
from .base import Method
from .minibatch import Minibatch
from .sparse_altmin import SparseAltMin
from .sparta import Sparta
from .taf import TAF
from .thresholded_wf import ThresholdedWF

METHODS: dict[str, type[Method]] = {
    kind.name: kind for kind in (Auto, Sparta, TAF, ThresholdedWF, SparseAltMin, Minibatch)
}


def method_from(value: Any) -> Method:
    """The settings object that a `method=` argument stands for."""
    if isinstance(value, Method):
        return value
    if isinstance(value, type) and issubclass(value, Method):
        raise TypeError(f"method must be an instance: write {value.__name__}()")
    return METHODS[checks.choice("method", value, METHODS)]()
