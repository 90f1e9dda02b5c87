"""The model of an operator whose matrix is at hand, and the equilibration of that matrix."""

import copy
import math

import numpy as np

from ..backend import Array, to_host
from .model import Model

MOST_SWEEPS = 6
# Sums are trusted once the weakest way of weighting them still has this share of its terms.
EVEN_ENOUGH = 0.8


class MatrixModel(Model):
    """`matrix` already includes the basis. It is scaled on the fly, never copied.

    With `equilibrate` rows and columns are scaled to equal norms. Without it the matrix is only
    divided by √m, as the papers do, which assumes entries of unit variance.
    """

    has_columns = True

    def __init__(self, plain: Model, matrix: Array, equilibrate: bool) -> None:
        super().__init__(
            plain.operator, plain.basis, plain.backend, plain.signal_dtype, plain.field_dtype
        )
        self.matrix = matrix
        rows, columns = np.ones(self.m), np.ones(self.n)
        self.unit, by_row, by_column = self._first_sweep()
        self.entry_size = math.sqrt(by_row.sum() / (self.m * self.n)) / self.unit
        self.unseen = float(np.mean(by_column == 0))
        if equilibrate:
            rows, columns = self._balance(by_row, by_column)
        self.dead_rows = not rows.all()
        scale = self.unit if equilibrate else 1 / math.sqrt(self.m)
        self.rows = self.backend.array(np.sqrt(rows), self.real_dtype)
        self.columns = self.backend.array(np.sqrt(columns) * scale, self.real_dtype)
        if not equilibrate:
            self.row_norms = self.backend.array(
                np.sqrt(by_row) * scale / self.unit, self.real_dtype
            )
        elif _evenness(by_row) < EVEN_ENOUGH:
            self.unweighted = copy.copy(self)
            self.unweighted.rows = self.backend.array(rows > 0, self.real_dtype)
            norms = np.sqrt(by_row * self.n / by_row.sum())
            self.unweighted.row_norms = self.backend.array(norms, self.real_dtype)
            plain_columns = np.sqrt(_inverse(by_column, normalise=False)) * scale
            self.unweighted.columns = self.backend.array(plain_columns, self.real_dtype)

    def _sweep(self, unit: float, rows: Array, columns: Array) -> tuple[np.ndarray, np.ndarray]:
        weights = (self.backend.array(side, self.real_dtype) for side in (rows, columns))
        by_row, by_column = self.backend.kernels.power_sums(self.matrix, unit, *weights)
        return to_host(by_row).astype(float), to_host(by_column).astype(float)

    def _first_sweep(self) -> tuple[float, np.ndarray, np.ndarray]:
        """A factor that brings entries near 1, and the power in each row and column after it.

        This one pass also proves A finite. The factor comes from a sample, and from all of A
        only if that overflowed or saw nothing.
        """
        xp, ones = self.backend.xp, (np.ones(self.m), np.ones(self.n))
        sample = self.matrix[:: max(1, self.m // 8), :: max(1, self.n // 8)]
        whole = (self.matrix[i, :] for i in range(self.m))
        for parts in ([sample], whole):
            largest = float(xp.max(xp.stack([xp.max(xp.abs(part)) for part in parts])))
            if 0 < largest < math.inf:
                unit = 2.0 ** -math.frexp(largest)[1]
                by_row, by_column = self._sweep(unit, *ones)
                if np.isfinite(by_row.sum() + by_column.sum()):
                    return unit, by_row, by_column
        if largest == 0:
            raise ValueError("A is all zeros, so y says nothing about x")
        raise ValueError("A holds NaN or infinity; replace those entries, or drop their rows")

    def _balance(self, by_row: np.ndarray, by_column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Squared row and column scales (Sinkhorn's iteration, both sides at once).

        When gains are about even, the first sweep's sums are good enough and A is not read again.
        """
        rows, columns = np.ones(self.m), np.ones(self.n)
        for sweep in range(MOST_SWEEPS):
            even = min(_evenness(rows * by_row), _evenness(columns * by_column))
            if even >= EVEN_ENOUGH or sweep == MOST_SWEEPS - 1:
                break
            rows, columns = _inverse(by_row), _inverse(by_column)
            by_row, by_column = self._sweep(self.unit, rows, columns)
        balanced = _inverse(by_row)
        # Rebalancing the rows changes the column sums by about this factor.
        drift = float(balanced @ by_row) / float(rows @ by_row)
        return balanced, _inverse(by_column, normalise=False) / drift

    def forward(self, z: Array) -> Array:
        field = self.backend.kernels.field(self.matrix, z * self.columns) * self.rows
        return self.backend.array(field, self.field_dtype)

    def adjoint(self, u: Array) -> Array:
        back = self.backend.kernels.back(self.matrix, u * self.rows)
        narrow = self.signal_dims < self.field_dims
        return (self.backend.xp.real(back) if narrow else back) * self.columns

    def fit(
        self, z: Array, amplitudes: Array, offset: Array | None, goal: Array
    ) -> tuple[Array, Array]:
        return self.backend.kernels.fit_columns(
            self.matrix, self.rows, self.columns, z, amplitudes, offset, goal
        )

    def scores(self, weights: Array) -> Array:
        raw = self.backend.kernels.support_scores(self.matrix, self.unit, weights * self.rows**2)
        return raw * (self.columns / self.unit) ** 2

    def _row_block(self, rows: slice) -> Array:
        return self.matrix[rows, :] * self.columns * self.rows[rows, None]

    def take_columns(self, indices: Array) -> Array:
        xp, flat = self.backend.xp, self.backend.xp.reshape(indices, (-1,))
        everything = xp.arange(self.m, device=self.backend.device)
        picked = self.matrix[everything[None, :], flat[:, None]]
        scaled = picked * xp.take(self.columns, flat)[:, None] * self.rows
        return xp.reshape(scaled, (*indices.shape, self.m))


def _evenness(sums: np.ndarray) -> float:
    """1 if all nonzero sums are equal, falling as a few of them dominate."""
    return float(sums.sum() ** 2 / (np.count_nonzero(sums) * (sums @ sums)))


def _inverse(sums: np.ndarray, normalise: bool = True) -> np.ndarray:
    """1/sums, or 0 for an empty row or column; if `normalise`, about 1 for an average sum."""
    inverse = np.divide(1, sums, out=np.zeros_like(sums), where=sums > 1e-30 * sums.max())
    return inverse * sums.mean() if normalise else inverse
