"""The phase ramp and the complex factor of a transmittance, which the frames leave free."""

import numpy as np

CLEAR = 0.9  # this share of the transmitted light passes where the object's amplitude is below 1


def tilt(shape: tuple[int, ...], frequency: np.ndarray) -> np.ndarray:
    """A plane wave of this frequency, in cycles per pixel, with a phase of zero in the middle."""
    down, across = (f * (np.arange(n) - n // 2) for n, f in zip(shape, frequency, strict=True))
    return np.exp(2j * np.pi * down)[:, None] * np.exp(2j * np.pi * across)


def ramp_of(x: np.ndarray) -> np.ndarray:
    """The frequency, in cycles per pixel along each axis, of the plane wave that is nearest to x.

    This is the tilt of the flat parts of an object, which its features hardly move.
    """
    from scipy import fft

    shape = tuple(fft.next_fast_len(size) for size in x.shape)
    peak = np.unravel_index(np.argmax(np.abs(fft.fft2(x, shape))), shape)
    frequency = (np.divide(peak, shape) + 0.5) % 1 - 0.5
    for spacing in (1 / 4, 1 / 32, 1 / 256):  # of the transform's bins
        tried = [f + spacing * np.arange(-4, 5) / n for f, n in zip(frequency, shape, strict=True)]
        down, across = (
            np.exp(-2j * np.pi * np.outer(f, np.arange(n))).astype(x.dtype)
            for f, n in zip(tried, x.shape, strict=True)
        )
        i, j = divmod(int(np.argmax(np.abs(down @ x @ across.T))), len(across))
        frequency = np.array([tried[0][i], tried[1][j]])
    return frequency


def clear_value(values: np.ndarray) -> complex:
    """What to divide by, for a mean phase of zero and an amplitude of 1 where it is clearest."""
    sizes = np.abs(values)
    size = np.quantile(sizes, CLEAR, weights=sizes**2, method="inverted_cdf")
    return complex(size * np.exp(1j * np.angle(values.sum())))
