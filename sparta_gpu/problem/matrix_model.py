"""The model of an operator whose matrix is at hand, and the equilibration of that matrix."""

import copy
import math

import numpy as np

from ..arrays.backend import Array, to_host
from .model import Model

MOST_SWEEPS = 5
EVEN_ENOUGH = 0.8  # gains this even leave the sums of one sweep accurate


class MatrixModel(Model):
    """`matrix` already includes the basis. It is scaled on the fly, never copied.

    With `equilibrate` rows and columns are scaled to equal norms. Without it the matrix is only
    divided by √m, as the papers do, which assumes entries of unit variance.
    """

    has_columns = True
    _longest_column = math.inf  # a bound on the scaled columns' norms

    def __init__(self, plain: Model, matrix: Array, equilibrate: bool) -> None:
        vars(self).update(vars(plain))
        self.matrix = matrix
        self.unit, by_row, by_column, total = self._first_sweep()
        self.entry_size = math.sqrt(total / (self.m * self.n)) / self.unit
        self.unseen = 1 - np.count_nonzero(by_column) / self.n
        if not equilibrate:
            self._scale(np.ones(self.m), np.full(self.n, 1 / self.m), 1.0)
            self.row_norms = self._placed(np.sqrt(by_row / self.m) / self.unit)
            self._longest_column = math.sqrt(by_column.max() / self.m) / self.unit
            return
        self.dead_rows = int(np.count_nonzero(by_row)) < self.m
        even = _evenness(by_row, total), _evenness(by_column, total)
        if even[0] < EVEN_ENOUGH:
            self.unweighted = copy.copy(self)
            self.unweighted._scale(np.sign(by_row), _inverse(by_column), self.unit)
            self.unweighted.row_norms = self._placed(np.sqrt(by_row * self.n / total))
        rows, columns = _inverse(by_row) * (total / self.m), _inverse(by_column)
        if min(even) < EVEN_ENOUGH:
            rows, columns = self._balanced(rows)
        self._scale(rows, columns, self.unit)

    def _placed(self, values: np.ndarray) -> Array:
        return self.backend.array(values, self.real_dtype)

    def _scale(self, squared_rows: np.ndarray, squared_columns: np.ndarray, unit: float) -> None:
        rows = np.sqrt(squared_rows)
        self.rows, self.columns = self._placed(rows), self._placed(np.sqrt(squared_columns) * unit)
        self.row_divisors = self._placed(rows + (rows == 0)) if self.dead_rows else self.rows

    def _first_sweep(self) -> tuple[float, np.ndarray, np.ndarray, float]:
        """A factor that brings entries near 1, and after it the power by row, by column and in all.

        This one pass also proves A finite. The factor comes from a sample, and from all of A
        only if that overflowed or saw nothing.
        """
        xp = self.backend.xp
        sample = self.matrix[:: max(1, self.m // 8), :: max(1, self.n // 8)]
        whole = (self.matrix[i, :] for i in range(self.m))
        for parts in ([sample], whole):
            largest = float(xp.max(xp.stack([xp.max(xp.abs(part)) for part in parts])))
            if 0 < largest < math.inf:
                unit = 2.0 ** -math.frexp(largest)[1]
                sums = self.backend.kernels.power_sums(self.matrix, unit)
                by_row, by_column = (to_host(side).astype(float, copy=False) for side in sums)
                if (total := float(np.add.reduce(by_row))) < 1e30:
                    return unit, by_row, by_column, total
        if largest == 0:
            raise ValueError("A is all zeros, so y says nothing about x")
        raise ValueError("A holds NaN or infinity; replace those entries, or drop their rows")

    def _balanced(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared row and column scales for uneven gains, by Sinkhorn's iteration."""

        def sums(matrix: Array, weights: np.ndarray) -> np.ndarray:
            scores = self.backend.kernels.support_scores(
                matrix, self.unit, self._placed(weights[None])
            )
            return to_host(scores)[0].astype(float)

        columns = _inverse(sums(self.matrix, rows))
        for _ in range(MOST_SWEEPS):
            by_row = sums(self.matrix.T, columns)
            if _evenness(rows * by_row, float(rows @ by_row)) > 0.98:
                break
            rows = _inverse(by_row) * by_row.mean()
            columns = _inverse(sums(self.matrix, rows))
        return rows, columns

    def forward(self, z: Array) -> Array:
        field = self.backend.kernels.field(self.matrix, z * self.columns) * self.rows
        return self.backend.array(field, self.field_dtype)

    def adjoint(self, u: Array) -> Array:
        return self._finished(self.backend.kernels.back(self.matrix, u * self.rows))

    def _finished(self, back: Array) -> Array:
        narrow = self.signal_dims < self.field_dims
        return (self.backend.xp.real(back) if narrow else back) * self.columns

    def gradient_for_step(self, misfit: Array, z: Array, step: float, k: int) -> Array:
        # No entry of the gradient exceeds its column's norm times the misfit's. Once that is
        # under half the least of k nonzeros, the support cannot change, and A need not be read.
        xp, kernels = self.backend.xp, self.backend.kernels
        if kernels.on_host and k < self.n:
            reach = (2 * step * self._longest_column) ** 2 * kernels.dot(misfit, misfit)
            if xp.all(xp.count_nonzero(kernels.power(z) > reach[:, None], axis=1) == k):
                within = kernels.back_within(self.matrix, misfit * self.rows, z)
                return self._finished(within)
        return self.adjoint(misfit)

    def fit(
        self, z: Array, amplitudes: Array, offset: Array | None, goal: Array, most: int
    ) -> tuple[Array, Array]:
        return self.backend.kernels.fit_columns(
            self.matrix, self.rows, self.columns, z, amplitudes, offset, goal, most
        )

    def scores(self, weights: Array) -> Array:
        raw = self.backend.kernels.support_scores(self.matrix, self.unit, weights * self.rows**2)
        return raw * (self.columns / self.unit) ** 2

    def _row_block(self, rows: slice) -> Array:
        return self.matrix[rows, :] * self.columns * self.rows[rows, None]

    def take_columns(self, indices: Array) -> Array:
        return self.backend.kernels.take_columns(self.matrix, self.rows, self.columns, indices)


def _evenness(sums: np.ndarray, total: float) -> float:
    """1 if all nonzero sums are equal, falling as a few of them dominate."""
    return float(total**2 / (np.count_nonzero(sums) * sums.dot(sums)))


def _inverse(sums: np.ndarray) -> np.ndarray:
    """1/sums, or 0 for an empty row or column."""
    return (sums > 0) / (sums + 1e-36)
