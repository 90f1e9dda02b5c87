"""The plan of a pupil's fit.

1. `window.py` finds the point. Small blocks of its readings are hidden.
2. Zernike terms are fitted from a perfect lens and, while the errors show a pattern, from the
   pupils that relaxed reflections find. Only the terms that the readings call for are kept.
3. If a pattern is still left, the pupil is fitted point by point. That is kept if it predicts the
   hidden readings better.
4. The pupil's twin is tried, unless its images are plainly different.
5. Of a long stack, those steps use only a few planes. The fit is now carried over to all of them.
6. The hidden readings judge the fit, and are then let back in.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Backend
from ...runtime.request import Request
from ...solvers.loop import Run
from .fitting import Fit, Observer, allowed, descend, freed, polish
from .likelihood import Likelihood, Pattern
from .model import PHASE, PLANES, SPREAD, Estimate, PupilModel, spread_over
from .setup import Setup
from .starts import (
    nearest_terms,
    perfect_lens,
    reflected_pupil,
    twin_of,
    with_largest_terms,
    with_spread,
)
from .window import Window


class Solution(NamedTuple):
    fit: Fit
    hidden: Pattern  # in the errors of the hidden readings
    has_twin: bool  # which is another pupil, and fits about as well


def solve_window(
    backend: Backend,
    setup: Setup,
    window: Window,
    request: Request,
    observer: Observer,
    trials: Run,
) -> Solution:
    """`observer` hears the iterations of the descents, and `trials` those of the reflections."""
    shape, seen = window.light.shape[1:], np.flatnonzero(window.valid.any(axis=(1, 2)))
    order = seen[np.argsort(setup.defocus[seen], kind="stable")]
    planes = np.sort(spread_over(order, tuning.Pupils.planes[0]))
    model = PupilModel(backend, setup.select(planes), shape, _grid(setup, shape), rough=True)
    best = _search(model, window.select(planes), request, observer, trials)
    best, has_twin = _against_twin(best, request.k, observer)
    model = PupilModel(backend, setup, shape, best.model.grid)
    if len(planes) < len(setup.defocus) or model.fine > best.model.fine:
        best = _carried_over(best, model, Likelihood.of(backend, window, request.seed))
        best = (
            descend(best.relinearised(), observer)
            if best.is_free
            else polish(best, request.k, observer, False)
        )
    hidden = best.data.pattern(best.images, best.data.hidden)
    return Solution(descend(replace(best, data=best.data.revealed()), observer), hidden, has_twin)


def _against_twin(fit: Fit, k: int | None, observer: Observer) -> tuple[Fit, bool]:
    """The better of the two, and whether the readings fail to tell them apart."""
    limits, twin = tuning.Pupils, twin_of(fit)
    if fit.is_free or _distance(twin, fit) < limits.same or twin.pattern.share > limits.near:
        return fit, False
    if _distance(twin := polish(twin, k, observer, strict=False), fit) < limits.same:
        return fit, False
    best = _better(fit, twin)
    other = fit if best is twin else twin
    is_clear = best.loss_of(other) - best.loss_of(best) > limits.twin_lead
    if best.pattern.is_significant:  # then χ² counts the model's errors too
        is_clear &= best.pattern.share < limits.freer * other.pattern.share
    return (best, False) if is_clear else (fit, True)


def _carried_over(fit: Fit, model: PupilModel, data: Likelihood) -> Fit:
    """To a model of other planes. What differs between those is fitted afresh."""
    values, active = np.zeros(model.count), allowed(model)[1]
    for part in (slice(PLANES.start), slice(SPREAD, None)):
        values[part], active[part] = fit.estimate.parameters[part], fit.active[part]
    active[PLANES] |= allowed(model)[0][PLANES] & fit.is_free
    detail = fit.estimate.detail if fit.is_free else model.aperture
    return Fit(model, data, Estimate(values, detail), active)


def _search(
    model: PupilModel, window: Window, request: Request, observer: Observer, trials: Run
) -> Fit:
    limits, k, data = tuning.Pupils, request.k, Likelihood.of(model.backend, window, request.seed)
    first = perfect_lens(model, data, window)
    best = descend(first.relinearised(), observer, limits.first_steps)
    if best.pattern.share < limits.near:
        best = polish(best, k, observer)
    pupils: list[np.ndarray] = []
    for attempt in range(limits.starts):
        if (
            _is_explained(best)
            or (attempt > 1 and best.pattern.share < limits.promising)
            or observer.run.cut_short
        ):
            break
        # The second attempt goes on from the best fit, to mend a part of the pupil.
        base, seed = (
            best if attempt == 1 else first,
            request.seed + attempt if attempt > 1 else None,
        )
        pupils.append(reflected_pupil(base, request, trials, seed))
        if _distance(start := nearest_terms(base, pupils[-1]), best) < limits.same:
            break
        best = _better(best, polish(start, k, observer))
    for count in limits.sparser:
        if not _is_explained(best) and best.active[PHASE].sum() > 2 * count:
            sparse = descend(with_largest_terms(best, count), observer)
            if _distance(sparse, best) > limits.same:
                best = _better(best, polish(sparse, k, observer))
    if not _is_explained(best) and model.window == tuple(side.stop for side in window.box):
        best = _better(best, _periodic(best, first, k, observer))
    if not _is_explained(best) and best.pattern.share < limits.near:
        best = _better(best, polish(with_spread(best), k, observer, strict=False))
    if not _is_explained(best) and k is None and len(np.unique(model.setup.defocus)) > 1:
        best = _free_if_better(best, first, pupils, observer)
    return best


def _grid(setup: Setup, window: tuple[int, ...]) -> tuple[int, ...]:
    """Wide enough for the light that leaves the window, and to sample the pupil finely."""
    from scipy.fft import next_fast_len

    (wide, narrow), radius = tuning.Pupils.grids, tuning.Pupils.min_radius
    factor = wide if len(setup.defocus) <= tuning.Pupils.few_planes else narrow
    sides = np.maximum(np.multiply(window, factor), radius / setup.lens.cutoff)
    return tuple(next_fast_len(math.ceil(side)) for side in sides)


def _distance(one: Fit, other: Fit) -> float:
    """Between their aberrations, in waves RMS."""
    return float(np.linalg.norm((one.estimate.parameters - other.estimate.parameters)[PHASE]))


def _is_explained(fit: Fit) -> bool:
    return not fit.pattern.is_significant or fit.pattern.share < tuning.Pupils.negligible


def _better(one: Fit, other: Fit) -> Fit:
    """Each active parameter must pay its way."""
    cost = tuning.Pupils.significant
    judge = min(one, other, key=lambda fit: fit.data.gain)
    return min(one, other, key=lambda fit: judge.loss_of(fit) + cost * fit.active.sum())


def _periodic(fit: Fit, first: Fit, k: int | None, observer: Observer) -> Fit:
    """As frames are simulated: light that leaves them at one edge comes back at the other."""
    old = fit.model
    model = PupilModel(old.backend, old.setup, old.window, old.window, rough=True)
    other, fresh = (
        replace(one, model=model, estimate=one.estimate._replace(detail=model.aperture))
        for one in (fit, first)
    )
    if fit.loss_of(other) < fit.loss_of(fit):
        return polish(other, k, observer)
    # In a small frame, so much light comes back that the fit has bent itself to it.
    fresh = descend(fresh.relinearised(), observer, tuning.Pupils.first_steps)
    return polish(fresh, k, observer) if fit.loss_of(fresh) < fit.loss_of(fit) else fit


def _free_if_better(best: Fit, first: Fit, pupils: list[np.ndarray], observer: Observer) -> Fit:
    """A phase mask, a segmented mirror or dust is beyond any sum of a few polynomials."""
    starts = [freed(best)]
    if best.pattern.share > tuning.Pupils.promising and pupils:
        starts.append(
            freed(replace(first, data=best.data, normal=best.normal, active=best.active), pupils[0])
        )
    free = min((descend(one, observer) for one in starts), key=lambda one: best.loss_of(one, True))
    before, after = (best.data.pattern(one.images, best.data.hidden) for one in (best, free))
    gain = best.loss_of(best, hidden=True) - best.loss_of(free, hidden=True)
    is_better = gain > 0 and after.share < tuning.Pupils.freer * before.share
    return descend(free.relinearised(), observer) if is_better else best
