"""Choosing by prediction, on a compact part of the scan: the start, the prior and the modes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ... import tuning
from ...arrays.backend import to_host
from ...problem.priors.chosen import FixedVariation
from ...solvers.loop import Observer, Run
from ...verdict.hidden_zones import Prediction
from .reconstruction import Data, Reconstruction
from .starts import Round

Trial = tuple[Reconstruction, Prediction]
TRIAL_RATE = tuning.Minibatch.rates[1]  # at the full rate, the noise of the steps hides small gains


class Trials:
    """Their passes do not count as iterations. `observer` only hears that one was taken."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def advance(
        self, one: Reconstruction, passes: int, rate: float = 1, gain: float = -1
    ) -> Reconstruction:
        """So many passes, times the effort; or fewer, once they gain less than `gain`."""
        effort = one.data.effort
        return one.descend(self._run(), rate, round(passes * effort), gain / effort)[0]

    def _run(self) -> Run:
        return Run(1, None, self._observer)

    def _advance(
        self, one: Reconstruction, passes: int, rate: float = 1, gain: float = -1
    ) -> Trial:
        one = self.advance(one, passes, rate, gain)
        return one, one.predict_hidden()

    def choose_start(self, data: Data, rounds: Iterable[Round], fits_probe: bool) -> Reconstruction:
        """Each round's starts take a few passes, and the better ones a few more."""
        (first, second), gain, finalists = tuning.Scans.start_passes, tuning.Scans.start_gain, []
        for starts, good_enough in rounds:
            begun = (
                Reconstruction.begin(data, one.geometry, one.mapping, one.probes) for one in starts
            )
            trials = [self._advance(one.with_steps(fits_probe=fits_probe), first) for one in begun]
            errors = [prediction.loss for _, prediction in trials]
            kept = sorted(np.argsort(errors)[: tuning.Scans.finalists])
            freed = (trials[i][0].with_steps(fits_frames=True).restarted() for i in kept)
            finalists += [self._advance(one, second, gain=gain) for one in freed]
            finalists = [_preferred(finalists)]
            if finalists[0][1].unexplained < good_enough:
                break
        return finalists[0][0]

    def settle_positions(self, one: Reconstruction, is_whole: bool) -> Reconstruction:
        """Let the positions settle, with a distortion of the whole scan if that predicts better.

        A distortion that is fitted on a part moves the rest much further, so it must gain more.
        """
        limits = tuning.Scans
        ratio = limits.less_distorted if is_whole else limits.worthwhile
        one = self.advance(one, limits.settling_passes, gain=limits.start_gain)
        best = self._try(one := _with_even_exposure(one))
        for _ in range(limits.distortion_rounds):
            one = one.restarted()
            for _ in range(round(limits.trial_passes * one.data.effort)):
                one = one.undistorted().refocused().descend(self._run(), TRIAL_RATE, 1)[0]
            if not _is_better(trial := (one, one.predict_hidden()), best, ratio):
                break
            best = trial
        return best[0]

    def _best_of(self, one: Reconstruction, others: Iterator[Reconstruction]) -> Reconstruction:
        """Go from `one` to each of `others` in turn, for as long as that predicts better."""
        best = self._try(one)
        for other in others:
            if not _is_better(trial := self._try(other), best):
                break
            best = trial
        return best[0]

    def _try(self, one: Reconstruction) -> Trial:
        return self._advance(one.restarted(), tuning.Scans.trial_passes, TRIAL_RATE)

    def choose_whether_to_fit_probe(self, one: Reconstruction) -> Reconstruction:
        return self._best_of(one, iter([one.with_steps(fits_probe=True)]))

    def choose_background(self, one: Reconstruction) -> Reconstruction:
        """Without one, unless it is needed: it could stand in for a part of the beam."""
        without = one.with_state(background=0 * one.state.background)
        return self._best_of(without.with_steps(fits_background=False), iter([one]))

    def choose_weight(self, one: Reconstruction) -> Reconstruction:
        """Of total variation, in units of the noise that the held-out error implies."""
        (first, factor, count), error = tuning.Scans.weights, one.predict_hidden().error
        size = math.sqrt(error / one.steps.light)
        priors = (FixedVariation(first * factor**i, size=size) for i in range(count))
        return self._best_of(one, (replace(one, prior=prior) for prior in priors))

    def choose_modes(self, one: Reconstruction, count: int | None) -> Reconstruction:
        """`count` modes, or else as many as improve the prediction."""
        while one.scan.probes.shape[0] < (count or tuning.Scans.max_modes):
            more = self._try(one.with_probes(with_another_mode(to_host(one.scan.probes))))
            if count is None and not _is_better(more, same := self._try(one)):
                return same[0]
            one = more[0]
        return one


def _with_even_exposure(one: Reconstruction) -> Reconstruction:
    """With the exposures held as given, unless they differ between neighbours by enough to matter.

    Exposures that vary smoothly are hard to tell from an object that absorbs.
    """
    given, fitted = to_host(one.steps.nominal)[:, 2], np.log(to_host(one.scan.gains))
    near = to_host(one.steps.peers)
    flicker = np.var(fitted - given - (fitted - given)[near].mean(axis=1))
    if flicker > (1 - tuning.Scans.worthwhile) * one.predict_hidden().error:
        return one
    scan = one.scan._with_parameters(gains=one.data.backend.array(np.exp(given)))
    return one.with_steps(scan=scan, fits_gains=False)


def _is_better(trial: Trial, other: Trial, ratio: float = tuning.Scans.worthwhile) -> bool:
    return trial[1].beats(other[1], ratio)


def _preferred(trials: list[Trial]) -> Trial:
    """The first that the best one does not clearly beat."""
    best = min(trials, key=lambda trial: trial[1].loss)
    return next(one for one in trials if not _is_better(best, one, tuning.Prediction.clearly))


def with_another_mode(probes: np.ndarray) -> np.ndarray:
    """A beam that is not wholly coherent jitters in angle, so its further modes are about the first
    times a polynomial. The new one is the lowest of those that the others do not span."""
    modes, light = probes.reshape(len(probes), -1), np.abs(probes[0]) ** 2
    places = np.indices(light.shape, float)
    down, across = places - np.sum(places * light, axis=(1, 2), keepdims=True) / light.sum()
    span, share = np.linalg.qr(modes.T)[0], tuning.Scans.mode_share
    powers = [(i, order - i) for order in range(1, len(probes) + 2) for i in range(order + 1)]
    seeds = ((probes[0] * down**i * across**j).ravel() for i, j in powers)
    rests = (seed - span @ (seed @ span.conj()) for seed in (s / np.linalg.norm(s) for s in seeds))
    new = next(rest for rest in rests if np.linalg.norm(rest) ** 2 > 0.5)
    new = new * math.sqrt(share) * np.linalg.norm(modes) / np.linalg.norm(new)
    return np.concatenate([math.sqrt(1 - share) * probes, new.reshape(1, *light.shape)])
