"""Kernels that read a dense matrix: whole in one pass, or a few of its columns."""

from typing import Any

import numba
import numpy as np

from .. import formulas
from ..portable import SETTLED, TINY
from .elementwise import curvature_of, residual_of
from .threads import kernel

Array = Any


@numba.njit(fastmath=False)
def _square(entry: float, unit: float) -> float:
    """Strictly in this order: entry² alone can underflow."""
    scaled = entry * unit
    return scaled * scaled


@kernel
def power_sums(
    first: int,
    last: int,
    matrix: Array,
    unit: float,
    row_weights: Array,
    column_weights: Array,
    by_row: Array,
    by_column: Array,
) -> None:
    """Both weighted sums of (unit matrix)², for a real C-ordered matrix; a task is a band of rows.

    Four rows go at once, which quarters the traffic on the column sums. A band that does not
    divide by four repeats its last row with weight zero.
    """
    m, zero = matrix.shape[0], matrix.dtype.type(0)
    for band in range(first, last):
        sums, end = by_column[band], m * (band + 1) // len(by_column)
        for i0 in range(m * band // len(by_column), end, 4):
            i1, i2, i3 = min(i0 + 1, end - 1), min(i0 + 2, end - 1), min(i0 + 3, end - 1)
            a0, a1, a2, a3 = matrix[i0], matrix[i1], matrix[i2], matrix[i3]
            w0, w1 = row_weights[i0], row_weights[i1] if i1 > i0 else zero
            w2, w3 = row_weights[i2] if i2 > i1 else zero, row_weights[i3] if i3 > i2 else zero
            s0 = s1 = s2 = s3 = zero
            for j in range(sums.size):
                p0, p1 = _square(a0[j], unit), _square(a1[j], unit)
                p2, p3 = _square(a2[j], unit), _square(a3[j], unit)
                weight = column_weights[j]
                s0, s1 = s0 + p0 * weight, s1 + p1 * weight
                s2, s3 = s2 + p2 * weight, s3 + p3 * weight
                sums[j] += p0 * w0 + p1 * w1 + p2 * w2 + p3 * w3
            by_row[i0], by_row[i1], by_row[i2], by_row[i3] = s0, s1, s2, s3


@kernel
def _nonzeros(z: Array, support: Array) -> int:
    k = 0
    for j in range(z.size):
        if z[j] != 0:
            support[k] = j
            k += 1
    return k


@kernel
def field(first: int, last: int, A: Array, z: Array, out: Array) -> None:
    """A z from the columns where z is nonzero."""
    support, values = np.empty(z.shape[1], np.uint64), np.empty(z.shape[1], z.dtype)
    for row in range(first, last):
        k = _nonzeros(z[row], support)
        for c in range(k):
            values[c] = z[row, support[c]]
        for i in range(A.shape[0]):
            total = out.dtype.type(0)
            for c in range(k):
                total += A[i, support[c]] * values[c]
            out[row, i] = total


@kernel
def _gather(A: Array, rows: Array, columns: Array, support: Array, out: Array) -> None:
    """The scaled columns, one a row of `out`, copied in strips that keep both sides in cache."""
    for top in range(0, A.shape[0], 16):
        for c in range(support.size):
            j = support[c]
            for i in range(np.uint64(top), np.uint64(min(top + 16, A.shape[0]))):
                out[c, i] = A[i, j] * columns[j] * rows[i]


@kernel
def _synthesise(atoms: Array, values: Array, out: Array) -> None:
    for i in range(out.size):
        out[i] = 0
    for c in range(0, len(atoms), 2):
        d = min(c + 1, len(atoms) - 1)
        a, b, u, v = atoms[c], atoms[d], values[c], values[d] if d > c else formulas.ZERO
        for i in range(out.size):
            out[i] += a[i] * u + b[i] * v


@kernel
def _correlate(atom: Array, misfit: Array) -> Any:
    total = misfit.dtype.type(0)
    for i in range(misfit.size):
        total += atom[i].conjugate() * misfit[i]
    return total


@kernel
def _descend(
    atoms: Array, values: Array, field: Array, psi: Array, goal: float, steps: int, real: bool
) -> None:
    """The conjugate-gradient steps of `fit_support`, in place."""
    k, m = atoms.shape
    misfit, change = np.empty(m, field.dtype), np.empty(m, field.dtype)
    gradient, direction = np.empty(k, field.dtype), np.empty(k, field.dtype)
    for c in range(k):
        gradient[c] = direction[c] = 0
    previous_size = np.inf
    for _ in range(steps):
        loss = residual_of(field, psi, psi.dtype.type(0), misfit)
        if not loss > goal:
            break
        size = overlap = slope = 0.0
        for c in range(k):
            entry = _correlate(atoms[c], misfit)
            entry = entry.real if real else entry
            size += formulas.power(entry)
            overlap += formulas.inner(entry, gradient[c])
            gradient[c] = entry
        if not size > SETTLED * loss:
            break
        memory = formulas.at_least((size - overlap) / previous_size, 0.0)
        for c in range(k):
            direction[c] = gradient[c] + memory * direction[c]
            slope += formulas.inner(gradient[c], direction[c])
        _synthesise(atoms, direction, change)
        step = psi.dtype.type(-slope / formulas.at_least(curvature_of(field, psi, change), TINY))
        for c in range(k):
            values[c] += step * direction[c]
        for i in range(m):
            field[i] += step * change[i]
        previous_size = size


@kernel
def fit_columns(
    first: int,
    last: int,
    A: Array,
    scales: tuple[Array, Array],
    z: Array,
    amplitudes: Array,
    offset: Array,
    goal: Array,
    steps: int,
    real: bool,
    fields: Array,
) -> None:
    """Gather each row's columns once and fit on them, changing z in place."""
    m, n = A.shape
    support, values = np.empty(n, np.uint64), np.empty(n, z.dtype)
    for row in range(first, last):
        k, field = _nonzeros(z[row], support), fields[row]
        atoms = np.empty(k * m, A.dtype).reshape(k, m)
        _gather(A, scales[0], scales[1], support[:k], atoms)
        for c in range(k):
            values[c] = z[row, support[c]]
        _synthesise(atoms, values, field)
        for i in range(offset.shape[1]):
            field[i] += offset[row, i]
        _descend(atoms, values, field, amplitudes[row], goal[row], steps, real)
        for c in range(k):
            z[row, support[c]] = values[c]
