"""A turn, stretch or shear of the whole scan, fitted by the Gauss-Newton method.

Steps on single positions hardly change such a distortion, since the object has been formed to suit
it. Here the object is warped along with the positions, so only the warp within the beam is felt.
In a defocused beam most of that looks like a change of focus, so the probe's focus and astigmatism
are fitted with it.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Array, to_host
from ...operators.scan import Scan
from .geometry import PLANE
from .reconstruction import Reconstruction
from .starts import centre_of, offsets_from

PAIRS = (0, 0), (0, 1), (1, 0), (1, 1)  # of axes, in the order of a flattened 2×2 matrix


class Step(NamedTuple):
    warp: np.ndarray  # (2, 2): a point r moves by warp @ r
    phase: np.ndarray  # (H, W), to add to the spectrum of the probes


def find_step(one: Reconstruction) -> Step | None:
    """From a sample of the frames. None if the step is within the noise, or too small to matter."""
    A, frames, backend = one.scan, one.data.frames, one.data.backend
    xp, probes = backend.xp, to_host(A.probes)
    light = np.sum(np.abs(probes) ** 2, axis=0)
    places = np.indices(A.window, float)
    places -= np.sum(places * light, axis=(1, 2), keepdims=True) / light.sum()
    spectra = np.fft.fft2(probes)
    centre = centre_of(np.sum(np.abs(spectra) ** 2, axis=0))
    down, across = np.meshgrid(*offsets_from(centre, A.window), indexing="ij")
    phases = np.stack([down**2, down * across, across**2]) / math.prod(A.window)
    refocused = backend.array(np.fft.ifft2(1j * phases[:, None] * spectra), np.complex64)
    levers, x = backend.array(places, np.float32), one.x

    members, products = one.data.zones.members, []
    size = max(1, min(one.batch, one.data.max_batch // (4 * len(probes))))
    for some in np.split(members, range(size, len(members), size)):
        part = A._with_parameters(**A._frame_parameters(some.tolist()))
        patches, waves = backend.kernels.exit_waves(x, A.probes, *part.interpolation())
        patches, fields = patches[:, None, ...], A.scale * A.to_detector(waves)
        slopes = [_slope(xp, patches, axis) for axis in (2, 3)]
        modulus = xp.sqrt(
            xp.sum(backend.kernels.power(fields), axis=1)
            + xp.reshape(one.state.background, A.frame)
            + 1e-30
        )
        psi = xp.reshape(frames.amplitudes(some), modulus.shape)
        used = xp.astype(psi >= 0, psi.dtype)
        back = xp.conj(fields) * (A.scale * used / modulus)[:, None, ...]
        changes = (
            *(-slopes[i] * (levers[j, ...] * A.probes) for i, j in PAIRS),
            *(patches * refocused[i, ...] for i in range(len(phases))),
        )
        rows = [xp.sum(xp.real(back * A.to_detector(change)), axis=1) for change in changes]
        table = xp.reshape(xp.stack([*rows, used * (psi - modulus), used]), (len(rows) + 2, -1))
        products.append(table @ table.T)
    table = to_host(xp.stack(products)).astype(float).sum(axis=0)
    normal, slope = table[:-2, :-2], table[:-2, -2]
    scales = np.sqrt(np.diag(normal)) + 1e-30
    step = (
        np.linalg.lstsq(normal / np.outer(scales, scales), slope / scales, rcond=1e-4)[0] / scales
    )
    warp = step[:4].reshape(2, 2)
    reach = 2 * math.sqrt(np.sum(np.tensordot(warp, places, 1) ** 2 * light) / light.sum())
    chi_square = step[:4] @ _marginal(normal) @ step[:4] * table[-1, -1] / table[-2, -2]
    if not (chi_square > tuning.Distortion.chi_square and reach > tuning.Distortion.min_reach):
        return None
    share = min(tuning.Distortion.relaxation, tuning.Distortion.max_reach / reach)
    return Step(share * warp, share * np.tensordot(step[4:], phases, 1))


def _marginal(normal: np.ndarray) -> np.ndarray:
    """The curvature in the warp, when the probe's phase follows it."""
    return normal[:4, :4] - normal[:4, 4:] @ np.linalg.pinv(normal[4:, 4:]) @ normal[4:, :4]


def _slope(xp: Any, images: Array, axis: int) -> Array:
    far, near, behind, far_behind = (xp.roll(images, by, axis=axis) for by in (-2, -1, 1, 2))
    return (8 * (near - behind) - (far - far_behind)) / 12


def take_step(one: Reconstruction, step: Step) -> Reconstruction:
    from scipy.ndimage import affine_transform

    A, backend, probes = one.scan, one.data.backend, to_host(one.scan.probes)
    light, corners = np.sum(np.abs(probes) ** 2, axis=0), to_host(A.positions)
    middle = corners.mean(axis=0)
    fixed = middle + np.sum(np.indices(A.window) * light, axis=(1, 2)) / light.sum()
    back = np.linalg.inv(np.eye(2) + step.warp)
    x = affine_transform(to_host(one.x), back, fixed - back @ fixed, order=5, mode="nearest")
    moves = backend.array(np.c_[(corners - middle) @ step.warp.T, 0 * corners[:, 0]], np.float32)
    scan = A._with_parameters(positions=A.confined(A.positions + moves[:, :2]))
    one = one.with_steps(scan=scan, nominal=one.steps.nominal + moves)
    one = one.with_probes(np.fft.ifft2(np.fft.fft2(probes) * np.exp(1j * step.phase)))
    z = one.problem.model.from_signal(backend.array(x[None], np.complex64))
    return _refocused(one.with_state(z=z)).restarted()


def _refocused(one: Reconstruction) -> Reconstruction:
    """With the stretch of the scan put down to a cone beam's magnification, if that is open."""
    optics, (pixel, magnification, _), A = one.data.optics, one.geometry, one.scan
    if optics is None or optics.focus is not None or magnification is None:
        return one
    stretch = math.sqrt(abs(np.linalg.det(one.mapping)) * math.prod(pixel))
    if magnification == 1 or not stretch:
        return one
    if abs(magnification * stretch - 1) < PLANE:
        stretch = 1 / magnification
    geometry = one.geometry._replace(
        pixel=(pixel[0] / stretch, pixel[1] / stretch),
        magnification=round(magnification * stretch, 9),
    )
    transfer = one.data.backend.array(optics.transfer(geometry, A.window))
    scan = Scan(A.in_shape, A.probes, A.positions, A.gains, transfer, A.frame)
    return replace(one, geometry=geometry).with_steps(scan=scan)
