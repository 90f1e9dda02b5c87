"""Free-space propagation by the angular spectrum."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import checks
from ..arrays.backend import Array, Backend, numpy_dtype, to_host
from .protocol import Operator, at_precision
from .structure import Band, Structure


class Propagation(Operator):
    """The wave that an object of the given shape casts at one distance, or at several.

    Each spatial frequency f is multiplied by exp(2πi d (sqrt(1/λ² - |f|²) - 1/λ)), where λ is
    `wavelength / index`. The carrier phase is thus removed, and a plane reference wave is
    `offset=1`. Evanescent waves decay, and the field is periodic. All lengths share one unit.

    Parameters
    ----------
    shape : one or two sizes
    wavelength : in vacuum
    pixel : the pixel pitch at the object, so the camera's pitch over the magnification
    distance : a number, giving `out_shape == shape`, or D numbers, giving `(D, *shape)`
    index : the refractive index of the medium
    """

    dtype = np.dtype(np.complex128)
    _verified = True
    _sets_precision = False

    def __init__(
        self,
        shape: Sequence[int] | int,
        *,
        wavelength: float,
        pixel: float,
        distance: float | Sequence[float],
        index: float = 1.0,
    ) -> None:
        self.in_shape = checks.shape_of("shape", shape)
        if len(self.in_shape) > 2:
            raise ValueError(f"shape must have one or two axes, not {self.in_shape}")
        self._wavelength = checks.positive("wavelength", wavelength) / checks.positive(
            "index", index
        )
        self._pixel = checks.positive("pixel", pixel)
        distances = to_host(checks.finite("distance", distance))
        if distances.ndim > 1 or distances.size == 0 or distances.dtype.kind == "c":
            raise ValueError(f"distance must be a real number or a list of them, not {distance!r}")
        self._distances = distances.astype(float).reshape(-1)
        self.out_shape = (*distances.shape, *self.in_shape)

    def _sines_squared(self) -> np.ndarray:
        """(λ f)² at each frequency; above 1 a wave is evanescent."""
        axes = [np.fft.fftfreq(size, self._pixel / self._wavelength) ** 2 for size in self.in_shape]
        return np.ravel(axes[0] if len(axes) == 1 else axes[0][:, None] + axes[1])

    def _transfer(self, backend: Backend, like: np.dtype) -> Array:
        dtype = at_precision("c", like)

        def build() -> Array:
            cosine = np.sqrt(1 - self._sines_squared() + 0j)
            cycles = 2 * np.pi * self._distances[:, None] / self._wavelength
            damping = np.abs(cycles) * cosine.imag
            damping[damping > 40] = np.inf  # an exact zero, since subnormal numbers are slow
            return backend.array(np.exp(-damping) * np.exp(1j * cycles * (cosine.real - 1)), dtype)

        return self._remember((backend, dtype), build)

    def _fft(self, backend: Backend, rows: Array, inverse: bool = False) -> Array:
        xp = backend.xp
        images = backend.array(rows, at_precision("c", numpy_dtype(rows)))
        images = xp.reshape(images, (*rows.shape[:-1], *self.in_shape))
        return xp.reshape(
            backend.transforms.fft(images, len(self.in_shape), inverse, spare=inverse), rows.shape
        )

    def forward(self, x: Array) -> Array:
        backend, rows, batch = self._rows(x, self.in_shape)
        transfer = self._transfer(backend, numpy_dtype(rows))
        spectra = backend.kernels.modulate(transfer, self._fft(backend, rows))
        return backend.xp.reshape(self._fft(backend, spectra, True), (*batch, *self.out_shape))

    def adjoint(self, y: Array) -> Array:
        backend, rows, batch = self._rows(y, self.out_shape)
        transfer = self._transfer(backend, numpy_dtype(rows))
        spectra = self._fft(backend, backend.xp.reshape(rows, (rows.shape[0], *transfer.shape)))
        spectrum = backend.kernels.demodulate(transfer, spectra)
        return backend.xp.reshape(self._fft(backend, spectrum, True), (*batch, *self.in_shape))

    def _structure(self) -> Structure:
        gain, passed = float(self._distances.size), float(np.mean(self._sines_squared() <= 1))
        return Structure(gram=gain) if passed == 1 else Structure(band=Band(gain, passed))

    def _twins(self, x: Array) -> Iterator[Array]:
        """None: a mirrored object casts a mirrored pattern."""
        return iter(())
