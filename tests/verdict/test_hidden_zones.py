import numpy as np
import pytest
from scipy import ndimage

from sparta_gpu.arrays.backend import HOST
from sparta_gpu.problem.frame_set import FrameSet
from sparta_gpu.verdict.hidden_zones import HiddenZones

COUNT, SIDE = 200, 48


def judged(photons, contrast, predicted_share, spread=False):
    """Frames with a smooth pattern of this contrast, of which a share of the power is predicted."""
    rng = np.random.default_rng(0)
    known, missed = ndimage.gaussian_filter(rng.normal(size=(2, COUNT, SIDE, SIDE)), 5, axes=(2, 3))
    known, missed = (contrast * part / part.std() for part in (known, missed))
    guess = photons * (1 + predicted_share**0.5 * known)
    counts = rng.poisson(np.maximum(guess + photons * (1 - predicted_share) ** 0.5 * missed, 0))
    counts = (counts + np.roll(counts, 1, 1)) / 2 if spread else counts
    psi, zones = np.sqrt(counts).reshape(COUNT, -1), np.arange(SIDE**2) * 2 // SIDE**2
    frames = FrameSet(
        HOST, psi.__getitem__, np.arange(COUNT), SIDE**2, 9, zones, np.arange(COUNT) % 2
    )
    predicted = [(np.arange(COUNT), np.maximum(guess, 0).reshape(COUNT, -1))]
    return HiddenZones(frames, counts.mean(axis=0), float(photons < 15)).compare(predicted)


@pytest.mark.parametrize("photons", [5, 1000])
@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_the_unexplained_share_does_not_depend_on_the_noise(photons, share):
    prediction = judged(photons, 0.2, share)
    assert prediction.has_contrast and prediction.unexplained == pytest.approx(1 - share, abs=0.2)


def test_noise_that_a_detector_spreads_is_not_taken_for_missed_contrast():
    assert judged(5, 0.1, 1.0, spread=True).unexplained < 0.15
    assert judged(5, 0.1, 0.3, spread=True).unexplained > 0.4


def test_noise_alone_has_no_contrast():
    assert not judged(5, 0.0, 1.0).has_contrast


def test_in_dim_light_a_small_share_of_the_loss_can_decide():
    right = judged(3, 0.1, 1.0)
    plain = right._replace(own=right.plain)
    assert right.loss > 0.9 * plain.loss and right.beats(plain, 0.85)
    assert not plain.beats(right, 0.85) and not right.beats(right, 0.98)


def scores(counts, predict):
    """Of the hidden half of each frame and of the shown one. `predict` sees only the latter."""
    zones, hidden = np.arange(SIDE**2) * 2 // SIDE**2, np.arange(COUNT) % 2
    psi, members = np.sqrt(counts).reshape(COUNT, -1), np.arange(COUNT)
    frames = FrameSet(HOST, psi.__getitem__, members, SIDE**2, 9, zones, hidden)
    guess = predict(~frames.is_hidden(members).reshape(counts.shape)).reshape(COUNT, -1)
    return [
        HiddenZones(frames, counts.mean(axis=0), 0, shown=shown).compare([(members, guess)])
        for shown in (False, True)
    ]


def test_the_noise_of_an_estimate_is_told_from_a_wrong_model():
    """Both halves of a frame show one smooth pattern, which is estimated by Wiener's filter."""
    rng, f = np.random.default_rng(0), np.hypot(*np.meshgrid(*map(np.fft.fftfreq, (48, 24))))
    power = 3 * np.exp(-((f / 0.1) ** 2))

    def filtered(images, gain):
        return np.fft.ifft2(np.fft.fft2(images) * gain).real

    pattern = np.tile(filtered(rng.normal(size=(COUNT, 24, 48)), np.sqrt(power)), (1, 2, 1))
    counts = 1000 + 30 * (pattern + rng.normal(size=pattern.shape))

    def wiener(shown, blind=False):
        seen = (shown * (counts - 1000)).reshape(COUNT, 2, 24, 48).sum(axis=1)
        gain = power / (1 + power) * ~(blind & (f < 0.06))
        return 1000 + np.tile(filtered(seen, gain), (1, 2, 1))

    hidden, fit = scores(counts, wiener)
    assert hidden.unexplained > 0.35 and abs(hidden.beyond_noise(fit)) < 0.08
    hidden, fit = scores(counts, lambda shown: wiener(shown, blind=True))
    assert hidden.beyond_noise(fit) > 0.25


def test_an_error_that_all_frames_share_is_no_missed_contrast():
    rng = np.random.default_rng(0)
    light = 1000 + 300 * ndimage.gaussian_filter(rng.normal(size=(COUNT, SIDE, SIDE)), (0, 3, 3))
    assert scores(rng.poisson(light), lambda _: light + 30)[0].unexplained < 0.05
