"""The kernels of mini-batch steps and of a scan in the Array API: their definition.

They work on a mini-batch of B frames of one signal. The beam is a sum of mutually incoherent
modes, whose intensities add. Each frame sees a window of the object, which is interpolated between
pixels by a separable filter of TAPS points:

    patch[i, j] = Σ taps[0, u] · taps[1, v] · x[corner[0] + i + u, corner[1] + j + v]

The compiled kernels write their results over the arguments that are marked as consumed.
"""

from typing import Any

from .fitting import TINY
from .splitting import excess
from .tables import MAX_PHOTON_GROWTH, MIDDLE, TAPS

Array = Any


class ScanningKernels:
    """A part of `PortableKernels`."""

    xp: Any
    power: Any
    pad: Any
    clip: Any

    def amplitude_step(
        self,
        fields: Array,
        amplitudes: Array,
        rows: Array,
        weights: Array,
        darks: Array,
        background: Array,
        tallies: Array | None,
        photon: float,
        scale: float,
    ) -> tuple[Array, Array | None, Array]:
        """The gradient of the loss in the fields, the next tallies, and a table of shape (B, 3).

        That has each frame's total error, and the loss's slope and curvature in its dark level.
        The predicted amplitude is √(Σ |scale · field|² + dark + background), over the modes.
        The gradient is multiplied by `scale` once more, and by the frame's weight. With `photon`,
        the intensity of one count, the loss is Poisson's; with zero it is that of the amplitudes.

        fields : (B, modes, pixels), consumed
        amplitudes : (frames, pixels), of which `rows`, shape (B,), are the mini-batch's
        weights, darks : (B,)
        background : (pixels,)
        tallies : (at least B, 2, pixels), consumed. The loss's slope in the background, and its
            curvature, are added to them. None if they are not wanted.
        """
        xp, psi = self.xp, self.xp.take(amplitudes, rows, axis=0)
        light = scale**2 * xp.sum(self.power(fields), axis=1) + (darks[:, None] + background) + TINY
        modulus = xp.sqrt(light)
        gap = excess(xp, modulus, psi)
        share = gap / modulus
        if photon:
            counted = xp.maximum(
                gap * (modulus + psi) / (2 * light + photon), -float(MAX_PHOTON_GROWTH)
            )
            share = xp.where(psi < 0, share, counted)
        curvature = xp.where(psi < 0, 0.0, 1 / (light + photon / 2))
        terms = xp.stack([reading_errors(xp, light, psi, photon), share, curvature], axis=1)
        if tallies is not None:
            added = weights[:, None, None] * terms[:, 1:, :]
            tallies = tallies + self.pad(added, tallies.shape, (0, 0, 0))
        factor = scale**2 * weights[:, None] * share
        return fields * factor[:, None, :], tallies, xp.sum(terms, axis=2)

    def exit_waves(
        self, x: Array, probes: Array, corners: Array, taps: Array
    ) -> tuple[Array, Array]:
        """The patches, (B, H, W), and their products with the probes, (B, modes, H, W).

        x : the object, (rows, columns), which holds every window
        probes : (modes, H, W)
        corners, taps : (B, 2) and (B, 2, TAPS)
        """
        xp, (_, height, width) = self.xp, probes.shape
        down, across = (
            corners[:, axis][:, None] + xp.arange(size + TAPS - 1, device=x.device)
            for axis, size in enumerate((height, width))
        )
        places = down[:, :, None] * x.shape[1] + across[:, None, :]
        wide = xp.take(xp.reshape(x, (-1,)), xp.reshape(places, (-1,)))
        wide = xp.reshape(wide, places.shape)
        lines: Array = sum(_tap(taps, 0, u) * wide[:, u : u + height, :] for u in range(TAPS))
        patches: Array = sum(_tap(taps, 1, v) * lines[:, :, v : v + width] for v in range(TAPS))
        return patches, patches[:, None, :, :] * probes

    def probe_step(
        self,
        gradients: Array,
        patches: Array,
        probes: Array,
        velocity: Array,
        rate: float,
        momentum: float,
        floor: float,
    ) -> tuple[Array, Array, Array, Array, Array]:
        """Divide the gradients in the exit waves, (B, modes, H, W), between patches and probes.

        Returns the gradients in the patches; the probes and their velocity after a heavy-ball step,
        whose gradient is divided by `floor` plus the mean of |patch|² at each pixel; the light
        Σ |probe|² before that step, (H, W); and a table of shape (B, 6). That has the loss's slopes
        as a patch is moved along each axis and as it is scaled, and then the three curvatures.
        `probes` and `velocity` are consumed.
        """
        xp = self.xp
        pulls = xp.sum(xp.conj(probes) * gradients, axis=1)
        light = xp.sum(self.power(probes), axis=0)
        slope = xp.sum(xp.conj(patches)[:, None, :, :] * gradients, axis=0)
        seen = xp.sum(self.power(patches), axis=0) + floor * patches.shape[0]
        changes = (
            (patches[:, 2:, 1:-1] - patches[:, :-2, 1:-1]) / 2,
            (patches[:, 1:-1, 2:] - patches[:, 1:-1, :-2]) / 2,
            patches[:, 1:-1, 1:-1],
        )
        terms = [xp.real(xp.conj(change) * pulls[:, 1:-1, 1:-1]) for change in changes]
        terms += [self.power(change) * light[1:-1, 1:-1] for change in changes]
        sums = xp.stack([xp.sum(term, axis=(1, 2)) for term in terms], axis=1)
        velocity = momentum * velocity - slope * (rate / seen)
        return pulls, probes + velocity, velocity, light, sums

    def object_step(
        self,
        x: Array,
        pulls: Array,
        light: Array,
        corners: Array,
        taps: Array,
        rate: float,
        floor: Array,
    ) -> Array:
        """x - rate · gradient / (floor + the light that each pixel got from these frames).

        The gradient is the adjoint of the interpolation, applied to `pulls`, (B, H, W). A frame's
        `light`, (H, W), goes to the two nearest pixels along each axis, and is scaled as its taps
        scale the patch. `floor` has x's shape or (1, 1), and x is consumed.
        """
        xp, (count, height, width) = self.xp, pulls.shape
        grown = height + TAPS + 1, width + TAPS + 1  # with a border of zeros

        def spread(images: Array, weights: Array) -> Array:
            lines: Array = sum(
                _tap(weights, 0, u) * self.pad(images, (grown[0], width), (1 + u, 0))
                for u in range(TAPS)
            )
            return sum(
                _tap(weights, 1, v) * self.pad(lines, grown, (0, 1 + v)) for v in range(TAPS)
            )

        def placed(images: Array) -> Array:
            total = 0
            for b in range(count):
                image = images[b, ...]
                for axis in (0, 1):
                    index = xp.arange(x.shape[axis], device=x.device) - corners[b, axis] + 1
                    image = xp.take(image, self.clip(index, 0, grown[axis] - 1), axis=axis)
                total = total + image
            return total

        nearest = self.pad(light_shares(xp, taps), (TAPS,), (MIDDLE,))
        got = placed(spread(xp.broadcast_to(light, pulls.shape), nearest))
        return x - placed(spread(pulls, taps)) * (rate / (got + floor))


def reading_errors(xp: Any, light: Array, amplitudes: Array, photon: float) -> Array:
    """The squared amplitude errors of predicted intensities. With `photon` they are a quarter of
    Poisson's deviance, to third order, which is about the same wherever the light is bright."""
    gaps = excess(xp, xp.sqrt(light), amplitudes) ** 2
    if not photon:
        return gaps
    counts = amplitudes**2
    return xp.where(
        amplitudes < 0, gaps, 0.75 * (light - counts) ** 2 / (2 * light + counts + TINY)
    )


def light_shares(xp: Any, taps: Array) -> Array:
    """What the two middle taps pass on of a frame's light: shape (B, 2, 2)."""
    middle = taps[:, :, MIDDLE : MIDDLE + 2]
    return middle * (xp.sum(taps, axis=2) ** 2 / xp.sum(middle, axis=2))[:, :, None]


def _tap(taps: Array, axis: int, index: int) -> Array:
    return taps[:, axis, index][:, None, None]
