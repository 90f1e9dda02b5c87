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


def find_steps(one: Reconstruction) -> tuple[Step | None, Step | None]:
    """The step with a warp, and that in the focus alone. None stands for a negligible one."""
    A, limits, probes = one.scan, tuning.Distortion, to_host(one.scan.probes)
    light, spectra = one.beam_light(), np.fft.fft2(probes)
    places = np.indices(A.window, float)
    places -= np.sum(places * light, axis=(1, 2), keepdims=True) / light.sum()
    centre = centre_of(np.sum(np.abs(spectra) ** 2, axis=0))
    down, across = np.meshgrid(*offsets_from(centre, A.window), indexing="ij")
    phases = np.stack([down**2, down * across, across**2]) * one.steps.fits_probe / light.size
    refocused = np.fft.ifft2(1j * phases[:, None] * spectra)
    normal, slope, loss, count = _normal_equations(one, -places[:, None] * probes, refocused)

    def solved(part: slice) -> tuple[np.ndarray, float]:
        """The step in some of the unknowns, and by how much it lowers the loss."""
        step, sizes = np.zeros(len(slope)), np.sqrt(np.diag(normal))[part] + 1e-30
        scaled = normal[part, part] / np.outer(sizes, sizes)
        step[part] = np.linalg.lstsq(scaled, slope[part] / sizes, rcond=1e-4)[0] / sizes
        return step, step @ slope

    if not np.isfinite(normal).all() or not loss > 0:
        return None, None
    (both, gain), (focus, focus_gain) = solved(slice(None)), solved(slice(len(PAIRS), None))
    warp = both[: len(PAIRS)].reshape(2, 2)
    reach = 2 * math.sqrt(np.sum(np.tensordot(warp, places, 1) ** 2 * light) / light.sum())
    share, bar = min(limits.relaxation, limits.max_reach / (reach + 1e-30)), loss / count
    with_warp, alone = (np.tensordot(step[len(PAIRS) :], phases, 1) for step in (both, focus))
    warps = gain - focus_gain > limits.chi_square * bar and reach > limits.min_reach
    refocuses = focus_gain > max(limits.chi_square * bar, tuning.Minibatch.min_gain * loss)
    return (
        Step(share * warp, share * with_warp) if warps else None,
        Step(0 * warp, limits.relaxation * alone) if refocuses else None,
    )


def _normal_equations(
    one: Reconstruction, levered: np.ndarray, refocused: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """JᵀJ, Jᵀr, rᵀr and the count of readings, over a sample of the frames.

    The exit wave changes by the object's slope along an axis times a `levered` probe, or by the
    object times a `refocused` one.
    """
    A, x, frames, backend, products = one.scan, one.x, one.data.frames, one.data.backend, []
    xp, exit_waves, slopes = backend.xp, backend.kernels.exit_waves, _slopes(backend.xp, x)
    factors = [(slopes[i], levered[j]) for i, j in PAIRS] + [(x, probes) for probes in refocused]
    factors = [(image, backend.array(probes, np.complex64)) for image, probes in factors]
    members, background = one.data.zones.members, xp.reshape(one.state.background, A.frame)
    size = max(1, min(one.batch, one.data.max_batch // (4 * A.probes.shape[0])))
    for some in np.split(members, range(size, len(members), size)):
        windows = A._with_parameters(**A._frame_parameters(some.tolist())).interpolation()
        fields = A.scale * A.to_detector(exit_waves(x, A.probes, *windows)[1])
        darks = xp.take(one.state.darks, backend.array(some))[:, None, None]
        modulus = xp.sqrt(
            xp.sum(backend.kernels.power(fields), axis=1) + background + darks + 1e-30
        )
        psi = xp.reshape(frames.amplitudes(some), modulus.shape)
        used = xp.astype(psi >= 0, psi.dtype)
        back = xp.conj(fields) * (A.scale * used / modulus)[:, None, ...]
        changes = (A.to_detector(exit_waves(*pair, *windows)[1]) for pair in factors)
        rows = [xp.sum(xp.real(back * change), axis=1) for change in changes]
        table = xp.reshape(xp.stack([*rows, used * (psi - modulus), used]), (len(rows) + 2, -1))
        products.append(table @ table.T)
    table = to_host(xp.stack(products)).astype(float).sum(axis=0)
    return table[:-2, :-2], table[:-2, -2], table[-2, -2], table[-1, -1]


def _slopes(xp: Any, x: Array) -> list[Array]:
    """Along each axis, to fourth order."""
    rolled = ([xp.roll(x, by, axis=axis) for by in (-2, -1, 1, 2)] for axis in (0, 1))
    return [(8 * (near - back) - (far - far_back)) / 12 for far, near, back, far_back in rolled]


def with_mapping(one: Reconstruction, mapping: np.ndarray) -> Reconstruction:
    """Warped to this mapping of the reported positions, and refocused to suit."""
    warp = (mapping - one.mapping) @ np.linalg.pinv(one.mapping)
    one = take_step(one, Step(warp, np.zeros(one.scan.window)))
    return one if (step := find_steps(one)[1]) is None else take_step(one, step)


def take_step(one: Reconstruction, step: Step) -> Reconstruction:
    from scipy.ndimage import affine_transform

    A, backend, probes = one.scan, one.data.backend, to_host(one.scan.probes)
    light, corners = one.beam_light(), to_host(A.positions)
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
