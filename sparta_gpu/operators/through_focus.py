"""The images of a point at several distances from focus."""

import math

import numpy as np

from ..arrays.backend import Array, Backend
from .protocol import Operator


class ThroughFocus(Operator):
    """field[j] = ifft2(pupil · exp(2πi · defocus[j] · axial frequency)) / √planes.

    The pupil has zero frequency in the middle, and the field has the optical axis at [0, 0]. The
    adjoint is the left inverse.

    Parameters
    ----------
    shape : the pupil's, and a plane's
    defocus : (planes,)
    pixel : (2,), in the same unit
    wavenumber : the refractive index over the wavelength
    """

    dtype = np.dtype(np.complex64)
    _verified = True

    def __init__(
        self, shape: tuple[int, ...], defocus: np.ndarray, pixel: np.ndarray, wavenumber: float
    ) -> None:
        self.in_shape, self.out_shape = tuple(shape), (len(defocus), *shape)
        self.defocus, self.pixel, self.wavenumber = defocus, pixel, wavenumber

    def _turns(self, backend: Backend) -> Array:
        def make() -> Array:
            down, across = map(np.fft.fftfreq, self.in_shape, self.pixel)
            lag = axial_lag(np.hypot(down[:, None], across), self.wavenumber)
            turns = np.exp(2j * np.pi * self.defocus[:, None, None] * lag)
            return backend.array(turns / math.sqrt(len(turns)), self.dtype)

        return self._remember((backend, "turns"), make)

    def forward(self, x: Array) -> Array:
        backend, rows, batch = self._rows(x, self.in_shape)
        pupils = backend.xp.reshape(backend.array(rows, self.dtype), (*batch, 1, *self.in_shape))
        waves = backend.xp.fft.ifftshift(pupils, axes=(-2, -1)) * self._turns(backend)
        return backend.transforms.fft(waves, 2, inverse=True, overwrite=True)

    def adjoint(self, y: Array) -> Array:
        backend, rows, batch = self._rows(y, self.out_shape)
        xp, fields = backend.xp, backend.array(rows, self.dtype)
        waves = backend.transforms.fft(xp.reshape(fields, (*batch, *self.out_shape)), 2)
        return xp.fft.fftshift(
            xp.sum(waves * xp.conj(self._turns(backend)), axis=-3), axes=(-2, -1)
        )


def axial_lag(frequency: np.ndarray, wavenumber: float) -> np.ndarray:
    """A plane wave's frequency along the axis, less that of the axial wave."""
    return np.asarray(np.sqrt(np.maximum(wavenumber**2 - frequency**2, 0)) - wavenumber)
