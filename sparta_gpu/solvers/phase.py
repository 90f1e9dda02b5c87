"""The phase of a clear object, by preconditioned nonlinear conjugate gradients.

The unknown is φ in the transmittance a·exp(iφ), where a is 1 or was measured at distance zero. The
penalty is on the curvature, Σ |∇²φ|, plus a weak and saturating total variation. The readings see
a broad feature through its curvature too, so the first term removes noise without flattening
cells; the second only decides what the readings leave open, by keeping the glass level.

The preconditioner is the inverse of the contrast transfer function's envelope, as in S. Huhn,
L. Lohse, J. Lucht and T. Salditt, "Fast algorithms for nonlinear and constrained phase retrieval in
near-field X-ray holography based on Tikhonov regularization", Opt. Express 30 (2022). The step
length is that of Gauss and Newton, so there is no line search.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparta_kernels.portable import PortableKernels as Kernels

from .. import tuning
from ..arrays.backend import Array, numpy_dtype
from ..arrays.rows import PerSignal, Shared
from ..operators.convolution import Convolution
from ..problem.problem import Problem
from .loop import Run, StoppingRule, StopReason, settle
from .splitting import laplacian_spectrum


class Scene(NamedTuple):
    """What stays fixed. Images have shape (batch or 1, *H.plane)."""

    H: Shared[Convolution]
    modulus: PerSignal[Array]  # of the wave that leaves the object, over H.gain
    weight: PerSignal[Array]  # (batch,), of the curvature
    preconditioner: PerSignal[Array]  # on the grid of `rfft`
    inside: Shared[Array]  # total variation's weight at each pixel, relative to the curvature's
    support: Shared[Array | None]


class Descent(NamedTuple):
    phase: PerSignal[Array]  # (batch, *plane), not wrapped
    wave: PerSignal[Array]  # (batch, n): modulus · exp(i phase)
    field: PerSignal[Array]  # (batch, m)
    direction: PerSignal[Array] = None  # the last step's, with its gradient and its slope
    gradient: PerSignal[Array] = None
    slope: PerSignal[Array] = None


def scene_of(
    H: Convolution, amplitudes: Array, reference: Array, weight: Array, support: Array = None
) -> Scene:
    """`amplitudes` has shape (batch, m). `reference`, the plane wave's, has shape (batch,)."""
    backend, xp, real = H.backend, H.backend.xp, numpy_dtype(amplitudes)
    count, (top, left) = amplitudes.shape[0], H.margins
    frames = xp.reshape(amplitudes, (count, -1, *H.frame))
    modulus = level = reference[:, None, None] + backend.full((1, *H.plane), 0, real)
    if (contact := contact_frame(H)) is not None:  # the margins repeat its border
        modulus = frames[:, contact, ...]
        for axis, (gap, size) in enumerate(zip(H.margins, H.frame, strict=True), 1):
            nearest = np.clip(np.arange(-gap, size + gap), 0, size - 1)
            modulus = xp.take(modulus, backend.array(nearest), axis=axis)
        modulus = xp.where(modulus < 0, level, modulus)
    if support is not None:
        support = xp.reshape(support, (1, *H.plane))
        modulus = xp.where(support, modulus, level)
    inside = np.full((1, *H.plane), tuning.Phase.outside, real)
    inside[:, top : top + H.frame[0] - 1, left : left + H.frame[1] - 1] = 1
    inside = backend.array(inside * real.type(tuning.Phase.variation))
    inverse = _preconditioner(H, frames, reference, weight)
    return Scene(H, modulus / H.gain, weight, inverse, inside, support)


def contact_frame(H: Convolution) -> int | None:
    """The frame at distance zero, if there is one."""
    return next((i for i, area in enumerate(H.fresnel_areas[0]) if not area.any()), None)


def _preconditioner(H: Convolution, frames: Array, reference: Array, weight: Array) -> Array:
    """The inverse of an estimate of the loss's curvature at each frequency.

    A weak phase shows with the contrast sin χ. A tilt also moves whatever pattern is there.
    """
    backend, xp, real = H.backend, H.backend.xp, numpy_dtype(frames)
    laplacian = laplacian_spectrum(backend, H.plane, real, half=True)
    grids = np.fft.fftfreq(H.plane[0])[:, None] ** 2, np.fft.rfftfreq(H.plane[1]) ** 2
    areas, light = backend.array(H.fresnel_areas, real), reference[:, None, None] ** 2
    down, across = (backend.array(grid, real) for grid in grids)
    weight = weight[:, None, None]
    total = (_tension(weight) + weight / tuning.Phase.typical * laplacian) * laplacian
    for i in range(frames.shape[1]):
        frame, (tall, wide) = frames[:, i, ...], (areas[:, i, j, None, None] for j in (0, 1))
        known = (frame[:, 1:, :] >= 0) & (frame[:, :-1, :] >= 0)
        slopes = xp.where(known, frame[:, 1:, :] - frame[:, :-1, :], 0.0)
        pattern = xp.mean(slopes**2, axis=(1, 2), keepdims=True)
        weak = light * (math.pi * (tall * down + wide * across)) ** 2
        total = total + xp.minimum(weak + pattern * (tall**2 * down + wide**2 * across), light / 2)
    return xp.where(laplacian > 0, 1 / xp.maximum(total, 1e-30), 0.0)


def broadest_feature(weight: float, fresnel_area: float) -> float:
    """The width in pixels, half a period, at which total variation is as stiff as the readings."""
    return fresnel_area / (4 * math.sqrt(_tension(weight)))


def _tension(weight: Any) -> Any:
    """The stiffness of the saturating total variation at a typical slope."""
    limits = tuning.Phase
    return weight * limits.variation / (limits.typical * (1 + limits.typical / limits.knee))


def _slopes(xp: Any, images: Array) -> tuple[Array, Array]:
    return xp.roll(images, -1, axis=1) - images, xp.roll(images, -1, axis=2) - images


def _divergence(xp: Any, down: Array, across: Array) -> Array:
    return down - xp.roll(down, 1, axis=1) + across - xp.roll(across, 1, axis=2)


def _rotated(kernels: Kernels, modulus: Array, phase: Array) -> tuple[Array, Array]:
    return modulus * kernels.xp.cos(phase), modulus * kernels.xp.sin(phase)


def descent_at(scene: Scene, phase: Array) -> Descent:
    backend, rows = scene.H.backend, (phase.shape[0], -1)
    xp = backend.xp
    parts = backend.kernels.fuse(_rotated, *(xp.reshape(v, rows) for v in (scene.modulus, phase)))
    wave = _complex(xp, *parts)
    return Descent(phase, wave, scene.H.crop(scene.H.forward(wave)))


def _complex(xp: Any, real: Array, imaginary: Array) -> Array:
    return real + 1j * xp.astype(imaginary, xp.result_type(real.dtype, xp.complex64))


def advance(scene: Scene, state: Descent, amplitudes: Array) -> tuple[Descent, Array]:
    """One step, and its size relative to that of the phase."""
    H, xp, kernels = scene.H, scene.H.backend.xp, scene.H.backend.kernels
    shape, (flat_slope, flat_bend) = state.phase.shape, tuning.Phase.flat
    weight = scene.weight[:, None, None]

    def dot(u: Array, v: Array) -> Array:
        return kernels.dot(xp.reshape(u, (shape[0], -1)), xp.reshape(v, (shape[0], -1)))

    # Each penalty is replaced by the quadratic that touches it from above.
    down, across = _slopes(xp, state.phase)
    bend, steepness = _divergence(xp, down, across), xp.sqrt(down**2 + across**2 + flat_slope**2)
    tension = weight * scene.inside / (steepness * (1 + steepness / tuning.Phase.knee))
    rigidity = weight / xp.sqrt(bend**2 + flat_bend**2)
    first, second = _slopes(xp, rigidity * bend)
    pull = H.adjoint(H.pad(kernels.truncated_residual(state.field, amplitudes, 0.0)[0]), True)
    gradient = xp.reshape(xp.imag(xp.conj(state.wave) * pull), shape)
    gradient = gradient + _divergence(xp, first - tension * down, second - tension * across)

    direction = -_restrict(scene, _precondition(scene, _restrict(scene, gradient)))
    slope = -dot(gradient, direction)
    if state.direction is not None:  # Polak and Ribière's
        share = xp.maximum(slope + dot(state.gradient, direction), 0.0) / (state.slope + 1e-30)
        direction = direction + share[:, None, None] * state.direction

    down, across = _slopes(xp, direction)
    bend = _divergence(xp, down, across)
    change = H.crop(H.forward(state.wave * xp.reshape(direction, state.wave.shape)))
    curvature = kernels.fuse(_radial_power, state.field, change, amplitudes)
    curvature = curvature + dot(tension, down**2 + across**2) + dot(rigidity, bend**2)
    move = direction * (-dot(gradient, direction) / (curvature + 1e-30))[:, None, None]
    new = descent_at(scene, state.phase + move)
    size = xp.sqrt(dot(move, move) / (dot(new.phase, new.phase) + 1e-30))
    return new._replace(direction=direction, gradient=gradient, slope=slope), size


def _radial_power(kernels: Kernels, field: Array, change: Array, amplitudes: Array) -> Array:
    """The sum of the squared changes of |field|, over the readings, if it moves by i · change."""
    xp = kernels.xp
    radial = xp.imag(xp.conj(field) * change) ** 2 / (kernels.power(field) + 1e-30)
    return xp.sum(xp.where(amplitudes >= 0, radial, 0.0), axis=1)


def _precondition(scene: Scene, images: Array) -> Array:
    transforms, plane = scene.H.backend.transforms, scene.H.plane
    return transforms.rfft(transforms.rfft(images, plane) * scene.preconditioner, plane, True)


def _restrict(scene: Scene, images: Array) -> Array:
    xp = scene.H.backend.xp
    return images if scene.support is None else xp.where(scene.support, images, 0.0)


def _unwrap(scene: Scene, wave: Array) -> Array:
    """The phase whose slopes are nearest to the wrapped ones, with the wave's own values."""
    backend, xp, plane = scene.H.backend, scene.H.backend.xp, scene.H.plane

    def wrap(angles: Array) -> Array:
        return angles - 2 * math.pi * xp.round(angles / (2 * math.pi))

    angles = xp.atan2(xp.imag(wave), xp.real(wave))
    laplacian = laplacian_spectrum(backend, plane, numpy_dtype(angles), half=True)
    inverse = xp.where(laplacian > 0, -1 / xp.maximum(laplacian, 1e-30), 0.0)
    bend = _divergence(xp, *map(wrap, _slopes(xp, angles)))
    smooth = _precondition(scene._replace(preconditioner=inverse), bend)
    rest = angles - smooth
    means = (xp.mean(part(rest), axis=(1, 2), keepdims=True) for part in (xp.sin, xp.cos))
    smooth = smooth + xp.atan2(*means)
    return _restrict(scene, smooth + wrap(angles - smooth))


class PhaseState(NamedTuple):
    scene: PerSignal[Scene]
    descent: PerSignal[Descent]
    reference: PerSignal[Array]  # (batch,): the plane wave, in the units of z
    level: PerSignal[Array]  # (batch,)
    residual: PerSignal[Array]
    distance: PerSignal[Array]

    @property
    def z(self) -> Array:
        return self.descent.wave - self.reference[:, None]


def begin(problem: Problem, z: Array) -> PhaseState:
    """The model must be a convolution of one plane, and the offset a real constant."""
    prior: Any = problem.prior
    xp, H, readings = problem.xp, problem.model.convolution, problem.readings
    assert H is not None and problem.offset is not None
    reference, level = xp.real(problem.offset[:, 0]), prior.weight / problem.scale**2
    amplitudes = problem.detector.offered.amplitudes
    scene = scene_of(H, amplitudes, reference, level, problem.model.support)
    wave = xp.reshape(z + reference[:, None] / H.gain, (-1, *H.plane))
    descent = descent_at(scene, _unwrap(scene, wave))
    residual = problem.relative(readings.misfit(descent.field)[1])
    return PhaseState(scene, descent, reference / H.gain, level, residual, residual)


def step(problem: Problem, state: PhaseState) -> PhaseState:
    descent, size = advance(state.scene, state.descent, problem.readings.amplitudes)
    residual = problem.relative(problem.readings.misfit(descent.field)[1])
    # The steps of conjugate gradients vary in size, so a single short one ends nothing.
    distance = problem.xp.maximum(size, state.distance / 2)
    return state._replace(descent=descent, residual=residual, distance=distance)


def descend(problem: Problem, run: Run, state: PhaseState) -> tuple[PhaseState, list[StopReason]]:
    """Iterate to a minimum.

    Unless a support fixes it, the phase is then counted from its lower quartile. That is the glass
    under cells that cover up to three quarters of the field.
    """
    rule = StoppingRule(tuning.Phase.goal, *tuning.FISTA.patience, tuning.Phase.max_steps)
    afresh = state._replace(descent=Descent(*state.descent[:3]))
    state, reasons = settle(problem, run, afresh, step, rule)
    if problem.model.support is None:
        xp, phase = problem.xp, state.descent.phase
        sample = xp.take(xp.reshape(phase, (phase.shape[0], -1)), problem.model.sample, axis=1)
        glass = xp.sort(sample, axis=1)[:, sample.shape[1] // 4][:, None, None]
        state = state._replace(descent=descent_at(state.scene, phase - glass))
    return state, reasons
