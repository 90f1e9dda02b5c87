"""Per-element arithmetic, inlined into both the CPU and the CUDA kernels.

Each formula takes real or complex scalars of either precision. Constants are float32, since a
Python literal would widen a single-precision kernel. There are no calls to libm, which would stop
the CPU loops from vectorising. A negative amplitude is a lower bound, as `portable.py` says.
"""

import math
from typing import Any

import numba
import numpy as np

from .tables import (
    BESSEL,
    BESSEL_SCALE,
    ERFCX,
    ERFCX_SCALE,
    LARGEST_EXPONENT,
    MAX_GROWTH,
    MAX_PHOTON_GROWTH,
)

Scalar = Any
inline = numba.njit(inline="always")

ZERO, HALF, ONE, TWO = (np.float32(value) for value in (0, 0.5, 1, 2))
TINY = np.float32(1e-30)
DEVIANCE = np.float32(0.75)  # see `scanning.reading_errors`
ROOT_TWO_OVER_PI = np.float32(math.sqrt(2 / math.pi))
B0, B1, B2, B3, B4, B5, B6, B7, B8, B9, B10, B11, B12 = BESSEL
C0, C1, C2, C3, C4, C5, C6, C7, C8 = ERFCX
E1, E2, E3, E4, E5, E6 = (np.float32((-1 / 64) ** p / math.factorial(p)) for p in range(1, 7))


@inline
def power(u: Scalar) -> Scalar:
    return u.real * u.real + u.imag * u.imag


@inline
def inner(u: Scalar, v: Scalar) -> Scalar:
    """Re(conj(u) v)."""
    return u.real * v.real + u.imag * v.imag


@inline
def at_least(value: Scalar, bound: Scalar) -> Scalar:
    return bound if value < bound else value


@inline
def decay(u: Scalar) -> Scalar:
    """exp(-u) for u >= 0, as a Taylor series for exp(-u/64) squared six times."""
    v = LARGEST_EXPONENT if u > LARGEST_EXPONENT else u
    e = ONE + v * (E1 + v * (E2 + v * (E3 + v * (E4 + v * (E5 + v * E6)))))
    e2 = e * e
    e4 = e2 * e2
    e8 = e4 * e4
    e16 = e8 * e8
    e32 = e16 * e16
    return e32 * e32


@inline
def phase_doubt(sharpness: Scalar) -> Scalar:
    """1 - I1/I0: how far the mean of a von Mises phase falls short of the unit circle."""
    t = BESSEL_SCALE / (BESSEL_SCALE + sharpness)
    w = TWO * t - ONE
    high = B6 + w * (B5 + w * (B4 + w * (B3 + w * (B2 + w * (B1 + w * B0)))))
    fit = B12 + w * (B11 + w * (B10 + w * (B9 + w * (B8 + w * (B7 + w * high)))))
    return t * (ONE + (ONE - t) * fit)


@inline
def sign_doubt(sharpness: Scalar) -> Scalar:
    """1 - tanh(sharpness / 2): the same for an unknown sign."""
    e = decay(sharpness)
    return TWO * e / (ONE + e)


@inline
def scaled_tail(x: Scalar) -> Scalar:
    """erfcx(x / sqrt 2) for x >= 0."""
    t = ERFCX_SCALE / (ERFCX_SCALE + x)
    w = TWO * t - ONE
    high = C4 + w * (C3 + w * (C2 + w * (C1 + w * C0)))
    return t * (C8 + w * (C7 + w * (C6 + w * (C5 + w * high))))


@inline
def excess(modulus: Scalar, amplitude: Scalar) -> Scalar:
    """How far a modulus is above its reading, or below its lower bound."""
    return -at_least(-ONE - amplitude - modulus, ZERO) if amplitude < ZERO else modulus - amplitude


@inline
def misfit(field: Scalar, amplitude: Scalar, ratio: Scalar) -> tuple[Scalar, Scalar]:
    """The truncated residual of one reading, and its squared amplitude error."""
    modulus = math.sqrt(power(field))
    gap = excess(modulus, amplitude)
    kept = gap if modulus >= ratio * amplitude else ZERO
    return field * (kept / at_least(modulus, TINY)), gap * gap


@inline
def curvature(field: Scalar, amplitude: Scalar, change: Scalar) -> Scalar:
    """Second derivative of (|field| - amplitude)²/2 along `change`, less its concave part."""
    strength = at_least(power(field), TINY)
    along = inner(field, change)
    radial = along * along / strength
    modulus = math.sqrt(strength)
    bend = at_least(ONE - amplitude / modulus, ZERO)
    bounded = radial if modulus < -ONE - amplitude else ZERO
    return bounded if amplitude < ZERO else radial + bend * (power(change) - radial)


@inline
def real_misfit(field: Scalar, amplitude: Scalar, ratio: Scalar) -> tuple[Scalar, Scalar]:
    """`misfit` of a real field, which takes no root and no division."""
    gap = excess(abs(field), amplitude)
    kept = gap if (abs(field) >= ratio * amplitude) & (field != ZERO) else ZERO
    return -kept if field < ZERO else kept, gap * gap


@inline
def real_curvature(field: Scalar, amplitude: Scalar, change: Scalar) -> Scalar:
    felt = (amplitude >= ZERO) | (abs(field) < -ONE - amplitude)
    return change * change if felt & ((field != ZERO) | (amplitude == ZERO)) else ZERO


@inline
def field_pull(
    field: Scalar, amplitude: Scalar, precision: Scalar, circular: bool
) -> tuple[Scalar, Scalar, Scalar]:
    """Posterior mean less the prior mean, posterior variance, and squared amplitude error."""
    modulus = math.sqrt(power(field))
    reading = at_least(amplitude, ZERO)
    sharpness = TWO * reading * modulus * precision
    doubt = phase_doubt(sharpness) if circular else sign_doubt(sharpness)
    gap = ZERO if amplitude < ZERO else reading - modulus
    pull = field * ((gap - reading * doubt) / at_least(modulus, TINY))
    return pull, reading * reading * doubt * (TWO - doubt), gap * gap


@inline
def shrink(
    noisy: Scalar, gain: Scalar, variance: Scalar, odds: Scalar, half_dims: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """Posterior mean, variance and chance of being nonzero, under a Bernoulli-Gaussian prior."""
    strength = gain * gain * power(noisy)
    against = decay(strength * (half_dims / variance))
    share = ONE / (odds + against)
    active = odds * share
    return noisy * (gain * active), active * (variance + against * share * strength), active


@inline
def shrink_positive(
    noisy: Scalar, gain: Scalar, variance: Scalar, odds: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The same under a Bernoulli-half-Gaussian prior."""
    deviation = math.sqrt(variance)
    margin = noisy.real * (gain / deviation)
    tail = scaled_tail(abs(margin))
    bell = decay(HALF * margin * margin)
    against = (bell if margin > ZERO else ONE) / (TWO - tail * bell if margin > ZERO else tail)
    hazard = ROOT_TWO_OVER_PI * against
    lift = at_least(margin + hazard, ZERO)
    share = ONE / (odds + against)
    active = odds * share
    spread = at_least(ONE - hazard * lift, ZERO) + against * share * lift * lift
    return active * deviation * lift, active * variance * spread, active


@inline
def rank_key(candidate: Scalar, nonnegative: bool) -> Scalar:
    """What hard thresholding ranks by: the power, or zero for a forbidden sign or a NaN."""
    strength = power(candidate)
    allowed = (strength > ZERO) & ((candidate.real > ZERO) | (not nonnegative))
    return strength if allowed else ZERO


@inline
def soften(value: Scalar, threshold: Scalar, nonnegative: bool) -> Scalar:
    """Soft thresholding."""
    size = value.real if nonnegative else math.sqrt(power(value))
    return value * (at_least(size - threshold, ZERO) / at_least(size, TINY))


@inline
def confinement(strength: Scalar, radius: Scalar) -> Scalar:
    """The factor that brings a vector of this power into a ball."""
    return radius / at_least(at_least(math.sqrt(strength), radius), TINY)


@inline
def cut_softly(
    value: Scalar, cut: Scalar, ceiling: Scalar, softness: Scalar, nonnegative: bool
) -> tuple[Scalar, Scalar]:
    """What is left of an entry, and 1 if anything is."""
    size = value.real if nonnegative else math.sqrt(power(value))
    lost = softness * at_least(cut + HALF * (cut - size), ZERO)
    kept = ONE if size > cut else ZERO
    left = ceiling if size - lost > ceiling else size - lost
    return value * (kept * left / at_least(size, TINY)), kept


@inline
def reflect(
    wave: Scalar, field: Scalar, amplitude: Scalar, trust: Scalar, relax: Scalar
) -> tuple[Scalar, Scalar]:
    """The next wave, and the field's squared amplitude error."""
    mirrored = field + field - wave
    surplus, _ = misfit(mirrored, amplitude, ZERO)
    _, error = misfit(field, amplitude, ZERO)
    return wave + (mirrored - surplus * trust - field) * relax, error


@inline
def split_wave(
    wave: Scalar, scattered: Scalar, amplitude: Scalar, offset: Scalar, trust: Scalar, relax: Scalar
) -> tuple[Scalar, Scalar]:
    """The next copy of a scattered wave, and its squared amplitude error."""
    mirrored = scattered + scattered - wave + offset
    modulus = math.sqrt(power(mirrored))
    share = at_least(trust * excess(modulus, amplitude) / at_least(modulus, TINY), -MAX_GROWTH)
    gap = excess(math.sqrt(power(scattered + offset)), amplitude)
    return wave + (scattered - wave - mirrored * share) * relax, gap * gap


@inline
def mirror(value: Scalar, copy: Scalar, relax: Scalar) -> tuple[Scalar, Scalar]:
    """A copy after a step in which the prior removes nothing, and its mirror image in the value."""
    return copy + (value - copy) * relax, value + value - copy


@inline
def removed(mirrored: Scalar, x: Scalar, l1: Scalar, knee: Scalar, nonnegative: bool) -> Scalar:
    """The share of an entry that the reweighted l1 term removes."""
    size = math.sqrt(power(mirrored))
    size = mirrored.real if nonnegative else size
    threshold = l1 * knee / (knee + power(x)) + TINY
    share = threshold / at_least(size, threshold)
    return share if size > threshold else ONE


@inline
def survivor(x: Scalar, removed: Scalar, nonnegative: bool) -> Scalar:
    return x * (ONE if (removed < ONE) & ((x.real > ZERO) | (not nonnegative)) else ZERO)


@inline
def mode_misfit(light: Scalar, amplitude: Scalar, photon: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """For a predicted intensity: the gradient over the field, the curvature in the intensity, and
    the error."""
    modulus = math.sqrt(light + TINY)
    gap = excess(modulus, amplitude)
    inverse = ONE / (light + TINY + HALF * photon)
    if (photon > ZERO) & (amplitude >= ZERO):
        share = HALF * gap * (modulus + amplitude) * inverse
        error = gap * (modulus + amplitude)
        error *= DEVIANCE * error / (light + light + amplitude * amplitude + TINY)
        return at_least(share, -MAX_PHOTON_GROWTH), inverse, error
    return gap / modulus, ZERO if amplitude < ZERO else inverse, gap * gap
