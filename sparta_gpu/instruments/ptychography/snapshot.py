"""A stage of the whole scan as plain arrays, from which a run goes on exactly as it would have."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays.backend import to_host
from ...operators.scan import Scan
from ...problem.priors.chosen import FixedVariation
from ...problem.priors.penalties import Unpenalised
from ...problem.problem import Prior
from .geometry import Geometry
from .plan import Stage
from .reconstruction import Data, Reconstruction

STATE = "z", "previous", "background", "weights", "losses", "residual", "distance"
SCAN = "probes", "positions", "gains"
STEPS = "nominal", "velocity"
STEP_SETTINGS = "light", "brightness", "fits_probe", "fits_frames", "fits_gains", "fits_background"


def pack(stage: Stage, history: list[float]) -> dict[str, Any]:
    one = stage.reconstruction
    groups = (one.state, STATE), (one.scan, SCAN), (one.steps, STEPS + STEP_SETTINGS)
    arrays = {name: getattr(owner, name) for owner, names in groups for name in names}
    arrays |= {f"memory_{i}": part for i, part in enumerate(one.state.memory or ())}
    if isinstance(one.prior, FixedVariation):
        arrays["variation"] = one.prior.weight, one.prior.size
    arrays |= one.geometry._asdict() | {"shape": one.scan.in_shape, "history": history}
    arrays["counts"] = one.state.passes, *stage[1:]
    return {name: to_host(value) for name, value in arrays.items() if value is not None}


def unpack(
    arrays: dict[str, np.ndarray], data: Data, prior: Prior | None
) -> tuple[Stage, list[float]]:
    """The stage and the history. `prior` is the caller's, if there is one."""

    def placed(names: tuple[str, ...]) -> dict[str, Any]:
        return {name: data.backend.array(arrays[name]) for name in names}

    pixel, margins, shape = (tuple(arrays[name].tolist()) for name in ("pixel", "margins", "shape"))
    magnification = float(arrays["magnification"]) if "magnification" in arrays else None
    geometry = Geometry(pixel, magnification, margins)
    one = Reconstruction.at(data, geometry, shape, arrays["positions"], arrays["probes"])
    if "variation" in arrays:
        weight, size = arrays["variation"].tolist()
        prior = FixedVariation(weight, size=size)
    scan: Scan = one.scan._with_parameters(**placed(SCAN))
    settings = {name: arrays[name].item() for name in STEP_SETTINGS}
    one = replace(one, prior=prior or Unpenalised()).with_steps(
        scan=scan, **placed(STEPS), **settings
    )
    if memory := one.restarted().state.memory:
        parts = (arrays.get(f"memory_{i}") for i in range(len(memory)))
        memory = type(memory)(*(None if p is None else data.backend.array(p) for p in parts))
    passes, *place = arrays["counts"].tolist()
    one = one.with_state(**placed(STATE), memory=memory, passes=passes)
    return Stage(one, *place), arrays["history"].tolist()
