"""The steps of one pass over the lamps: on the spectrum, the pupil and each lamp's brightness.

They are those of a scan, but the frames differ in brightness by orders of magnitude. The errors of
a bright frame are as large as the whole signal of a dark one. With equal weights they would fill
the spectrum with false detail, and the dark field's lamps would be fitted as far too dim. So each
frame is weighted by the inverse of its loss in the pass before.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ... import tuning
from ...arrays.backend import Array
from ...operators.lamps import LampArray
from ...problem.problem import Problem
from ...solvers.minibatch import FrameSteps, Pass
from .smoothing import SmoothPupil

EXACT = 1e-10  # of the mean loss, below which a frame gets no more weight


@dataclass(frozen=True, eq=False)
class LampSteps(FrameSteps):
    lamps: LampArray
    phase: Array  # (height, width): the pupil's, unwrapped
    precisions: Array  # (J,): the frames' weights in the spectrum's step
    smooth: SmoothPupil
    densities: np.ndarray  # (J,): the light in each frame, per point of the aperture
    overlap: float  # the frames that see a usual frequency
    calibrates: bool = False  # whether the frames' gains and dark levels are fitted

    def noise(self, problem: Problem, residual: Array) -> Array:
        return residual / math.sqrt(self.overlap)

    def sweep(self, problem: Problem, z: Array, current: Pass) -> tuple[Array, Self]:
        xp, kernels, A, model = problem.xp, problem.kernels, self.lamps, problem.model
        rate, limits, floor = current.descent.rate, tuning.Lamps, self._floor()
        corners, taps, roots = map(current.in_order, (*A.windows(), xp.sqrt(self.precisions)))
        roots = roots[:, None, None]
        weighted, spectrum = taps * xp.sqrt(roots), A.spectrum(model.to_signal(z)[0, ...])
        pupil, tables = model.backend.copy(A.pupil)[None, ...], []
        velocity = xp.zeros_like(pupil)
        for batch in current.batches():
            patches, waves = kernels.exit_waves(
                spectrum, pupil, corners[batch, :], taps[batch, ...]
            )
            gradients = A.from_camera(current.gradient(batch, A.to_camera(waves), A.scale))
            least = limits.pupil_floor[self.calibrates] * float(
                self.densities[current.order[batch]].mean()
            )
            pulls, pupil, velocity, light, table = kernels.probe_step(
                gradients, patches, pupil, velocity, rate, 0.0, least
            )
            pupil *= self.smooth.aperture
            pulls *= roots[batch, ...]
            spectrum = kernels.object_step(
                spectrum, pulls, light, corners[batch, :], weighted[batch, ...], rate, floor
            )
            tables.append(table)
        pupil, phase = self.smooth.nearest(xp, pupil[0, ...], self.phase)
        gains, losses = A.gains, current.sums()[:, 0]
        if self.calibrates:
            table, weights = current.by_frame(tables), current.by_frame([current.weights])
            change = -limits.gain_rate * table[:, 2] / (weights * table[:, 5] + 1e-30)
            gains = gains * xp.exp(
                kernels.clip(change, -limits.max_gain_step, limits.max_gain_step)
            )
        # Only the product of pupil and spectrum is measured, so the pupil keeps its power.
        growth = xp.sqrt(xp.sum(kernels.power(pupil)) / xp.sum(kernels.power(A.pupil)))
        steps = replace(
            self,
            lamps=A._with_parameters(pupil=pupil / growth, gains=gains),
            phase=phase,
            precisions=1 / (losses / (xp.mean(losses) + 1e-30) + EXACT),
        )
        return model.from_signal((A.object_of(spectrum) * growth)[None, ...]), steps

    def _floor(self) -> Array:
        """At each frequency, a multiple of the mean weight of the frames that see it."""
        A, aperture, limits = self.lamps, self.smooth.aperture, tuning.Lamps
        frames = A._remember("cover", lambda: A.cover(aperture, 0 * A.gains + 1), ("shifts",))
        weights = A.cover(aperture, self.precisions * A.gains**2)
        return (limits.object_floor[self.calibrates] * weights + 1e-20) / (frames + 1e-6)
