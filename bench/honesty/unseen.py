"""Kinds of operator that the verdict was not developed on.

They were written after it was finished. One that leads to a change in the verdict moves to
`kinds.py`, and a new one takes its place.
"""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.sparse.linalg

import sparta_gpu as sg

from ..problems import gaussian
from .kinds import Setup, functions, matrix, phases, pick


def random_convolution(rng):
    n, is_complex = 256, pick(rng, False, True)
    A = scipy.linalg.toeplitz(gaussian(rng, 3 * n, is_complex), gaussian(rng, n, is_complex))
    return matrix(
        A[rng.choice(3 * n, pick(rng, 150, 300, 700), replace=False)], pick(rng, 4, 8, 20)
    )


def banded(rng):
    """Given as SciPy's LinearOperator."""
    (m, n), width = (600, 128), pick(rng, 16, 40)
    near = (np.arange(n) - np.arange(m)[:, None] * n // m) % n < width
    A = gaussian(rng, (m, n), pick(rng, False, True)) * near
    return matrix(A, pick(rng, 10, 30))._replace(A=scipy.sparse.linalg.aslinearoperator(A))


def decaying_spectrum(rng):
    m, n, is_complex = pick(rng, 200, 500), 128, pick(rng, False, True)
    left, right = (np.linalg.qr(gaussian(rng, (size, n), is_complex))[0] for size in (m, n))
    return matrix(left * np.geomspace(1, pick(rng, 0.1, 0.01), n) @ right, pick(rng, 3, 6, 12))


def heavy_tails(rng):
    A = rng.standard_t(pick(rng, 2.5, 4), (pick(rng, 200, 400, 800), 256))
    return matrix(A, pick(rng, 3, 8, 16))


def scattering(rng):
    """Two thin diffusers some way apart, seen by a part of a camera."""
    chirp = np.exp(1j * pick(rng, 0.002, 0.02) * np.fft.fftfreq(512, 1 / 512) ** 2)
    A = np.fft.ifft(chirp[:, None] * np.fft.fft(np.diag(phases(rng, 512))[:, ::4], axis=0), axis=0)
    A = np.fft.fft(phases(rng, (512, 1)) * A, axis=0)
    return matrix(A[: pick(rng, 150, 300, 512)], pick(rng, 3, 8, 16))


def signed_cosines(rng):
    """Rows of several DCTs, each after random signs."""
    signs = rng.choice([-1.0, 1.0], (pick(rng, 2, 4), 256))
    kept = rng.random(signs.shape) < pick(rng, 0.5, 1)

    def adjoint(u):
        whole = np.zeros(signs.shape, u.dtype)
        whole[kept] = u
        return np.sum(signs * scipy.fft.idct(whole, norm="ortho"), axis=0)

    def forward(x):
        return scipy.fft.dct(signs * x, norm="ortho")[kept]

    return functions(forward, adjoint, (256,), pick(rng, "real", "nonnegative"), pick(rng, 5, 15))


def separable(rng):
    """One matrix mixes the rows of an image, and another its columns."""
    left, right = gaussian(rng, (2, pick(rng, 20, 32), 16), True)
    return functions(
        lambda x: left @ x @ right.T,
        lambda u: left.conj().T @ u @ right.conj(),
        (16, 16),
        pick(rng, "complex", "real"),
        pick(rng, 4, 10, 25),
    )


def filter_bank(rng):
    """The envelopes of a periodic signal in overlapping bands."""
    n, count = 128, pick(rng, 8, 16)
    gaps = (np.arange(n) - np.arange(count)[:, None] * n / count + n / 2) % n - n / 2
    bands = np.exp(-0.5 * (gaps / pick(rng, 6, 12)) ** 2)
    return functions(
        lambda x: np.fft.ifft(bands * np.fft.fft(x)),
        lambda u: np.fft.ifft(np.sum(bands * np.fft.fft(u), axis=0)),
        (n,),
        pick(rng, "complex", "real", "nonnegative"),
        pick(rng, 12, 30),
    )


def ptychography(rng):
    """A speckled probe is scanned over the object."""
    gaps = np.fft.fftfreq(16, 1 / 16)
    probe = phases(rng, (16, 16)) * np.exp(-(gaps[:, None] ** 2 + gaps**2) / pick(rng, 25, 50))
    places = np.linspace(0, 16, pick(rng, 2, 3), endpoint=False).astype(int)
    A = sg.CodedDiffraction(
        np.array([np.roll(probe, (i, j), (0, 1)) for i in places for j in places])
    )
    return Setup(A, A.forward, (16, 16), pick(rng, "complex", "nonnegative"), pick(rng, 15, 50))


def binary_masks(rng):
    masks = 1.0 * (rng.random((pick(rng, 3, 5), 16, 16)) < 0.5)
    masks[0] = 1
    A = sg.CodedDiffraction(masks, oversample=pick(rng, 1, 2))
    return Setup(A, A.forward, (16, 16), pick(rng, "nonnegative", "real"), pick(rng, 12, 30))


def defocus(rng):
    """Frames at several distances, with no reference wave."""
    distances = rng.uniform(5, 60, pick(rng, 3, 5))
    H = sg.Propagation((24, 24), wavelength=0.5, pixel=1, distance=distances)
    return Setup(H, H.forward, (24, 24), pick(rng, "complex", "nonnegative"), pick(rng, 10, 40))


def heterodyne(rng):
    """A random matrix whose field is mixed with a known one, weak or strong."""
    A = gaussian(rng, (pick(rng, 80, 150, 400), 256), True)
    return matrix(A, pick(rng, 4, 10, 20), offset=pick(rng, 0.5, 3.0, 10.0))


KINDS = {
    "random convolution": random_convolution,
    "banded, as an operator": banded,
    "decaying spectrum": decaying_spectrum,
    "heavy tails": heavy_tails,
    "two diffusers": scattering,
    "signed cosines as functions": signed_cosines,
    "separable, as functions": separable,
    "filter bank as functions": filter_bank,
    "ptychography": ptychography,
    "binary masks": binary_masks,
    "defocus with no reference": defocus,
    "heterodyne": heterodyne,
}
