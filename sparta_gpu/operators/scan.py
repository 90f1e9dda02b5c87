"""A beam that is scanned over a thin object, and seen in the far or the near field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sparta_kernels.tables import MIDDLE, TAPS

from ..arrays.backend import Array, Backend, backend_of, numpy_dtype
from .protocol import Operator

BEFORE, AFTER = MIDDLE, MIDDLE + 1  # pixels beyond a window that its interpolation reads


class Scan(Operator):
    """field[j, m] = propagate(gains[j] · probes[m] · x[window at positions[j]]).

    The modes m are mutually incoherent: a frame is the sum of their intensities. All arrays are on
    one device, in single precision.

    Parameters
    ----------
    shape : the object's
    probes : (modes, height, width)
    positions : (frames, 2), the row and column of each window's first pixel. They need not be
        whole, and must leave BEFORE and AFTER pixels of the object around the window.
    gains : (frames,), the root of each frame's exposure
    transfer : (height, width), the near field's transfer function; None for the far field
    frame : the detector's shape. In the near field it may be the middle of a larger window.
    """

    dtype = np.dtype(np.complex64)
    _verified = True

    def __init__(
        self,
        shape: tuple[int, ...],
        probes: Array,
        positions: Array,
        gains: Array,
        transfer: Array = None,
        frame: tuple[int, ...] | None = None,
    ) -> None:
        self.in_shape, self.transfer = tuple(shape), transfer
        self.frame = tuple(frame or probes.shape[1:])
        self._set_parameters(probes, positions, gains)

    def _parameter_values(self) -> dict[str, Any]:
        return {"probes": self.probes, "positions": self.positions, "gains": self.gains}

    def _set_parameters(self, probes: Array, positions: Array, gains: Array) -> None:
        self.probes, self.positions, self.gains = probes, positions, gains
        self.out_shape, self._stored = (positions.shape[0], probes.shape[0], *self.frame), probes

    def _frame_parameters(self, indices: list[int]) -> dict[str, Any]:
        xp, rows = self.backend.xp, self.backend.array(np.array(indices))
        return {name: xp.take(getattr(self, name), rows, axis=0) for name in ("positions", "gains")}

    @property
    def backend(self) -> Backend:
        return backend_of(self.probes)

    @property
    def window(self) -> tuple[int, ...]:
        return tuple(self.probes.shape[1:])

    @property
    def margins(self) -> tuple[int, ...]:
        """Of the window around the frame."""
        return tuple((wide - size) // 2 for wide, size in zip(self.window, self.frame, strict=True))

    @property
    def scale(self) -> float:
        """What makes `to_detector` and `from_detector` unitary."""
        return self.backend.transforms.deferred_scale(self.window) ** (1 + self.is_near)

    @property
    def is_near(self) -> bool:
        return self.transfer is not None

    def confined(self, positions: Array) -> Array:
        """The nearest positions whose windows lie within the object. The kernels rely on that."""
        xp, last = self.backend.xp, np.subtract(self.in_shape, self.window) - AFTER
        positions = xp.where(xp.isnan(positions), float(BEFORE), positions)
        return xp.minimum(
            xp.maximum(positions, float(BEFORE)), self.backend.array(last, np.float32)
        )

    def interpolation(self) -> tuple[Array, Array]:
        """The corners and taps of each frame. The gains are in the taps.

        The filter is a windowed sinc, which errs by under 1% up to half of Nyquist's frequency.
        """
        xp, real = self.backend.xp, numpy_dtype(self.positions)
        whole = xp.floor(positions := self.confined(self.positions))
        offsets = self.backend.array(np.arange(-BEFORE, AFTER + 1), real)
        angles = np.pi * xp.maximum(xp.abs(offsets - (positions - whole)[:, :, None]), 1e-6)
        taps = xp.sin(angles) / angles * xp.cos(angles / (TAPS + 2)) ** 3
        taps = taps * (xp.sqrt(self.gains)[:, None] / xp.sum(taps, axis=2))[:, :, None]
        return xp.astype(whole, xp.int64) - BEFORE, taps

    def to_detector(self, waves: Array) -> Array:
        """The fields of exit waves, short of the factor `scale`. `waves` may be overwritten."""
        if not self.is_near:
            return self._fft(waves)
        view = (slice(gap, gap + size) for gap, size in zip(self.margins, self.frame, strict=True))
        return self._convolved(waves, self.transfer)[(..., *view)]

    def from_detector(self, fields: Array) -> Array:
        """The adjoint of `to_detector`. `fields` may be overwritten."""
        if not self.is_near:
            return self._fft(fields, inverse=True)
        if self.window != self.frame:
            fields = self.backend.kernels.pad(fields, self.window, self.margins)
        back = self._remember("back", lambda: self.backend.xp.conj(self.transfer), depends_on=())
        return self._convolved(fields, back)

    def _fft(self, waves: Array, inverse: bool = False) -> Array:
        return self.backend.transforms.fft_deferred_scale(waves, 2, inverse, overwrite=True)

    def _convolved(self, waves: Array, transfer: Array) -> Array:
        spectra = self._fft(waves)
        spectra *= transfer
        return self._fft(spectra, inverse=True)

    def forward(self, x: Array) -> Array:
        backend, rows, batch = self._rows(x, self.in_shape)
        xp, windows, fields = backend.xp, self.interpolation(), []
        for i in range(rows.shape[0]):
            image = xp.reshape(backend.array(rows[i, :], self.dtype), self.in_shape)
            waves = backend.kernels.exit_waves(image, self.probes, *windows)[1]
            fields.append(self.scale * self.to_detector(waves))
        return xp.reshape(xp.stack(fields) if fields[1:] else fields[0], (*batch, *self.out_shape))

    def intensities(self, x: Array, frames: Sequence[int]) -> Array:
        """What the detector gets from one object in these frames: (frames, *frame)."""
        fields = self._select_frames(frames).forward(x)
        return self.backend.xp.sum(self.backend.kernels.power(fields), axis=1)

    def adjoint(self, y: Array) -> Array:
        backend, rows, batch = self._rows(y, self.out_shape)
        xp, windows, images = backend.xp, self.interpolation(), []
        dark, one = backend.full(self.window, 0, np.float32), backend.full((1, 1), 1, np.float32)
        for i in range(rows.shape[0]):
            fields = self.scale * xp.reshape(backend.array(rows[i, :], self.dtype), self.out_shape)
            pulls = xp.sum(xp.conj(self.probes) * self.from_detector(fields), axis=1)
            zeros = backend.full(self.in_shape, 0, self.dtype)
            images.append(backend.kernels.object_step(zeros, pulls, dark, *windows, -1.0, one))
        return xp.reshape(xp.stack(images), (*batch, *self.in_shape))
