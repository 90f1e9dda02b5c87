"""Choosing and scaling the model of an operator."""

import copy
import math
from typing import Any

import numpy as np

from ..arrays.backend import Array, to_host
from ..operators.dense import Dense
from ..operators.protocol import random_array, verify_adjoint
from .matrix_model import MatrixModel
from .model import Model

# An operator of unknown structure with no more entries than this is written out as a matrix,
# which buys equilibration and support scores.
MOST_WRITTEN_ENTRIES = 1 << 24
DIAGONAL_TOLERANCE = 1e-4  # passes single-precision rounding
DARK = 1e-10  # a column with this share of the largest one's power counts as empty


def scaled_model(plain: Model, equilibrate: bool) -> Model:
    """The model to solve with, given an unscaled one. The operator remembers it."""
    key = (plain.basis, plain.backend, plain.signal_dtype, plain.field_dtype, equilibrate)
    return plain.operator._remember(key, lambda: _build(plain, equilibrate))


def _build(model: Model, equilibrate: bool) -> Model:
    A, backend = model.operator, model.backend
    if isinstance(A, Dense):
        matrix = A.placed(backend, model.real_dtype)
        if model.basis is not None:
            rows = backend.xp.reshape(matrix, (model.m, *A.in_shape))
            matrix = backend.xp.reshape(model.basis.analyze(rows, len(A.in_shape)), matrix.shape)
        return MatrixModel(model, matrix, equilibrate)
    if not A._verified:
        verify_adjoint(A, backend, model.signal_dtype, seed=0)
    gram = A._gram()
    if gram is None and (band := A._band()) is not None:
        model.columns, model.bandwidth = 1 / math.sqrt(band[0]), band[1]
        return model
    if gram is None:
        gram = _probe_gram(model)
    if gram is None and model.m * model.n <= MOST_WRITTEN_ENTRIES:
        return MatrixModel(model, _written_out(model), equilibrate)
    if gram is None or (model.basis is not None and not isinstance(gram, float)):
        probe = random_array(np.random.default_rng(0), (1, model.n), model.signal_dtype)
        gain = np.linalg.norm(to_host(model.forward(backend.array(probe))).astype(complex))
        model.columns = float(np.linalg.norm(probe)) / _nonzero(gain)
    elif isinstance(gram, float):
        model.columns, model.isometric = 1 / math.sqrt(_nonzero(gram)), True
    else:
        xp, light = backend.xp, backend.array(gram, model.real_dtype)
        seen = light > DARK * xp.max(light)
        model.columns = xp.where(seen, 1 / xp.sqrt(xp.where(seen, light, 1.0)), 0.0)
        model.isometric, model.unseen = True, 1 - int(xp.count_nonzero(seen)) / model.n
    return model


def _nonzero(gain: Any) -> float:
    if gain == 0:
        raise ValueError("A is all zeros, so y says nothing about x")
    return float(gain)


def _written_out(model: Model) -> Array:
    matrix = model.backend.xp.concat([block for _, block in model.row_blocks()])
    if np.dtype(model.operator.dtype).kind == "c":
        return matrix
    return model.backend.xp.asarray(model.backend.xp.real(matrix), copy=True)


def _probe_gram(model: Model) -> Array | float | None:
    """What `Operator._gram` would say, found by applying AᴴA to two signals."""
    plain = copy.copy(model)
    plain.basis = None
    signs = np.random.default_rng(0).choice([-1.0, 1.0], model.n)
    first, second = (
        to_host(plain.adjoint(plain.forward(model.backend.array(probe[None], model.signal_dtype))))
        for probe in (np.ones(model.n), signs)
    )
    diagonal = first[0].real.copy()
    margin = DIAGONAL_TOLERANCE * float(diagonal.max())
    if not margin > 0 or np.abs(second[0] - signs * diagonal).max() > margin:
        return None
    if np.ptp(diagonal) <= margin:
        return float(diagonal.mean())
    return np.where(diagonal > margin * DIAGONAL_TOLERANCE, diagonal, 0)
