"""A thin object under tilted plane waves, seen through a lens: Fourier ptychography."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparta_kernels.tables import MIDDLE, TAPS

from ..arrays.backend import Array, Backend, backend_of
from .protocol import Operator


class LampArray(Operator):
    """field[j] = ifft2(gains[j] · pupil · spectrum[window around shifts[j]]), for unitary FFTs.

    This is a scan of the pupil over the object's spectrum, and it uses the scan's kernels. The
    field has the frame's shape. Its spectrum is not centred, which leaves its modulus as it is.
    All arrays but `shifts` are on one device, in single precision.

    Parameters
    ----------
    shape : the object's. It covers the same field of view as a frame.
    frame : the camera's shape
    pupil : (height, width), at most a frame's; zero frequency is at [height // 2, width // 2]
    shifts : (frames, 2), whole numbers on the host: the object's frequency that each lamp moves to
        the middle of the pupil. They must be within `reach`.
    gains : (frames,), the root of each lamp's brightness
    """

    dtype = np.dtype(np.complex64)
    _verified = True

    def __init__(
        self,
        shape: tuple[int, ...],
        frame: tuple[int, ...],
        pupil: Array,
        shifts: np.ndarray,
        gains: Array,
    ) -> None:
        self.in_shape, self.frame = tuple(shape), tuple(frame)
        self._set_parameters(pupil, shifts, gains)

    def _parameter_values(self) -> dict[str, Any]:
        return {"pupil": self.pupil, "shifts": self.shifts, "gains": self.gains}

    def _set_parameters(self, pupil: Array, shifts: np.ndarray, gains: Array) -> None:
        self.pupil, self.gains, self._stored = pupil, gains, pupil
        limit = reach(self.in_shape, pupil.shape)  # the kernels rely on it
        self.shifts = np.clip(shifts, -limit, limit).astype(np.int64)
        self.out_shape = len(shifts), *self.frame

    def _frame_parameters(self, indices: list[int]) -> dict[str, Any]:
        gains = self.backend.xp.take(self.gains, self.backend.array(np.array(indices)))
        return {"shifts": self.shifts[indices], "gains": gains}

    @property
    def backend(self) -> Backend:
        return backend_of(self.pupil)

    @property
    def scale(self) -> float:
        """What makes `to_camera` and `from_camera` unitary."""
        return self.backend.transforms.deferred_scale(self.frame)

    def windows(self) -> tuple[Array, Array]:
        """The corners and taps of each frame, for the kernels. The gains are in the taps."""
        backend, taps = self.backend, np.tile(np.arange(TAPS) == MIDDLE, (2, 1))
        corners = np.array(self.in_shape) // 2 - np.array(self.pupil.shape) // 2 + self.shifts
        roots = backend.xp.sqrt(self.gains)[:, None, None]
        return backend.array(corners - MIDDLE), roots * backend.array(taps, np.float32)

    def spectrum(self, x: Array) -> Array:
        """Of one object, with zero frequency in the middle."""
        return self.backend.xp.fft.fftshift(self.backend.transforms.fft(x, 2))

    def object_of(self, spectrum: Array) -> Array:
        unshifted = self.backend.xp.fft.ifftshift(spectrum)
        return self.backend.transforms.fft(unshifted, 2, inverse=True, overwrite=True)

    def to_camera(self, waves: Array) -> Array:
        """The fields of waves that have passed the pupil, short of the factor `scale`."""
        padded = self.backend.kernels.pad(waves, self.frame, (0, 0))
        return self.backend.transforms.fft_deferred_scale(padded, 2, inverse=True, overwrite=True)

    def from_camera(self, fields: Array) -> Array:
        """The adjoint of `to_camera`. `fields` may be overwritten."""
        waves = self.backend.transforms.fft_deferred_scale(fields, 2, overwrite=True)
        return waves[..., : self.pupil.shape[0], : self.pupil.shape[1]]

    def fields(self, spectrum: Array) -> Array:
        """Shape (frames, *frame), from the `spectrum` of one object."""
        _, waves = self.backend.kernels.exit_waves(spectrum, self.pupil[None, ...], *self.windows())
        return self.to_camera(waves[:, 0, ...]) * self.scale

    def intensities(self, spectrum: Array, frames: Sequence[int]) -> Array:
        """What the camera gets in these frames, from the `spectrum` of one object."""
        part = self._with_parameters(**self._frame_parameters(list(frames)))
        return self.backend.kernels.power(part.fields(spectrum))

    def forward(self, x: Array) -> Array:
        backend, rows, batch = self._rows(x, self.in_shape)
        images = backend.xp.reshape(backend.array(rows, self.dtype), (-1, *self.in_shape))
        fields = [self.fields(self.spectrum(images[i, ...])) for i in range(rows.shape[0])]
        return backend.xp.reshape(backend.xp.stack(fields), (*batch, *self.out_shape))

    def adjoint(self, y: Array) -> Array:
        backend, rows, batch = self._rows(y, self.out_shape)
        xp, windows, images = backend.xp, self.windows(), []
        for i in range(rows.shape[0]):
            fields = self.scale * xp.reshape(backend.array(rows[i, :], self.dtype), self.out_shape)
            spectrum = self._scattered(xp.conj(self.pupil) * self.from_camera(fields), windows)
            images.append(self.object_of(spectrum))
        return xp.reshape(xp.stack(images), (*batch, *self.in_shape))

    def cover(self, aperture: Array, weights: Array) -> Array:
        """At each frequency, the sum of the weights, (frames,), of the apertures that hold it."""
        xp, (corners, taps) = self.backend.xp, self._with_parameters(gains=weights).windows()
        images = xp.stack([self.backend.array(aperture, self.dtype)] * min(len(self.shifts), 16))
        total, size = None, images.shape[0]
        for start in range(0, len(self.shifts), size):
            stop = min(start + size, len(self.shifts))
            windows = corners[start:stop, :], taps[start:stop, ...]
            total = self._scattered(images[: stop - start, ...], windows, total)
        return xp.real(total)

    def _scattered(self, waves: Array, windows: tuple[Array, Array], total: Array = None) -> Array:
        """The waves, added into their windows of the spectrum."""
        full = self.backend.full
        total = full(self.in_shape, 0, self.dtype) if total is None else total
        dark, one = full(self.pupil.shape, 0, np.float32), full((1, 1), 1, np.float32)
        return self.backend.kernels.object_step(total, waves, dark, *windows, -1.0, one)


def reach(shape: Sequence[int], pupil: Sequence[int]) -> np.ndarray:
    """The largest shift along each axis whose window lies within an object of this shape."""
    return np.asarray(np.subtract(shape, pupil) // 2 - TAPS)
