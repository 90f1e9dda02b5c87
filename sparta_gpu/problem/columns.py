"""What a look at a few entries says of an operator's columns.

Under a generic operator every reading sees every entry, and no two columns are alike. A close fit
is then the answer. Under any other, a fit has to be challenged.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..arrays.backend import Array, to_host
from .model import BLOCK_ENTRIES, Model
from .rough import SINGLE

SKETCHED = 32  # rows; over so many, independent columns stay below COHERENT
LOCAL = 0.45  # mean(|a|)² / mean(|a|²) is 0.64 for real Gaussian entries, and 0.5 for 0/1 entries
COHERENT = 0.85  # the cosine between two columns that can stand in for each other
MOST_COLUMNS = 512  # that are written out and compared with each other
SAME = 0.99  # the cosine between moduli that differ by no more than a mask's errors


def remembered(model: Model, make: Callable[[Model], Any]) -> Any:
    """`make` of the model without its support, worked out once."""
    memory = vars(model.whole)
    if make not in memory.setdefault("_probes", {}):
        memory["_probes"][make] = make(model.whole)
    return memory["_probes"][make]


def columns_at(model: Model, indices: np.ndarray) -> Array:
    """These columns, as rows."""
    backend = model.backend
    if model.can.columns:
        return backend.array(model.take_columns(backend.array(indices)), model.field_dtype)
    units = backend.array(indices)[:, None] == backend.xp.arange(model.n, device=backend.device)
    return model.forward(backend.array(units, model.signal_dtype))


@lru_cache(maxsize=16)
def _scattered(size: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(size)[:SKETCHED].copy()


def _sketch(model: Any) -> tuple[np.ndarray, np.ndarray]:
    """A few rows of a matrix, evened out and in single precision; and their moduli."""
    survey, live = model.survey, np.flatnonzero(model.survey.by_row)
    places = live[_scattered(live.size)]
    rows = np.empty(
        (len(places), model.n), SINGLE["c" if np.dtype(model.operator.dtype).kind == "c" else "f"]
    )
    gains, height = (
        survey.unit / np.sqrt(survey.by_row[places, None]),
        max(1, BLOCK_ENTRIES // 16 // model.n),
    )
    for top in range(0, len(places), height):
        part = slice(top, top + height)
        np.multiply(
            to_host(model.rows_at(places[part])), gains[part], rows[part], casting="same_kind"
        )
    moduli = np.abs(rows)
    lengths = 1 / np.sqrt(np.einsum("ij,ij->j", moduli, moduli) + 1e-36)
    rows *= lengths
    moduli *= lengths
    return rows, moduli


def _probe(model: Model) -> tuple[float, bool]:
    """The evenness of one column of an operator, and whether another is nearly parallel."""
    xp, middle = model.backend.xp, model.n // 2 + model.operator.in_shape[-1] // 3
    column = columns_at(model, np.array([min(middle, model.n - 1)]))
    power = float(model.backend.kernels.dot(column, column)[0]) + 1e-36
    evenness = float(xp.sum(xp.abs(column))) ** 2 / (model.m * power)
    if model.can.projection:
        return evenness, False
    return evenness, int(xp.count_nonzero(xp.abs(model.adjoint(column)) > COHERENT * power)) > 1


def _evenness(model: Model) -> float:
    if not model.can.columns:
        return float(remembered(model, _probe)[0])
    moduli = remembered(model, _sketch)[1]
    return float(moduli.mean() ** 2 * len(moduli))


def is_local(model: Model) -> bool:
    """Whether an entry reaches only a part of the readings."""
    return bool(remembered(model, _evenness) < LOCAL)


def common(model: Model) -> float:
    """The share of a column's power that all columns have in common, as 0/1 columns do."""
    if not model.can.columns or model.n < SKETCHED:
        return 0.0
    share = float(np.sum(np.abs(remembered(model, _sketch)[0].mean(axis=1)) ** 2))
    return share if share > 4 / SKETCHED else 0.0


def coherent(model: Model, marks: Array) -> np.ndarray:
    """The rows of `marks` in which a marked column has a nearly parallel one."""
    xp = model.backend.xp
    if not model.can.columns:
        return np.full(marks.shape[0], remembered(model, _probe)[1])
    wanted, found = np.flatnonzero(to_host(xp.any(marks, axis=0))), np.zeros(model.n, bool)
    found[wanted] = _nearest(remembered(model, _sketch)[0], wanted)[1] > COHERENT
    if not found.any():
        return np.zeros(marks.shape[0], bool)
    return to_host(xp.any(marks & model.backend.array(found), axis=1))


def doubles(model: Model, places: np.ndarray) -> np.ndarray:
    """For each of these columns, another with the same moduli, or -1. Without a matrix, a guess."""
    if not model.can.columns:
        return (places + 1) % model.n
    others, cosines = _nearest(remembered(model, _sketch)[1], places)
    return np.where(cosines > SAME, others, -1)


def _nearest(sketch: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The other column that is most nearly parallel to each of these, and the cosine."""
    others, cosines = np.zeros(len(places), int), np.zeros(len(places))
    height = max(1, BLOCK_ENTRIES // (16 * sketch.shape[1]))
    for first in range(0, len(places), height):
        part = slice(first, first + height)
        table = np.abs(sketch[:, places[part]].conj().T @ sketch)
        table[np.arange(len(table)), places[part]] = 0
        others[part], cosines[part] = table.argmax(axis=1), table.max(axis=1)
    return others, cosines


def spanned(model: Model, count: int) -> bool:
    """Whether any `count` columns span all the others, as they do if the rank is low."""
    size = min(1 << count.bit_length(), model.m * model.field_dims // model.signal_dims, model.n)
    affordable = size * model.m <= 4 * BLOCK_ENTRIES and size <= MOST_COLUMNS
    if model.can.bounded or count < SKETCHED // 2 or not affordable:
        return False
    ranks = remembered(model, _ranks)
    if size not in ranks:
        ranks[size] = _rank(model.whole, size)
    return bool(ranks[size] <= min(count, size - SKETCHED // 4))


def _ranks(model: Model) -> dict[int, int]:
    return {}


def _rank(model: Model, size: int) -> int:
    """That of so many columns at random."""
    sample = to_host(columns_at(model, np.random.default_rng(0).permutation(model.n)[:size]))
    if model.signal_dims < model.field_dims:
        sample = np.hstack([sample.real, sample.imag])
    powers = np.linalg.eigvalsh(sample @ sample.conj().T)
    return int(np.count_nonzero(powers > 100 * np.finfo(powers.dtype).eps * powers[-1]))
