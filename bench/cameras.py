"""Real cameras, sequences and advice: `python -m bench.cameras`.

Unless stated: complex Gaussian, n = 256, m = 400, k = 10 and not given, intensities.
"""

import numpy as np
import scipy.optimize
from scipy import ndimage

import sparta_gpu as sg

from . import harness, problems
from .harness import SOLVED


def solve(A, y, device="cpu", signal=None, **camera):
    settings = {"measured": "intensity", "signal": signal, "device": device}
    return harness.quietly(A, y, detector=sg.Detector(**camera), **settings)


def solved(result, x):
    return result.success and sg.relative_error(result.x, x) < SOLVED


def matrix(seed, m=400):
    A, x, psi = problems.dense_problem(seed, m, 256, 10, "complex")
    return np.random.default_rng([seed, 1]), A, x, psi**2


def stars(seed, side=64, patterns=2):
    rng = np.random.default_rng(seed)
    x = (0.2 + rng.random((side, side))) * (rng.random((side, side)) < 0.03)
    A = sg.CodedDiffraction(problems.quarter_masks(rng, patterns, x.shape))
    return rng, A, x, np.abs(A @ x) ** 2


def dark(seed, device="cpu"):
    rng, A, x, y = matrix(seed)
    return solved(solve(A, y + rng.uniform(0.2, 2) * y.mean(), device, dark="fit"), x)


def blur(seed, device="cpu"):
    rng, A, x, y = stars(seed)
    y = ndimage.gaussian_filter(y, (0, *[rng.uniform(0.4, 1)] * 2), mode="wrap")
    return sg.relative_error(solve(A, y, device, blur="fit").x, x) < 1e-3


def exposure(seed, device="cpu"):
    rng, A, x, y = stars(seed, patterns=3)
    gains = rng.uniform(0.5, 1.5, (3, 1, 1))
    result = solve(A, gains * y, device, "nonnegative", exposure="fit")
    return solved(result, np.sqrt(gains.mean()) * x)


def clipped(seed, device="cpu"):
    _, A, x, y = matrix(seed)
    level = np.quantile(y, 0.6)
    return solved(solve(A, np.minimum(y, level), device, saturation=level), x)


def clipped_image(seed, device="cpu"):
    _, A, x, y = stars(seed, patterns=1)
    level = np.quantile(y, 0.6)
    return solved(solve(A, np.minimum(y, level), device, "nonnegative", saturation=level), x)


def likeliest(columns, counts, start):
    """The maximum of Poisson's likelihood, by L-BFGS from the truth."""

    def loss(parts):
        field = columns @ parts.view(complex)
        mean = np.abs(field) ** 2 + 1e-12
        gradient = 2 * columns.conj().T @ (field * (1 - counts / mean))
        return np.sum(mean - counts * np.log(mean)), gradient.view(float)

    return scipy.optimize.minimize(loss, start.view(float), jac=True, method="L-BFGS-B").x.view(
        complex
    )


def one_photon(seed, device="cpu"):
    """The error over that of the likelihood on the true support."""
    rng, A, _, _ = matrix(seed, 2000)
    x = np.sign(problems.sparse_signal(rng, 256, 8, "complex")) / np.sqrt(8)
    counts, support = rng.poisson(np.abs(A @ x) ** 2), x != 0
    result = solve(A, counts, device, photons=True)
    told = sg.relative_error(likeliest(A[:, support], counts, x[support]), x[support])
    return sg.relative_error(result.x, x) / told if result.success else np.inf


def everything(seed, device="cpu", side=256):
    """The error over that of the solver told the dark levels and the exposures."""
    rng, A, x, y = stars(seed, side)
    gains, darks = rng.uniform(0.5, 1.5, (2, 1, 1)), rng.uniform(10, 60, (2, 1, 1))
    gains, x = gains / gains.mean(), x * np.sqrt(100 / y.mean())
    counts = rng.poisson(gains * y * (100 / y.mean()) + darks)
    camera = {"saturation": np.quantile(counts, 0.9), "photons": True}
    counts = np.minimum(counts, camera["saturation"])
    ours, told = (
        solve(A, counts, device, "nonnegative", **camera, dark=level, exposure=gain)
        for level, gain in (("fit", "fit"), (darks, gains))
    )
    return sg.relative_error(ours.x, x) / sg.relative_error(told.x, x) if ours.success else np.inf


def drifting(seed, frames=40):
    rng, A, x, _ = matrix(seed, 80)
    X = x + (x != 0) * np.cumsum(0.1 * problems.gaussian(rng, (frames, 256), True), axis=0)
    return A, X, np.abs(X @ A.T) ** 2


def sequence(seed, device="cpu"):
    """The share of frames recovered. If any is, one was recovered alone."""
    A, X, Y = drifting(seed)
    result = harness.quietly(A, Y, measured="intensity", sequence=True, device=device)
    return np.mean(result.success & (sg.relative_error(result.x, X, ndim=1) < SOLVED))


# What the first advice should name; None if no correction fits.
MISTAKES = {
    "squared": 'measured="intensity"',
    "rooted": 'measured="amplitude"',
    "dark": 'dark="fit"',
    "exposure": 'exposure="fit"',
    "clipped": "saturation=",
    "centred": "centered=True",
    "blurred": 'blur="fit"',
    "shuffled": None,
    "too noisy": None,
}


def advice(seed, device="cpu", restarts=8):
    """On a matrix or an image, clean or at 1,000 photons: "right", "wrong" or "none"."""
    mistake = list(MISTAKES)[seed % len(MISTAKES)]
    image = mistake in ("exposure", "centred", "blurred") or seed % 4 >= 2
    rng, A, x, y = stars(seed) if image else matrix(seed)
    y = problems.with_photon_noise(rng, np.sqrt(y), 1000) if seed % 2 else y
    y = {
        "rooted": lambda: np.sqrt(y),
        "dark": lambda: y + rng.uniform(0.2, 2) * y.mean(),
        "exposure": lambda: y * (1 + rng.uniform(0.2, 0.5) * np.array([[[1]], [[-1]]])),
        "clipped": lambda: np.minimum(y, np.quantile(y, rng.uniform(0.6, 0.9))),
        "centred": lambda: np.fft.fftshift(y, (1, 2)),
        "blurred": lambda: ndimage.gaussian_filter(y, (0, *[rng.uniform(0.4, 1)] * 2), mode="wrap"),
        "shuffled": lambda: rng.permuted(y, axis=-1),
        "too noisy": lambda: y + y.mean() * rng.standard_normal(y.shape),
    }.get(mistake, lambda: y)()
    measured = "amplitude" if mistake == "squared" else "intensity"
    signal = "nonnegative" if image else None
    settings = {"measured": measured, "signal": signal, "method": sg.Auto(restarts=restarts)}
    result = harness.quietly(A, y, device=device, **settings)
    message = result.message
    given = [text for text in ("measured=", "Detector(", "centered=") if text in message]
    if MISTAKES[mistake] is None or solved(result, x):  # then no advice is the right one
        return mistake, "wrong" if given else "right"
    return mistake, "right" if MISTAKES[mistake] in message else "wrong" if given else "none"


def share(outcomes):
    return f"{np.mean(outcomes):.0%} to 1e-5"


def nearly(outcomes):
    return f"{np.mean(outcomes):.0%} to 1e-3"


def ratios(outcomes):
    median, most = np.quantile(outcomes, [0.5, 0.9], method="higher")
    return f"{median:.2f}× in the median, at most {most:.2f}× in 90%"


def whole_runs(outcomes):
    some = np.count_nonzero(outcomes)
    return f"all frames in {outcomes.count(1)} of the {some} runs in which any was recovered"


def advised(outcomes):
    mendable = [said for mistake, said in outcomes if MISTAKES[mistake]]
    wrong = np.mean([said == "wrong" for _, said in outcomes])
    right = mendable.count("right") / len(mendable)
    return f"right for {right:.0%} of those that have a correction; wrong in {wrong:.1%} of all"


ROWS = (
    ("dark level of 20% to 200% of the mean", dark, share, 1),
    ("three exposures that differ by up to ±50%, 64²", exposure, share, 1),
    ("a blur of 0.4 to 1 pixel, two patterns of 64²", blur, nearly, 1),
    ("the brightest 40% clipped", clipped, share, 1),
    ("the same, one pattern of a 64² image", clipped_image, share, 1),
    ("one photon per reading, m = 2,000, eight equal entries", one_photon, ratios, 1),
    ("all four on a 256² star field, over the solver told them", everything, ratios, 0.2),
    ("40 frames, m = 80, entries drifting by 0.1", sequence, whole_runs, 0.4),
    ("advice on nine kinds of mistake, after 8 restarts", advice, advised, 3.6),
)


def main():
    arguments = harness.options(__doc__, trials=50).parse_args()
    harness.heading("case", "trials", "result")
    with harness.trial_pool(arguments.device) as pool:
        for name, trial, summary, portion in ROWS:
            if arguments.only in trial.__name__:
                seeds = arguments.seed + np.arange(max(1, round(portion * arguments.trials)))
                outcomes = pool.starmap(trial, [(int(s), arguments.device) for s in seeds], 1)
                harness.row(name, len(seeds), summary(outcomes))


if __name__ == "__main__":
    main()
