"""Fitting a model to a window: the parameters, which of them are needed, and a free pupil.

The descent is L-BFGS, in variables that the Gauss-Newton matrix has whitened. The same matrix says
which parameters the readings do not call for, and those are set to zero. That sparsity is what lets
a few dim images suffice.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ... import tuning
from ...arrays.backend import Array, to_host
from ...problem.detector.response import FIT
from ...solvers.loop import Run
from .likelihood import Likelihood, Pattern
from .model import (
    AMPLITUDE,
    BLUR,
    DARK,
    FOCUS,
    PHASE,
    Estimate,
    Images,
    PupilModel,
)


class Observer(NamedTuple):
    """Counts the iterations of the descents, and shows them to the caller."""

    run: Run
    frame: tuple[int, ...]  # on whose spectrum a pupil is shown

    def hear(self, fit: "Fit") -> None:
        def pupil() -> Array:
            return fit.model.backend.array(fit.model.pupil(fit.estimate, self.frame)[None], "c8")

        self.run.record(fit.data.residual(fit.images), pupil)


@dataclass(frozen=True, eq=False)
class Fit:
    model: PupilModel
    data: Likelihood
    estimate: Estimate
    active: np.ndarray  # which parameters are fitted
    normal: Any = None  # the Gauss-Newton matrix, of an estimate that was not far from this one

    @cached_property
    def images(self) -> Images:
        return self.model.images(self.estimate)

    @property
    def is_free(self) -> bool:
        return self.estimate.detail is not self.model.aperture

    @cached_property
    def pattern(self) -> Pattern:
        """In the errors of all the readings."""
        return self.data.pattern(self.images, self.data.used + self.data.hidden)

    def loss_of(self, other: "Fit", hidden: bool = False) -> float:
        """Under this fit's noise."""
        return self.data.loss(other.images, self.data.hidden if hidden else None)[0]

    def with_parameters(self, parameters: np.ndarray) -> Self:
        return replace(self, estimate=self.estimate._replace(parameters=parameters))

    def relinearised(self) -> Self:
        """With the noise that the errors show, and a fresh Gauss-Newton matrix.

        A weak prior keeps that regular: a wave, a factor of e or a pixel is as much as is likely.
        """
        data = self.data.with_noise_of(self.images)
        normal = np.nan_to_num(self.model.normal_matrix(self.images, data.weights(self.images)))
        normal += np.diag(1 + 1e-6 * np.diag(normal))
        return replace(self, data=data, normal=normal)

    def errors(self) -> np.ndarray:
        """The standard error of each parameter; of one that is zero, if it alone were added."""
        on, normal = self.active, self.normal
        covariance = np.linalg.inv(normal[np.ix_(on, on)])
        left = np.diag(normal) - np.einsum("ij,jk,ik->i", normal[:, on], covariance, normal[:, on])
        variances = 1 / np.maximum(left, 1)
        variances[on] = np.diag(covariance)
        return np.asarray(np.sqrt(variances))


def allowed(model: PupilModel) -> tuple[np.ndarray, np.ndarray]:
    """The parameters that may be fitted, and those that always are."""
    camera, (may, must) = model.setup.camera, np.zeros((2, model.count), bool)
    may[:], must[: FOCUS + 1] = True, True
    may[model.exposure_places] = camera.exposure in (None, FIT)
    must[model.exposure_places] = camera.exposure == FIT
    may[BLUR] = camera.blur in (None, FIT)
    must[DARK] = True  # stray light comes on top of a level that was given
    return may, must


def descend(fit: Fit, observer: Observer, steps: int = tuning.Pupils.steps) -> Fit:
    """On the active parameters and, if the pupil is free, on its points."""
    from scipy import linalg, optimize

    if observer.run.cut_short:
        return fit
    model, data, on, (parameters, detail) = fit.model, fit.data, fit.active, fit.estimate
    root, count = linalg.cholesky(fit.normal[np.ix_(on, on)], lower=True), int(on.sum())
    points, detail = model.inside & fit.is_free, to_host(detail)
    # A change in one point spreads over the images, and is felt as much as one in the flux.
    unit = np.sqrt(2 / fit.normal[0, 0])

    def at(u: np.ndarray) -> Fit:
        values, changed = parameters.copy(), fit.estimate.detail
        values[on] += linalg.solve_triangular(root.T, u[:count])
        if fit.is_free:
            changed = detail.copy()
            changed[points] += unit * np.ascontiguousarray(u[count:]).view(complex)
            changed = model.backend.array(changed)
        return replace(fit, estimate=Estimate(values, changed))

    latest = [fit]

    def half_loss(u: np.ndarray) -> tuple[float, np.ndarray]:
        latest[0] = trial = at(u)
        loss, slopes = data.loss(trial.images)
        own, free = model.gradient(trial.images, slopes)
        own = linalg.solve_triangular(root, np.nan_to_num(own[on]), lower=True)
        free = unit * to_host(free)[points].astype(complex).view(float) if fit.is_free else []
        return loss / 2, np.nan_to_num(np.r_[own, free]) / 2

    def heard(_: np.ndarray) -> None:
        observer.hear(latest[0])
        if observer.run.cut_short:
            raise StopIteration

    options = {"maxiter": steps, "ftol": 1e-6, "gtol": tuning.Pupils.settled, "maxcor": 20}
    start = np.zeros(count + 2 * points.sum())
    return at(
        optimize.minimize(half_loss, start, (), "L-BFGS-B", True, callback=heard, options=options).x
    )


def with_needed_terms(fit: Fit, k: int | None, strict: bool) -> Fit:
    """Only the parameters that lower χ² by more than chance would; or k of the phase's.

    From a Newton step on all of them, the least significant is taken away, one after the other.
    If `strict`, only strong terms are kept, and none of the amplitude's.
    """
    (may, must), normal, values = allowed(fit.model), fit.normal, fit.estimate.parameters
    slope = fit.model.gradient(fit.images, fit.data.loss(fit.images)[1])[0] / 2
    phase, on = np.zeros_like(may), may.copy()
    phase[PHASE], bar = True, tuning.Pupils.strong if strict else tuning.Pupils.significant
    covariance, wanted = np.zeros_like(normal), values.copy()
    covariance[np.ix_(on, on)] = np.linalg.inv(normal[np.ix_(on, on)])
    wanted -= covariance @ np.nan_to_num(slope)
    while True:
        worth = np.where(on & ~must, wanted**2 / np.maximum(np.diag(covariance), 1e-300), np.inf)
        worth[BLUR] = 0 if on[BLUR] and wanted[BLUR] < 0 else worth[BLUR]
        worth[AMPLITUDE][on[AMPLITUDE] & strict] = 0
        if k is not None:
            worth[phase] = np.where(
                on[phase] & (on[phase].sum() > k), -1 / (1 + worth[phase]), np.inf
            )
        if worth[i := int(np.argmin(worth))] > bar:
            break
        column, on[i] = covariance[:, i] / covariance[i, i], False
        wanted, covariance = (
            wanted - column * wanted[i],
            covariance - np.outer(column, covariance[i]),
        )
    dropped = may & ~on
    trials = (fit.with_parameters(np.where(dropped, 0, one)) for one in (wanted, values))
    return replace(min(trials, key=fit.loss_of), active=on)


def polish(fit: Fit, k: int | None, observer: Observer, strict: bool = True) -> Fit:
    """Descend and choose the terms in turn, until those stay the same.

    The first choices may be `strict`. Where the light from a steep rim misses the frame, a dense
    fit bends and dims that rim, whereas a few strong terms carry on to it rightly.
    """
    fit, (first, most) = descend(fit.relinearised(), observer), tuning.Pupils.rounds
    first *= strict
    for done in range(most):
        if observer.run.cut_short or fit.pattern.share > tuning.Pupils.near:
            break
        before = fit.relinearised()
        fit = descend(with_needed_terms(before, k, done < first), observer)
        if done >= first and np.count_nonzero(fit.active != before.active) < 3:
            break
    return fit


def freed(fit: Fit, detail: np.ndarray | None = None) -> Fit:
    """With a pupil that is fitted point by point: from the present one, or from this whole one."""
    parameters, active = fit.estimate.parameters.copy(), fit.active.copy()
    active[: AMPLITUDE.stop] = False
    if detail is None:
        detail = to_host(fit.model.aperture)
    else:
        parameters[PHASE.start : AMPLITUDE.stop] = 0
    place = fit.model.backend.array
    return replace(
        fit, estimate=Estimate(parameters, place(detail.astype(np.complex64))), active=active
    )
