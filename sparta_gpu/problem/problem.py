"""A checked, normalised batch. Past here nothing checks input again."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays.backend import Array
from .model import Model

IGNORED = -1.0  # the amplitude that marks a reading to leave out


class Problem(NamedTuple):
    """Find z with amplitudes = |model.forward(z) + offset|. Arrays have one row a signal.

    Amplitudes are scaled to a mean square of 1, so no algorithm sees the caller's units.
    """

    model: Model
    members: np.ndarray  # each row's place in the chunk being solved, on the host
    amplitudes: Array
    offset: Array | None
    x0: Array | None
    count: Array  # readings in use
    energy: Array  # their sum of squares
    scale: Array  # what the caller's amplitudes were divided by
    complete: bool  # True only if no reading is ignored
    k: int | None
    nonnegative: bool
    tol: float
    seed: int

    @property
    def xp(self) -> Any:
        return self.model.backend.xp

    @property
    def kernels(self) -> Any:
        return self.model.backend.kernels

    def each(self, value: float, dtype: Any = None) -> Array:
        """The same number for every signal."""
        return self.model.backend.full(len(self.members), value, dtype or self.model.real_dtype)

    def zeros(self) -> Array:
        model = self.model
        return model.backend.full((len(self.members), model.n), 0, model.signal_dtype)

    def field(self, z: Array) -> Array:
        field = self.model.forward(z)
        return field if self.offset is None else field + self.offset

    def signals(self, z: Array) -> Array:
        """Coefficients as the caller's signals: in their shape, basis and units."""
        x = self.model.to_signal(z)
        return x * self.xp.reshape(self.scale, (-1,) + (1,) * (x.ndim - 1))

    def relative(self, loss: Array) -> Array:
        """The relative residual that goes with a sum of squared amplitude errors."""
        return self.xp.sqrt(loss / self.energy)

    def in_use(self, values: Array) -> Array:
        """`values`, one a reading, with zero for the readings that are ignored."""
        return values if self.complete else self.xp.where(self.amplitudes < 0, 0.0, values)

    def with_amplitudes(self, amplitudes: Array) -> "Problem":
        xp = self.xp
        count = xp.astype(xp.count_nonzero(amplitudes >= 0, axis=1), amplitudes.dtype)
        kept = xp.maximum(amplitudes, 0.0)
        energy = xp.maximum(self.kernels.dot(kept, kept), 1e-30)
        count = xp.maximum(count, 1.0)
        return self._replace(amplitudes=amplitudes, count=count, energy=energy, complete=False)

    def signal_energy(self) -> Array:
        """An estimate of ‖z‖², from the energy that the signal adds to the readings."""
        if self.offset is None:
            return self.energy * self.model.m / self.count
        xp = self.xp
        change = self.in_use(self.amplitudes - xp.abs(self.offset))
        added = self.energy - xp.sum(self.in_use(self.kernels.power(self.offset)), axis=1)
        energy = xp.maximum(added, self.model.field_dims * self.kernels.dot(change, change))
        return xp.maximum(energy, 1e-12) * self.model.m / self.count

    def largest(self, values: Array, k: int, positive: bool = False) -> Array:
        """`values` with all but the k largest in magnitude set to zero."""
        zero = self.each(0)
        return self.kernels.threshold_step(
            values, values, zero, self.each(k, np.int64), zero, positive
        )
