"""Starts for the fit: a nearly perfect lens, and the pupil that relaxed reflections find."""

import math
from dataclasses import replace

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from ...operators.protocol import random_array
from ...problem.detector.base import IGNORED, Readings
from ...problem.detector.response import FIT
from ...problem.frame_set import FrameSet
from ...problem.priors.penalties import Unpenalised
from ...runtime.normalise import streamed_problem
from ...runtime.request import Request
from ...solvers import rrr
from ...solvers.loop import Run
from .. import zernike
from .fitting import Fit, allowed
from .likelihood import Likelihood
from .model import (
    AMPLITUDE,
    BLUR,
    DARK,
    FLUX,
    FOCUS,
    PHASE,
    PLANES,
    SPREAD,
    TILTS,
    Estimate,
    PupilModel,
)
from .window import Window

LOW_ORDERS = 11  # terms, up to spherical aberration


def perfect_lens(model: PupilModel, data: Likelihood, window: Window) -> Fit:
    """In the focus that fits best. Only the low orders are active."""
    setup, values, (_, active) = model.setup, np.zeros(model.count), allowed(model)
    planes = window.valid.any(axis=(1, 2))
    values[FLUX] = math.log(max(window.light[planes].sum() / planes.sum(), 1)) / 2
    values[TILTS] = -window.point * setup.lens.cutoff / 2
    values[BLUR] = 0 if setup.camera.blur in (None, FIT) else float(setup.camera.blur) ** 2
    values[PHASE.start : LOW_ORDERS] = 0.01  # at zero, an image in focus has no slope in them
    active[:LOW_ORDERS], active[BLUR] = True, allowed(model)[0][BLUR]
    fit, trials = Fit(model, data, Estimate(values, model.aperture), active), []
    for focus in (0, setup.defocus.mean(), setup.defocus[window.sharpest]):
        trials.append(values.copy())
        trials[-1][FOCUS] = focus / model.depth
    return min(map(fit.with_parameters, trials), key=fit.loss_of)


def reflected_pupil(fit: Fit, request: Request, run: Run, seed: int | None) -> np.ndarray:
    """A pupil that is free within the aperture, relative to the fit's tilts, focus and flux.

    The reflections start from the fit's pupil, or with a seed from a random one. They do not come
    to rest where the phase has wrapped wrongly, as a descent would.
    """
    model, data, backend = fit.model, fit.data, fit.model.backend
    A, xp, limits = model.setup.operator(model.grid), backend.xp, tuning.Pupils
    fine, gains = (
        A.in_shape[0] // model.grid[0],
        model.exposures(fit.estimate.parameters)[:, None, None],
    )
    psi = np.full(A.out_shape, IGNORED, np.float32)
    light = to_host(data.light) - fit.estimate.parameters[DARK]
    read = np.where(to_host(data.used) > 0, np.sqrt(np.maximum(light, 0) / gains), IGNORED)
    psi[:, ::fine, ::fine][:, : model.window[0], : model.window[1]] = read
    rows = backend.array(psi.reshape(len(psi), -1))
    problem = streamed_problem(
        request, A, Unpenalised(), FrameSet.held(backend, rows, 0), psi[:1, 0, 0]
    )
    readings = Readings.of(backend, xp.reshape(rows, (1, -1)))
    problem = problem._replace(detector=problem.detector.reading(readings))

    index = tuple(
        slice(n // 2 - w // 2, n // 2 - w // 2 + w)
        for w, n in zip(model.shape, A.in_shape, strict=True)
    )
    logs = model.logs(fit.estimate.parameters, model.terms)
    start, mask = np.zeros(A.in_shape, np.complex64), np.zeros(A.in_shape, np.float32)
    own = (
        np.exp(logs)
        if seed is None
        else random_array(np.random.default_rng(seed), logs.shape, start.dtype)
    )
    start[index], mask[index] = own * model.inside, model.inside
    state = rrr.begin(problem, *(backend.array(part.reshape(1, -1)) for part in (start, mask)))
    (wandering, settling), (trust, beta) = limits.reflections, limits.relaxation
    state, _ = rrr.reflect(problem, run, state, rrr.keep_in_mask, wandering, trust, beta)
    found = to_host(rrr.settle(problem, run, state, settling)[0].z).reshape(A.in_shape)[index]
    coarse = np.where(np.arange(model.count) <= FOCUS, fit.estimate.parameters, 0)
    found = found * model.inside / np.exp(model.logs(coarse, model.terms))
    return np.asarray(found / (np.linalg.norm(found) or 1))


def nearest_terms(fit: Fit, pupil: np.ndarray) -> Fit:
    """With all of the phase's terms active, and fitted to a `reflected_pupil`."""
    model, values, active = fit.model, fit.estimate.parameters.copy(), allowed(fit.model)[1]
    waves = zernike.fit_wrapped(pupil, model.terms)
    values[PHASE.start : PLANES.start], active[PHASE] = 0, True
    values[1 : PHASE.stop] += waves[1:]
    return replace(fit.with_parameters(values), active=active)


def twin_of(fit: Fit) -> Fit:
    """Turned by half a turn and conjugated, with the focus mirrored in the planes' middle.

    Its images are the same in that middle, and nearly so in planes close to it.
    """
    model, values = fit.model, fit.estimate.parameters.copy()
    parity = (-1) ** np.array([n for n, _ in zernike.orders(zernike.TERMS)])
    values[PHASE] *= -parity[PHASE]
    values[AMPLITUDE] *= parity[1 : 1 + AMPLITUDE.stop - AMPLITUDE.start]
    values[FOCUS] = 2 * model.setup.defocus.mean() / model.depth - values[FOCUS]
    return fit.with_parameters(values)


def with_spread(fit: Fit) -> Fit:
    """With a spread of the focus active. At zero the images have no slope in it."""
    values, active = fit.estimate.parameters.copy(), fit.active.copy()
    values[SPREAD], active[SPREAD] = tuning.Pupils.spread, True
    return replace(fit.with_parameters(values), active=active)


def with_largest_terms(fit: Fit, count: int) -> Fit:
    """A part of the rim that is a whole wave off spreads small values over many terms."""
    values, active = fit.estimate.parameters.copy(), fit.active.copy()
    dropped = np.r_[PHASE.start + np.argsort(-np.abs(values[PHASE]))[count:], AMPLITUDE]
    values[dropped], active[dropped] = 0, False
    return replace(fit.with_parameters(values), active=active)
