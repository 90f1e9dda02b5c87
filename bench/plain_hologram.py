"""The baseline for holograms: FISTA under l1 plus total variation, in plain NumPy and SciPy.

It takes 160 steps with a margin of 32 pixels, and sets its weights four times, from the median of
the gradient.
"""

import numpy as np
from scipy import fft

from sparta_gpu.instruments.holography.illumination import Blocks

MARGIN = 32


def plain_hologram(frame, wavelength, pixel, distance, index=1.0):
    frames = (frame / np.median(frame))[None]
    light = Blocks(frames, np.ones(frames.shape, bool)).background().on(frames)
    psi = np.sqrt(frames / light, dtype=np.float32)[0]
    shape, view = np.add(psi.shape, 2 * MARGIN), np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    carrier, (down, across) = index / wavelength, (fft.fftfreq(size, pixel) for size in shape)
    squared = carrier**2 - down[:, None] ** 2 - across**2
    H = np.exp(2j * np.pi * distance * (np.sqrt(abs(squared)) - carrier)) * (squared > 0)
    H = H.astype(np.complex64)
    x = ahead = misfit = np.zeros(shape, np.complex64)
    misfit, flows = misfit.copy(), np.zeros((2, *shape), np.complex64)

    def through(u, response):
        return fft.ifft2(response * fft.fft2(u, workers=-1), workers=-1)

    def smoothed(u):
        return u + sum(flow - np.roll(flow, 1, axis) for axis, flow in enumerate(flows))

    for step in range(160):
        field = 1 + through(ahead, H)[view]
        misfit[view] = field - psi * np.sign(field)
        gradient = through(misfit, H.conj())
        if step % 40 == 0:
            level = np.median(np.abs(gradient[view]))
        target = ahead - gradient
        for _ in range(2):
            u = smoothed(target)
            for axis, flow in enumerate(flows):
                flow += (np.roll(u, -1, axis) - u) / 8
            flows /= np.maximum(np.sqrt(np.sum(flows.real**2 + flows.imag**2, axis=0)) / level, 1)
        u = smoothed(target)
        u *= np.maximum(1 - 0.5 * level / (np.abs(u) + 1e-12), 0)
        x, ahead = u, u + (u - x) * (step / (step + 3))
    return x[view]
