"""The kinds of operator that the verdict was developed on. Each draws its own sizes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

import sparta_gpu as sg

from .. import problems


class Setup(NamedTuple):
    A: Any  # as it is passed to `solve`
    apply: Callable  # the true map from one signal to its field
    shape: tuple[int, ...]
    signal: str
    k: int
    offset: Any = None
    twinned: Callable = lambda x: False  # whether x has other answers, so that none is right


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def phases(rng, shape):
    return np.exp(2j * np.pi * rng.random(shape))


def matrix(A, k, signal=None, **more):
    signal = signal or ("complex" if np.iscomplexobj(A) else "real")
    return Setup(A, lambda x: A @ x, A.shape[1:], signal, k, **more)


def functions(forward, adjoint, shape, signal, k, **more):
    return Setup(
        sg.as_operator((forward, adjoint), in_shape=shape), forward, shape, signal, k, **more
    )


def random_matrix(name, rng):
    m, n = pick(rng, 60, 100, 150, 250, 500, 1000), pick(rng, 64, 256, 256, 1000)
    return matrix(problems.MATRICES[name](rng, m, n), pick(rng, 3, 5, 10, 10, 20, 40))


def fibre(rng):
    return matrix(
        problems.MATRICES["fibre"](rng, pick(rng, 200, 400, 800), 110), pick(rng, 3, 5, 10)
    )


def sparse_matrix(rng):
    entries = 1.0 * (rng.random((pick(rng, 300, 600), 256)) < pick(rng, 0.03, 0.1))
    signal = pick(rng, "nonnegative", "real")
    entries *= 1 if signal == "nonnegative" else rng.standard_normal(entries.shape)
    return matrix(scipy.sparse.csr_array(entries), pick(rng, 5, 10, 20), signal)


def stft(rng):
    n, width, hop = pick(rng, (256, 64, 16), (128, 32, 8), (128, 32, 4))
    window = np.r_[np.hanning(width + 2)[1:-1], np.zeros(n - width)]
    waves = np.exp(-2j * np.pi * np.outer(np.arange(width), np.arange(n)) / width)
    A = np.vstack([waves * np.roll(window, start) for start in range(0, n, hop)])
    A = pick(rng, A, rng.permutation(A))
    return matrix(A, n // pick(rng, 4, 8, 12), pick(rng, "complex", "real"))


def dictionary(rng):
    n = pick(rng, 128, 256)
    atoms = np.exp(2j * np.pi * np.outer(np.arange(64), np.arange(n)) / n)
    return matrix(
        problems.gaussian(rng, (pick(rng, 200, 400), 64), True) @ atoms, pick(rng, 2, 4, 6)
    )


def masked_dft(rng):
    count = pick(rng, 1, 2, 3)
    A = np.vstack([scipy.linalg.dft(128, "sqrtn") * phases(rng, 128) for _ in range(count)])
    return matrix(A, pick(rng, 4, 8, 16), twinned=lambda x: count == 1)


def signed_hadamards(rng):
    signs = rng.choice([-1.0, 1.0], (pick(rng, 2, 4), 1, 128))
    relative = (signs * signs[0])[:, 0]

    def twinned(x):
        """Whether the signs recur on the support under some shift by exclusive or."""
        places = np.flatnonzero(x)
        ratios = relative[:, places ^ np.arange(1, 128)[:, None]] * relative[:, None, places]
        return (ratios == ratios[..., :1]).all(axis=(0, 2)).any()

    A = np.vstack(scipy.linalg.hadamard(128) * signs)
    return matrix(A, pick(rng, 4, 8, 16), twinned=twinned)


def equal_columns(rng):
    A = problems.gaussian(rng, (200, 256), pick(rng, False, True))
    pairs = rng.choice(256, (2, 20), replace=False)
    A[:, pairs[0]] = A[:, pairs[1]]
    return matrix(A, pick(rng, 4, 8), twinned=lambda x: x[pairs].any())


def near_field_array(rng):
    """Power meters scattered in front of a line of sources, two wavelengths apart."""
    sensors = rng.uniform((-150, 20), (150, 300), (pick(rng, 150, 300, 600), 2))
    ranges = np.hypot(sensors[:, :1] - 2.0 * np.arange(-50, 50), sensors[:, 1:])
    return matrix(np.exp(2j * np.pi * ranges) / ranges, pick(rng, 3, 6, 12))


def _masks(rng, side):
    signal, fewest = pick(rng, ("nonnegative", 1), ("real", 2), ("complex", 3))
    return problems.quarter_masks(rng, fewest + pick(rng, 0, 1), (side, side)), signal


def coded_diffraction(rng, k=None, error=0.0):
    masks, signal = _masks(rng, 32)
    A = sg.CodedDiffraction(masks * np.exp(1j * error * rng.standard_normal(masks.shape)))
    return Setup(A, sg.CodedDiffraction(masks).forward, (32, 32), signal, k or pick(rng, 30, 60))


def bright_points(rng):
    return coded_diffraction(rng, pick(rng, 2, 4, 8, 12))


def masks_as_functions(rng):
    """The patterns are also bright and dark by design."""
    masks, signal = _masks(rng, 32)
    masks = masks * 3 ** rng.uniform(-1, 1, (len(masks), 1, 1))
    return functions(
        lambda x: np.fft.fft2(masks * x, norm="ortho"),
        lambda u: np.sum(masks.conj() * np.fft.ifft2(u, norm="ortho"), axis=0),
        (32, 32),
        signal,
        pick(rng, 4, 12, 30, 60),
    )


def fourier_ptychography(rng):
    """A 16² object seen through a pupil that is moved over its spectrum."""
    frequencies = np.fft.fftfreq(16, 1 / 16)
    pupil = np.hypot(*np.meshgrid(frequencies, frequencies)) < pick(rng, 4.2, 5.5)
    pupils = np.array([np.roll(pupil, (i, j), (0, 1)) for i in (-5, 0, 5) for j in (-5, 0, 5)])
    return functions(
        lambda x: np.fft.ifft2(pupils * np.fft.fft2(x)),
        lambda u: np.fft.ifft2(np.sum(pupils * np.fft.fft2(u), axis=0)),
        (16, 16),
        pick(rng, "complex", "nonnegative"),
        pick(rng, 15, 50),
    )


def hologram(rng):
    H = sg.Propagation((32, 32), wavelength=0.5, pixel=1, distance=rng.uniform(20, 60, 2))
    return Setup(
        H, H.forward, (32, 32), pick(rng, "complex", "real"), pick(rng, 10, 40), offset=2.0
    )


RANDOM = ("real", "complex", "±1", "0/1", "unit phases", "correlated columns", "row gains")
KINDS = {
    **{name: partial(random_matrix, name) for name in RANDOM},
    "measured fibre": fibre,
    "sparse matrix": sparse_matrix,
    "short-time Fourier": stft,
    "coherent dictionary": dictionary,
    "masked DFT matrices": masked_dft,
    "signed Hadamards": signed_hadamards,
    "equal columns": equal_columns,
    "near-field array": near_field_array,
    "coded diffraction": coded_diffraction,
    "inexact masks": partial(coded_diffraction, error=0.05),
    "bright points behind masks": bright_points,
    "masks as functions": masks_as_functions,
    "Fourier ptychography as functions": fourier_ptychography,
    "propagation with a reference wave": hologram,
}
