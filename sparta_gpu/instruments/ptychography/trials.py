"""Choosing by prediction, on a compact part of the scan: the start, the prior and the modes."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from ...problem.detector.response import FIT
from ...problem.priors.chosen import FixedVariation
from ...solvers.loop import Observer, Run
from ...verdict.hidden_zones import Prediction
from ..series.stages import ALWAYS
from .distortion import find_steps, take_step, with_mapping
from .reconstruction import Data, Reconstruction
from .starts import Round, Start

TRIAL_RATE = tuning.Minibatch.rates[1]  # at the full rate, the noise of the steps hides small gains


class Trial(NamedTuple):
    one: Reconstruction
    prediction: Prediction

    @classmethod
    def of(cls, one: Reconstruction) -> "Trial":
        return cls(one, one.predict_hidden())

    def beats(self, other: "Trial", ratio: float = tuning.Scans.worthwhile) -> bool:
        return self.prediction.beats(other.prediction, ratio)


class Trials:
    """Their passes do not count as iterations. `observer` only hears that one was taken."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def advance(
        self, one: Reconstruction, passes: float, rate: float = 1, gain: float = ALWAYS
    ) -> Reconstruction:
        """So many passes, times the effort; or fewer, once they gain less than `gain`."""
        effort, run = one.data.effort, Run(1, None, self._observer)
        return one.descend(run, rate, round(passes * effort), gain / effort)[0]

    def attempt(self, one: Reconstruction) -> Trial:
        """After the few passes that it takes to adapt to a change."""
        return Trial.of(self.advance(one.restarted(), tuning.Scans.trial_passes, TRIAL_RATE))

    def _unchanged(self, trial: Trial) -> Trial:
        """What a change must beat. While the fit still improves, it gets as many passes."""
        *_, before, latest = to_host(trial.one.state.losses)[0]
        is_settled = before - latest < tuning.Minibatch.min_gain / trial.one.data.effort * latest
        return trial if is_settled else self.attempt(trial.one)

    def _best_of(self, trial: Trial, changed: Iterable[Reconstruction]) -> Trial:
        """Go on to each of `changed` in turn, for as long as that predicts better."""
        best = self._unchanged(trial)
        for one in changed:
            if not (trial := self.attempt(one)).beats(best):
                break
            best = trial
        return best

    def choose_start(self, data: Data, rounds: Iterable[Round], fits_probe: bool) -> Reconstruction:
        """Each round's starts take a few passes, and the better ones a few more."""
        (first, second), gain = tuning.Scans.start_passes, tuning.Scans.start_gain
        finalists: list[Trial] = []
        for starts, good_enough in rounds:
            begun = (_begin(data, start).with_steps(fits_probe=fits_probe) for start in starts)
            trials = [Trial.of(self.advance(one, first)) for one in begun]
            for one, _ in _promising(trials):
                freed = one.with_steps(fits_frames=True).restarted()
                finalists.append(Trial.of(self.advance(freed, second, gain=gain)))
            best = min(finalists, key=lambda trial: trial.prediction.loss)
            finalists = [next(t for t in finalists if not best.beats(t, tuning.Prediction.clearly))]
            if finalists[0].prediction.unexplained < good_enough:
                break
        return finalists[0].one

    def settle_positions(self, one: Reconstruction, ratio: float) -> Trial:
        """Let the positions settle. A distortion of the whole scan is fitted if a first step on it
        leaves `ratio` of the error that a change of focus alone leaves."""
        limits = tuning.Scans
        one = _with_even_exposure(self.advance(one, limits.settling_passes, gain=limits.start_gain))
        plain = self.attempt(one)
        warping, refocusing = find_steps(start := plain.one)
        if refocusing is not None:
            plain = self.attempt(take_step(start, refocusing))
        if warping is None:
            return plain
        warped = self.attempt(take_step(start, warping))
        plain = self._unchanged(plain) if refocusing is None else plain
        return self.fit_distortion(warped) if warped.beats(plain, ratio) else plain

    def fit_distortion(self, trial: Trial) -> Trial:
        """Until the steps are negligible, or one predicts clearly worse."""
        for _ in range(tuning.Distortion.rounds):
            if (step := find_steps(trial.one)[0]) is None:
                break
            if trial.beats(moved := self.attempt(take_step(trial.one, step))):
                break
            trial = moved
        return trial

    def reconsider_distortion(self, trial: Trial, mapping: np.ndarray) -> Trial:
        """Go back to the first `mapping`, unless the distortion still pays once it is refitted."""
        if np.allclose(trial.one.mapping, mapping, atol=1e-4 * np.abs(mapping).max()):
            return trial
        trial = self.fit_distortion(trial)
        plain = self.attempt(with_mapping(trial.one, mapping))
        return trial if trial.beats(plain) else plain

    def choose_whether_to_fit_probe(self, trial: Trial) -> Trial:
        return self._best_of(trial, [trial.one.with_steps(fits_probe=True)])

    def choose_weight(self, trial: Trial) -> Trial:
        """Of total variation, in units of the noise that the held-out error implies."""
        (first, factor, count), (one, prediction) = tuning.Scans.weights, trial
        size = math.sqrt(prediction.error / one.steps.light)
        priors = (FixedVariation(first * factor**i, size=size) for i in range(count))
        return self._best_of(trial, (replace(one, prior=prior) for prior in priors))

    def choose_modes(self, trial: Trial, count: int | None) -> Trial:
        """`count` modes, or else as many as improve the prediction."""
        while len(probes := to_host(trial.one.scan.probes)) < (count or tuning.Scans.max_modes):
            more = self.attempt(trial.one.with_probes(with_another_mode(probes)))
            if count is None:
                same = self._unchanged(trial)
                if not more.beats(same, tuning.Scans.another_mode):
                    return same
            trial = more
        return trial

    def choose_background(self, trial: Trial) -> Trial:
        """None, unless it is needed: it could stand in for a part of the beam."""
        one = trial.one.with_state(background=0 * trial.one.state.background)
        without, trial = self.attempt(one.with_steps(fits_background=False)), self._unchanged(trial)
        return trial if trial.beats(without) else without


def _begin(data: Data, start: Start) -> Reconstruction:
    one = Reconstruction.begin(data, start.geometry, start.mapping, start.probes)
    return one.with_state(background=one.state.background + start.background)


def _promising(trials: list[Trial]) -> list[Trial]:
    """The best few, in their order, without any that is far behind."""
    losses = np.array([trial.prediction.loss for trial in trials])
    count, factor = tuning.Scans.finalists
    return [
        trials[i] for i in sorted(np.argsort(losses)[:count]) if losses[i] <= factor * losses.min()
    ]


def _with_even_exposure(one: Reconstruction) -> Reconstruction:
    """With the exposures held as given, unless they differ between neighbours by enough to matter.

    Exposures that vary smoothly are hard to tell from an object that absorbs.
    """
    given, camera = to_host(one.steps.nominal)[:, 2], one.data.request.detector
    errors = np.log(to_host(one.scan.gains)) - given
    flicker = np.var(errors - errors[to_host(one.steps.peers.frames)].mean(axis=1))
    if camera and camera.exposure == FIT:
        return one
    if flicker > (1 - tuning.Scans.worthwhile) * one.predict_hidden().error:
        return one
    scan = one.scan._with_parameters(gains=one.data.backend.array(np.exp(given)))
    return one.with_steps(scan=scan, fits_gains=False)


def with_another_mode(probes: np.ndarray) -> np.ndarray:
    """A beam that is not wholly coherent jitters in angle, so its further modes are about the first
    times a polynomial. The new one is the lowest of those that the others do not span."""
    modes, light = probes.reshape(len(probes), -1), np.abs(probes[0]) ** 2
    places = np.indices(light.shape, float)
    down, across = places - np.sum(places * light, axis=(1, 2), keepdims=True) / light.sum()
    span, share = np.linalg.qr(modes.T)[0], tuning.Scans.mode_share
    powers = [(i, order - i) for order in range(1, len(probes) + 2) for i in range(order + 1)]
    new = np.zeros(light.size)
    for i, j in powers:
        seed = (probes[0] * down**i * across**j).ravel()
        rest = (seed - span @ (seed @ span.conj())) / np.linalg.norm(seed)
        if np.linalg.norm(new := max(new, rest, key=np.linalg.norm)) ** 2 > 0.5:
            break
    new = new * math.sqrt(share) * np.linalg.norm(modes) / np.linalg.norm(new)
    return np.concatenate([math.sqrt(1 - share) * probes, new.reshape(1, *light.shape)])
