"""Keeping a pupil smooth, by fitting polynomials to its changes.

A free pupil would take up noise, and any pattern with the period of the lamps. The polynomials span
the same space as Zernike's of that order, but are separable, so no table of them is needed.
"""

from typing import Any, NamedTuple

import numpy as np

from ...arrays.backend import Array, Backend

FAINT = 1e-4  # the least amplitude within the aperture, which keeps the phase defined


class Polynomials(NamedTuple):
    weights: Array  # (height, width), of the fit
    down: Array  # (height, degree + 1)
    across: Array  # (width, degree + 1)
    whitening: Array  # ((degree + 1)², terms): from moments to orthonormal coefficients

    @classmethod
    def over(cls, backend: Backend, region: np.ndarray, degree: int) -> "Polynomials":
        """Up to this total degree, on the True points of a centred region."""
        down, across = (
            np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree)
            for size in region.shape
        )
        gram = np.einsum("ia,ic,ij,jb,jd->abcd", down, down, region, across, across, optimize=True)
        used = (np.add.outer(*[np.arange(degree + 1)] * 2) <= degree).ravel()
        sizes, vectors = np.linalg.eigh(gram.reshape(used.size, -1) * np.outer(used, used))
        kept = sizes > 1e-8 * sizes[-1]
        parts = region, down, across, vectors[:, kept] / np.sqrt(sizes[kept])
        return cls(*(backend.array(part, np.float32) for part in parts))

    def fit(self, xp: Any, image: Array) -> Array:
        """The nearest polynomial to a real image."""
        moments = self.down.T @ (self.weights * image) @ self.across
        terms = self.whitening @ (xp.reshape(moments, (1, -1)) @ self.whitening).T
        return self.down @ xp.reshape(terms, moments.shape) @ self.across.T


class SmoothPupil(NamedTuple):
    """The phase is a polynomial. So is the amplitude, except at the rim, where the edge lies."""

    phase: Polynomials
    amplitude: Polynomials

    @property
    def aperture(self) -> Array:
        """1 where the pupil may pass light, and else 0."""
        return self.phase.weights

    def nearest(self, xp: Any, pupil: Array, phase: Array) -> tuple[Array, Array]:
        """The smooth pupil and its unwrapped phase, from a free one and the phase that it had."""
        change = pupil * _phasor(xp, -phase)
        size, core = xp.abs(change), self.amplitude.weights
        turn = xp.atan2(xp.imag(change), xp.real(change)) * xp.minimum(size, 1.0)
        phase = self.aperture * (phase + self.phase.fit(xp, turn))
        rim = (self.aperture - core) * xp.real(pupil * _phasor(xp, -phase))
        size = xp.maximum(core * self.amplitude.fit(xp, size) + rim, FAINT * self.aperture)
        return size * _phasor(xp, phase), phase


def _phasor(xp: Any, phase: Array) -> Array:
    return xp.exp(1j * xp.astype(phase, xp.complex64))
