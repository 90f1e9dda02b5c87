"""An operator that is diagonal in spatial frequency, which the fast solvers exploit."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..arrays.backend import Array, Backend, numpy_dtype
from .protocol import Operator, at_precision


class Convolution(NamedTuple):
    """Planes are filtered and summed to one wave, which is filtered again for each frame.

    Signals are rows that hold the planes, and waves are rows that hold the frames with their
    margins. A transfer function has one row for all signals, or one row per signal.
    """

    backend: Backend
    plane: tuple[int, ...]  # the shape of a plane, and of a frame with its margins
    margins: tuple[int, ...]
    to_frames: Array | None  # (rows, frames, frequencies); None is one frame, unfiltered
    to_planes: Array | None  # the same, for the adjoint's way from the wave to each plane
    # (rows, frames, axes), on the host: wavelength times distance, in square pixels
    fresnel_areas: np.ndarray
    gain: float = 1.0

    @property
    def scale(self) -> float:
        """What makes a round trip through `fft` the identity."""
        return self.backend.transforms.deferred_scale(self.plane) ** 2

    def fft(self, rows: Array, inverse: bool = False, overwrite: bool = True) -> Array:
        """The unscaled FFT of each image in each row, shape (batch, images, frequencies)."""
        xp, count, size = self.backend.xp, rows.shape[0], math.prod(self.plane)
        images = math.prod(rows.shape[1:]) // size
        rows = self.backend.array(rows, at_precision("c", numpy_dtype(rows)))
        spectra = self.backend.transforms.fft_deferred_scale(
            xp.reshape(rows, (count, images, *self.plane)), len(self.plane), inverse, overwrite
        )
        return xp.reshape(spectra, (count, images, size))

    def ifft(self, spectra: Array) -> Array:
        """The rows with these spectra, which are overwritten."""
        shape = spectra.shape[0], math.prod(spectra.shape[1:])
        return self.backend.xp.reshape(self.fft(spectra, inverse=True), shape)

    def forward(self, x: Array) -> Array:
        return self._filter(self.fft(x, overwrite=False), self.to_planes, self.to_frames)

    def adjoint(self, waves: Array, overwrite: bool = False) -> Array:
        return self._filter(self.fft(waves, overwrite=overwrite), self.to_frames, self.to_planes)

    def _filter(self, spectra: Array, inward: Array | None, outward: Array | None) -> Array:
        xp, kernels, scale = self.backend.xp, self.backend.kernels, self.gain * self.scale
        if inward is None:
            wave = spectra[:, 0, :]
        elif inward.shape[0] == 1:
            wave, scale = kernels.demodulate(inward[0, ...], spectra, scale), 1.0
        else:
            wave, scale = scale * xp.sum(xp.conj(inward) * spectra, axis=1), 1.0
        if outward is None:
            return self.ifft(wave)
        if outward.shape[0] == 1:
            return self.ifft(kernels.modulate(outward[0, ...], wave, scale))
        return self.ifft(outward * (scale * wave)[:, None, :])

    @property
    def frame(self) -> tuple[int, ...]:
        return tuple(size - 2 * gap for size, gap in zip(self.plane, self.margins, strict=True))

    def window(self, waves: Array) -> Array:
        """The part of the waves that falls on the frames, shape (batch, frames, *frame)."""
        shape = waves.shape[0], waves.shape[1] // math.prod(self.plane), *self.plane
        view = (slice(gap, gap + size) for gap, size in zip(self.margins, self.frame, strict=True))
        return self.backend.xp.reshape(waves, shape)[(..., *view)]

    def crop(self, waves: Array) -> Array:
        """`window` as rows, shape (batch, m)."""
        frames = self.window(waves)
        return self.backend.xp.reshape(frames, (frames.shape[0], math.prod(frames.shape[1:])))

    def pad(self, rows: Array) -> Array:
        """The adjoint of `crop`."""
        if not any(self.margins):
            return rows
        xp, count, frames = self.backend.xp, rows.shape[0], rows.shape[1] // math.prod(self.frame)
        images = xp.reshape(rows, (count, frames, *self.frame))
        wide = self.backend.kernels.pad(images, self.plane, self.margins)
        return xp.reshape(wide, (count, frames * math.prod(self.plane)))


class Convolving(Operator, ABC):
    """An operator that is a `Convolution`, cropped to the frames."""

    @abstractmethod
    def _convolution(self, backend: Backend, like: np.dtype[Any]) -> Convolution:
        """For arrays of this backend, at the precision of `like`."""

    def forward(self, x: Array) -> Array:
        backend, rows, batch = self._rows(x, self.in_shape)
        H = self._convolution(backend, numpy_dtype(rows))
        return backend.xp.reshape(H.window(H.forward(rows)), (*batch, *self.out_shape))

    def adjoint(self, y: Array) -> Array:
        backend, rows, batch = self._rows(y, self.out_shape)
        H = self._convolution(backend, numpy_dtype(rows))
        x = H.adjoint(H.pad(rows), overwrite=any(H.margins))
        return backend.xp.reshape(x, (*batch, *self.in_shape))
