"""The steps of one pass over a scan: on the object, the probes, the positions and the exposures.

A gradient is divided by the light that a pixel got from the mini-batch, plus a floor, as in the
regularised ptychographic iterative engine. The probes also have momentum, since a larger mini-batch
leaves them fewer steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ... import tuning
from ...arrays.backend import Array
from ...operators.scan import Scan
from ...problem.problem import Problem
from ...solvers.minibatch import FrameSteps, Pass, Peers

LEAST_SCATTER = 0.1, 0.003  # that is expected of positions, in pixels, and of log gains


@dataclass(frozen=True, eq=False)
class ScanSteps(FrameSteps):
    scan: Scan
    nominal: Array  # (J, 3): each frame's position and log gain if it had no error of its own
    velocity: Array  # (J, 2), of the positions
    design: Array  # (J, 2): orthonormal columns that span the linear functions of the positions
    peers: Peers  # the nearest other frames
    light: float  # what a usual pixel of the object gets from all frames
    brightness: float = 1.0  # the usual |x|² where light passes. Its mean is about 1
    fits_probe: bool = True
    fits_frames: bool = False  # whether the positions are fitted
    fits_gains: bool = True  # and with them the exposures
    fits_background: bool = True  # and the background

    def noise(self, problem: Problem, residual: Array) -> Array:
        return residual / math.sqrt(self.light)

    def sweep(self, problem: Problem, z: Array, current: Pass) -> tuple[Array, Self]:
        xp, kernels, A, model = problem.xp, problem.kernels, self.scan, problem.model
        rate, size = current.descent.rate, current.descent.size
        corners, taps = map(current.in_order, A.interpolation())
        x, probes = model.to_signal(z)[0, ...], model.backend.copy(A.probes)
        light = xp.reshape(xp.sum(kernels.power(probes), axis=0), (1, -1))
        power = xp.sum(light, axis=1)
        floor = tuning.Scans.object_floor * (kernels.dot(light, light) / power)[:, None]
        probe_rates = rate * self.fits_probe, max(0.0, 1 - math.sqrt(2 / size))
        least, share = tuning.Scans.probe_floor
        probe_floor = least + share * max(self.brightness - 1, 0)
        velocity, tables = xp.zeros_like(probes), []
        for batch in current.batches():
            windows = corners[batch, :], taps[batch, ...]
            patches, waves = kernels.exit_waves(x, probes, *windows)
            gradients = A.from_detector(current.gradient(batch, A.to_detector(waves), A.scale))
            pulls, probes, velocity, light, table = kernels.probe_step(
                gradients, patches, probes, velocity, *probe_rates, probe_floor
            )
            x = kernels.object_step(x, pulls, light, *windows, rate, floor)
            tables.append(table)
        # Only the product of probe and object is measured, so the probe keeps its power.
        growth = xp.sqrt(xp.sum(kernels.power(probes)) / power)
        x, probes = x * growth, probes / growth
        steps = replace(self, scan=A._with_parameters(probes=probes))
        if self.fits_frames:
            weights, losses = current.by_frame([current.weights]), current.sums()[:, 0]
            variance = xp.sum(weights * losses) / problem.readings.count
            steps = steps._move_frames(xp, current.by_frame(tables), weights, variance, rate)
        return model.from_signal(x[None, ...]), steps

    def _move_frames(
        self, xp: Any, table: Array, weights: Array, variance: Array, rate: float
    ) -> Self:
        """A damped Newton step on each frame's position and gain.

        Their errors have a Gaussian prior as wide as their present scatter, so that noise does not
        move frames which say little. A distortion of the whole scan is left out, since a wider scan
        overlaps less and always fits the noise better. The trials decide on that by prediction.
        """
        A, limits, backend = self.scan, tuning.Scans, self.scan.backend
        values = xp.concat([A.positions, xp.log(A.gains)[:, None]], axis=1)
        least = backend.array(np.repeat(LEAST_SCATTER, (2, 1)) ** 2, np.float32)
        errors = values - self.nominal
        ridge = variance / (xp.mean(errors**2, axis=0) + least)
        slopes, curvatures = table[:, :3] / weights[:, None] + ridge * errors, table[:, 3:] + ridge
        # Along an edge there is no curvature, and in an empty region there is none at all.
        bend = xp.mean(curvatures[:, :2], axis=1, keepdims=True)
        moves = -rate * limits.position_rate * slopes[:, :2] / (bend + 0.1 * xp.mean(bend) + 1e-30)
        moves = moves + limits.position_momentum * min(1, 2 * rate) * self.velocity
        moves = backend.kernels.clip(moves, -limits.max_move, limits.max_move)
        moves = moves - xp.mean(moves, axis=0)
        own = moves - self.design @ (self.design.T @ moves)
        bend = curvatures[:, 2]  # a dark frame says little about its exposure
        change = backend.kernels.clip(
            -rate * slopes[:, 2] / (bend + 0.1 * xp.mean(bend)), -0.5, 0.5
        )
        change = change - xp.sum(change * bend) / xp.sum(bend)
        gains = A.gains * xp.exp(change) if self.fits_gains else A.gains
        scan = A._with_parameters(positions=A.confined(A.positions + own), gains=gains)
        return replace(self, scan=scan, velocity=moves)
