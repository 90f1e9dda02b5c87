"""Shifts and inversion, which Fourier magnitudes cannot see. All of it is on the host."""

import numpy as np

from .backend import HOST

NEWTON_STEPS = 4  # on the shift; from within a pixel that reaches a thousandth of one


def inverted(x: np.ndarray) -> np.ndarray:
    """conj(x(-r)), whose transform is the conjugate of that of x."""
    return np.roll(np.flip(x.conj()), (1,) * x.ndim, tuple(range(x.ndim)))


def spectrum_of(x: np.ndarray) -> np.ndarray:
    return np.asarray(HOST.transforms.fft(x.astype(np.result_type(x, np.complex64)), x.ndim))


def best_overlap(own: np.ndarray, other: np.ndarray) -> tuple[bool, np.ndarray]:
    """From two spectra: whether to invert the first signal, and the shift that then suits it."""
    products = np.array([other * own.conj(), other * own])
    overlaps = np.abs(HOST.transforms.fft(products, own.ndim, inverse=True, spare=True))
    invert, *shift = np.unravel_index(overlaps.argmax(), overlaps.shape)
    return bool(invert), np.array(shift)


def aligned(x: np.ndarray, other: np.ndarray) -> np.ndarray:
    """x at the whole-pixel shift, inversion and phase that suit the other."""
    own, other = (u / (np.abs(u).max() or 1) for u in (x, other))
    invert, shift = best_overlap(spectrum_of(own), spectrum_of(other))
    x = np.roll(inverted(x) if invert else x, shift, tuple(range(x.ndim)))
    return np.asarray(x * (np.sign(np.vdot(x, other)).item() or 1))


def registered(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The first spectrum at the inversion, phase and fractional shift that suit the second."""
    invert, shift = best_overlap(own, other)
    angles = np.meshgrid(
        *(2 * np.pi * np.fft.fftfreq(n) for n in own.shape), indexing="ij", sparse=True
    )

    def moved(spectrum: np.ndarray, by: np.ndarray) -> np.ndarray:
        for angle, step in zip(angles, by, strict=True):
            spectrum = spectrum * np.exp(-1j * angle * step).astype(spectrum.dtype)
        return np.asarray(spectrum * (np.sign(np.vdot(spectrum, other)) or 1))

    own, weights = moved(own.conj() if invert else own, shift), np.abs(own * other)
    total = weights.sum() + 1e-30
    offsets = [angle - np.sum(weights * angle) / total for angle in angles]
    bends = np.array([np.sum(weights * offset**2) for offset in offsets]) + 1e-6 * total
    for _ in range(NEWTON_STEPS):
        twist = (own * other.conj()).imag
        own = moved(own, np.array([np.sum(twist * offset) for offset in offsets]) / bends)
    return own


def disagreement(own: np.ndarray, other: np.ndarray) -> float:
    """The relative distance between two signals, given as spectra, when best registered."""
    return float(np.linalg.norm(registered(own, other) - other) / (np.linalg.norm(other) + 1e-30))


def centring(x: np.ndarray, periodic: bool) -> tuple[int, ...]:
    """The shift that puts the centre of mass of |x|² at size // 2 on each axis.

    If the signal is not periodic, it stops short where a nonzero would leave the array.
    """
    shifts = []
    for axis, size in enumerate(x.shape):
        mass = np.sum(np.abs(np.moveaxis(x, axis, 0).reshape(size, -1)) ** 2, axis=1)
        places = np.arange(size)
        if periodic:
            centre = np.angle(mass @ np.exp(2j * np.pi * places / size)) * size / (2 * np.pi)
            shifts.append(round(size // 2 - centre))
        else:
            shift, held = round(size // 2 - mass @ places / mass.sum()), places[mass > 0]
            shifts.append(int(np.clip(shift, -held[0], size - 1 - held[-1])))
    return tuple(shifts)
