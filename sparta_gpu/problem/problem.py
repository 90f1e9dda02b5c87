"""A checked, normalised batch, and what a stage may ask of its prior.

Past here nothing checks input again.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..arrays.backend import Array
from .detector import DetectorModel, Readings
from .entries import Entries
from .model import Model


class Problem(NamedTuple):
    """Find z ~ prior with readings ~ detector(|model.forward(z) + offset|).

    Arrays have one row a signal. Amplitudes are scaled to a mean square of 1, so no algorithm sees
    the caller's units.
    """

    model: Model
    prior: "Prior"
    entries: Entries
    detector: DetectorModel
    members: np.ndarray  # each row's place in the chunk being solved, on the host
    offset: Array | None
    x0: Array | None
    scale: Array  # what the caller's amplitudes were divided by
    tol: float
    seed: int

    @property
    def xp(self) -> Any:
        return self.model.backend.xp

    @property
    def kernels(self) -> Any:
        return self.model.backend.kernels

    @property
    def readings(self) -> Readings:
        """Those in use."""
        return self.detector.used

    @property
    def likely_flat(self) -> bool:
        """Whether a constant signal is a fair first guess, as it is for a photograph."""
        return self.entries.has_mean or self.model.basis is not None

    def screened(self) -> Self:
        return self._replace(detector=self.detector.screened())

    def reviewed(self, field: Array) -> Self:
        return self._replace(detector=self.detector.reviewed(field, self.tol))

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
        return self.xp.sqrt(loss / self.readings.energy)

    def signal_energy(self) -> Array:
        """An estimate of ‖z‖², from the energy that the signal adds to the readings."""
        xp, readings = self.xp, self.readings
        if self.offset is None:
            return readings.energy * self.model.m / readings.count
        change = readings.in_use(readings.amplitudes - xp.abs(self.offset))
        added = readings.energy - xp.sum(readings.in_use(self.kernels.power(self.offset)), axis=1)
        energy = xp.maximum(added, self.model.field_dims * self.kernels.dot(change, change))
        return xp.maximum(energy, 1e-12) * self.model.m / readings.count

    def largest(self, values: Array, k: int | Array, positive: bool = False) -> Array:
        """`values` with all but the k largest in magnitude set to zero."""
        zero, k = self.each(0), self.each(k, np.int64) if isinstance(k, int) else k
        return self.kernels.threshold_step(values, values, zero, k, zero, positive)


class Mixture(NamedTuple):
    """A Bernoulli-Gaussian law for the entries of each signal."""

    nonzeros: Array  # how many are expected
    entry_var: Array  # of one that is nonzero


class Prior(ABC):
    """What is believed of the signal before any reading. A prior is settings, and holds no state.

    Only `shrink` must be defined. The rest suit a signal that need not have any zeros.
    """

    # Readings whose field is below this share of the amplitude are left out of the gradient.
    truncation: ClassVar[float] = 0.0

    @abstractmethod
    def shrink(
        self, problem: Problem, z: Array, gradient: Array, step: Array, residual: Array
    ) -> Array:
        """z - step · gradient, moved to where the prior would have it. `residual` is that of z."""

    def refit(self, problem: Problem, z: Array) -> tuple[Array, Array]:
        """z as close to the readings as it can be at no further cost, and its field."""
        return z, problem.field(z)

    def denoise(
        self, problem: Problem, noisy: Array, noise_var: Array, law: Mixture
    ) -> tuple[Array, Array, Mixture]:
        """The posterior mean under `law`, its summed variance, and the law to go on with."""
        z, sums = posterior(problem, noisy, noise_var, law)
        return z, sums[:, 0], law

    def most(self, model: Model) -> int:
        """The most nonzeros that an estimate may have."""
        return model.n

    def expected(self, guess: float) -> float:
        """How many nonzeros to reckon with, given a stage's own guess."""
        return guess

    def hardened(self, problem: Problem, mean: Array, law: Mixture) -> Array:
        """An estimate to refine, from a posterior mean."""
        return mean

    def pruned(self, problem: Problem, z: Array, field: Array) -> Array:
        """z as it is to be judged and returned."""
        return z

    def seeks_sparsest(self) -> bool:
        """Whether an estimate that fits can still lose to a sparser one."""
        return False

    def cost(self, model: Model, nonzeros: float, size: float, noise: float) -> float:
        """The nats that it takes to name an estimate's support, and its values down to the noise.

        `size` is the sum of the squares of those values.
        """
        unknowns = nonzeros * model.signal_dims
        values = unknowns / 2 * math.log1p(size / (max(unknowns, 1) * noise**2))
        return log_choose(model.n, nonzeros) + values


def posterior(
    problem: Problem, noisy: Array, noise_var: Array, law: Mixture
) -> tuple[Array, Array]:
    """The mean and the sums that the `denoise` kernel defines."""
    model, total = problem.model, law.entry_var + noise_var
    gain, leak = law.entry_var / total, noise_var / total
    odds = law.nonzeros / (model.n - law.nonzeros) * leak ** (model.signal_dims / 2)
    return problem.kernels.denoise(noisy, gain, gain * noise_var, odds, problem.entries.positive)


def log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(max(n - k, 0) + 1)
