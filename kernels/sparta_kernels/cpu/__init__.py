"""The kernels for NumPy arrays: fused, vectorised and threaded, in Numba."""

from typing import Any

import numpy as np

from ..portable import Array, PortableKernels
from . import elementwise, matrix, selection
from .threads import spread

packed = np.ascontiguousarray

BAND_ROWS = 128  # fewest rows that earn a set of column sums of their own
MOST_BANDS = 32
FEW_ROWS = 4  # below this a product with A is bound by memory; above it BLAS pulls ahead
# What one gathered entry of A costs, in entries of a BLAS product with few rows and with many.
GATHER_COST = (8, 32)


def _as_real(x: Array) -> Array:
    """A complex array as real pairs, which loops vectorise better on."""
    x = packed(x)
    return x.view(x.real.dtype) if x.dtype.kind == "c" else x


def _run(kernel: Any, cost: int, sums: int, lead: Array, *arguments: Any) -> Array:
    """Run an element-by-element kernel over the tiles of `lead`; return its sums by row."""
    count, tiles = len(lead), elementwise.tiles_in(lead.shape[1])
    if not sums:
        return spread(kernel, count * tiles, cost * lead.size, lead, *arguments)
    partial = np.empty((count * tiles, sums), lead.real.dtype)
    spread(kernel, count * tiles, cost * lead.size, lead, *arguments, partial)
    return partial if tiles == 1 else partial.reshape(count, tiles, sums).sum(axis=1)


class CpuKernels(PortableKernels):
    """Each method means what it does in `PortableKernels`. A is in C or Fortran order."""

    name = "numba"
    on_host = True
    column_steps = 40  # a step reads k columns from cache, so more of them beat another pass

    def __init__(self) -> None:
        super().__init__(np)

    def is_complex(self, x: Array) -> bool:
        return bool(x.dtype.kind == "c")

    def dot(self, x: Array, y: Array) -> Array:
        return _run(elementwise.dot, 1, 1, _as_real(x), _as_real(y))[:, 0]

    def combine(self, a: Array, x: Array, b: Array, y: Array) -> Array:
        out = np.empty(x.shape, x.dtype)
        _run(
            elementwise.combine, 2, 0, _as_real(x), _as_real(y), packed(a), packed(b), _as_real(out)
        )
        return out

    def modulate(self, masks: Array, x: Array) -> Array:
        out = np.empty((len(x), *masks.shape), masks.dtype)
        _run(elementwise.modulate, 4 * len(masks), 0, packed(x), packed(masks), out)
        return out

    def demodulate(self, masks: Array, waves: Array) -> Array:
        out = np.empty((len(waves), masks.shape[1]), masks.dtype)
        _run(elementwise.demodulate, 4 * len(masks), 0, out, packed(masks), packed(waves))
        return out

    def power_sums(
        self, A: Array, unit: float, row_weights: Array, column_weights: Array
    ) -> tuple[Array, Array]:
        if not A.flags.c_contiguous:
            by_column, by_row = self.power_sums(packed(A.T), unit, column_weights, row_weights)
            return by_row, by_column
        entries, pairs = _as_real(A), self.is_complex(A)
        bands = min(max(1, len(A) // BAND_ROWS), MOST_BANDS)
        by_row = np.empty(len(A), entries.dtype)
        by_column = np.zeros((bands, entries.shape[1]), entries.dtype)
        weights = packed(row_weights), np.repeat(column_weights, 2 if pairs else 1)
        scale = entries.dtype.type(unit)
        spread(matrix.power_sums, bands, entries.size, entries, scale, *weights, by_row, by_column)
        total = by_column.sum(axis=0)
        return by_row, total[::2] + total[1::2] if pairs else total

    def support_scores(self, A: Array, unit: float, weights: Array) -> Array:
        if len(weights) >= FEW_ROWS:
            return super().support_scores(A, unit, weights)
        unused = np.zeros(A.shape[1], weights.dtype)
        return np.stack([self.power_sums(A, unit, row, unused)[1] for row in weights])

    def field(self, A: Array, z: Array) -> Array:
        nonzeros = int(np.count_nonzero(z != 0))
        if nonzeros * GATHER_COST[len(z) >= FEW_ROWS] > z.size:
            return super().field(A, z)
        out = np.empty((len(z), len(A)), np.result_type(A, z))
        spread(matrix.field, len(z), 4 * nonzeros * len(A), A, packed(z), out)
        return out

    def truncated_residual(
        self, field: Array, amplitudes: Array, ratio: float
    ) -> tuple[Array, Array]:
        out = np.empty(field.shape, field.dtype)
        arguments = packed(field), packed(amplitudes), amplitudes.dtype.type(ratio), out
        return out, _run(elementwise.truncated_residual, 8, 1, *arguments)[:, 0]

    def curvature(self, field: Array, amplitudes: Array, change: Array) -> Array:
        arguments = packed(field), packed(amplitudes), packed(change)
        return _run(elementwise.curvature, 8, 1, *arguments)[:, 0]

    def threshold_step(
        self, z: Array, gradient: Array, step: Array, k: Array, floor: Array, nonnegative: bool
    ) -> Array:
        return selection.threshold_step(
            packed(z), packed(gradient), packed(step), packed(k), packed(floor), nonnegative
        )

    def field_pull(self, field: Array, amplitudes: Array, variance: Array) -> tuple[Array, Array]:
        out = np.empty(field.shape, field.dtype)
        arguments = packed(field), packed(amplitudes), packed(variance), out
        return out, _run(elementwise.field_pull, 16, 3, *arguments)

    def denoise(
        self, noisy: Array, gain: Array, variance: Array, odds: Array, nonnegative: bool
    ) -> tuple[Array, Array]:
        out, priors = np.empty(noisy.shape, noisy.dtype), np.array([gain, variance, odds])
        if nonnegative:
            return out, _run(elementwise.denoise_positive, 16, 3, packed(noisy), priors, out)
        half_dims = gain.dtype.type(1 if self.is_complex(noisy) else 0.5)
        return out, _run(elementwise.denoise, 16, 3, packed(noisy), priors, half_dims, out)

    def fit_columns(
        self,
        A: Array,
        rows: Array,
        columns: Array,
        z: Array,
        amplitudes: Array,
        offset: Array | None,
        goal: Array,
    ) -> tuple[Array, Array]:
        dtype = np.result_type(A, z, z if offset is None else offset)
        real = not self.is_complex(z)
        fitted, fields = z.astype(dtype, order="C"), np.empty(amplitudes.shape, dtype)
        offset = fields[:, :0].copy() if offset is None else packed(offset)
        spread(
            matrix.fit_columns,
            len(z),
            64 * amplitudes.size,
            *(A, (rows, columns), fitted, packed(amplitudes), offset, packed(goal)),
            *(self.column_steps, real, fields),
        )
        return packed(fitted.real) if real else fitted, fields
