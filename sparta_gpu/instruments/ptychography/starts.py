"""Starts for a scan: a geometry, an orientation and a probe, in the order in which to try them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Array, to_host
from ...arrays.binning import block_sums
from ..series.axes import AS_GIVEN, MISTAKES, least_change, nearest_orthogonal, usual_step
from ..series.gauge import tilt
from . import orientation
from .geometry import PLANE, Geometry
from .reconstruction import Data, usual

MAX_PAIRS, PAIR_READINGS = 256, 1 << 22  # of frames that are correlated; large frames allow fewer
SHADOW_WIDTH = 56  # pixels across the beam
BEAM_SHARE = 0.95  # of the light, which defines the beam's width
OUTLINE = 0.2  # of the usual brightness; an uneven beam is cut to this to find its middle
BLIND_WIDTH = 0.45  # of the window: how wide a probe is made if nothing says how wide it is
LIT_EDGE = 0.05  # of the mean intensity
OTHER_SLOPES = 0.75, 1.35  # times the measured one, which may be off by a quarter
STRETCH = 0.01  # a shadow cannot measure a smaller one
ROUND = 0.8  # the ratio of a shadow's two magnifications from which it is taken to have one
OTHER_SCALES = 0.5, 0.7, 1.4, 2.0  # of the scan; a distortion is fitted from 20% away
SAME_DEGREES = 4  # orientations that are closer than this end in the same fit


class Start(NamedTuple):
    geometry: Geometry
    orientation: np.ndarray  # which may include a distortion
    probes: np.ndarray  # (modes, height, width)
    background: float = 0.0

    @property
    def mapping(self) -> np.ndarray:
        """From the reported positions to object pixels."""
        return self.orientation / np.array(self.geometry.pixel)[:, None]


class Round(NamedTuple):
    starts: list[Start]
    good_enough: float  # if the best leaves less of the contrast unexplained, it is the last round


def centre_of(pattern: np.ndarray) -> np.ndarray:
    """The middle of the beam's outline in a frame whose edges wrap round, as (row, column)."""
    centre, pattern = [], np.minimum(pattern, pattern.min() + OUTLINE * usual(pattern))
    for profile in (pattern.sum(axis=1), pattern.sum(axis=0)):
        phase = np.angle(np.fft.ifft(profile)[1 % len(profile)])
        centre.append(phase / (2 * np.pi) % 1 * len(profile))
    return np.array(centre)


def offsets_from(centre: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, how far each pixel is from the centre, the short way round."""
    return [(np.arange(n) - at + n / 2) % n - n / 2 for at, n in zip(centre, shape, strict=True)]


class Starts:
    """What the frames of a compact part of the scan say about where to begin."""

    def __init__(self, data: Data, probes: np.ndarray | None) -> None:
        self.data, self.optics, self.given = data, data.optics, probes
        self.floor = float(min(np.quantile(data.mean, tuning.Scans.floor), data.mean.mean() / 2))
        self.pattern = np.maximum(data.mean - self.floor, 0)  # of the beam, in the far field
        self.frame, self.centre = data.mean.shape, centre_of(data.mean)
        self.offsets = offsets_from(self.centre, self.frame)
        self.beam = np.array([self._width(axis) for axis in (0, 1)])
        backend, changes = data.backend, self._changes()
        self.slopes = self._shadow_slopes(changes)
        profiles = (to_host(backend.xp.sum(changes, axis=2 - axis)) for axis in (0, 1))
        self.deflections = np.column_stack(list(map(np.dot, profiles, self.offsets)))

    def _width(self, axis: int) -> float:
        """Of the beam on the detector, in pixels."""
        order = np.argsort(np.abs(self.offsets[axis]))
        held = np.cumsum(self.pattern.sum(axis=1 - axis)[order])
        return float(np.searchsorted(held, BEAM_SHARE * held[-1]) + 1)

    def _shadow_slopes(self, changes: Array) -> np.ndarray | None:
        """A wide beam is binned, so that the details that are compared scale with it."""
        data, xp = self.data, self.data.backend.xp
        contrast = changes / data.backend.array(data.mean + 0.1 * data.mean.max(), np.float32)
        if (side := max(1, round(self.beam.min() / SHADOW_WIDTH))) > 1:
            shift = np.rint(np.divide(self.frame, 2) - self.centre).astype(int).tolist()
            contrast = block_sums(xp, xp.roll(contrast, tuple(shift), axis=(1, 2)), side, side)
        most = min(MAX_PAIRS, data.frames.room * side**2 // 8)
        pairs = min(max(PAIR_READINGS * side**2 // data.mean.size, MAX_PAIRS // 4), most)
        slopes = orientation.shadow_slopes(data.backend, contrast, data.positions, pairs)
        return None if slopes is None else side * slopes

    def _changes(self) -> Array:
        """Each frame less the mean one, (J, H, W), and zero where there is no reading."""
        frames, xp = self.data.frames, self.data.backend.xp
        psi = frames.block(np.arange(len(frames)))
        light, present = psi**2, xp.astype(psi >= 0, psi.dtype)
        mean = xp.sum(light * present, axis=0) / xp.maximum(xp.sum(present, axis=0), 1.0)
        return xp.reshape((light - mean) * present, (-1, *self.frame))

    def rounds(self) -> Iterator[Round]:
        """The likeliest first. Within a round, the scan as it was given comes first."""
        seen, (rough, close) = list(self.from_shadows()), tuning.Scans.promising
        if seen and self._fresnel_zones() > tuning.Scans.sharp_shadow:
            yield Round(seen, rough)
            # The sharper the shadow, the closer to the true defocus a start must be.
            seen = [start for factor in OTHER_SLOPES for start in self.from_shadows(factor)]
        geometry, likely = self._blind_geometry(), [AS_GIVEN]
        bent = orientation.from_deflections(self.deflections, self.data.positions)
        if bent is not None and not _is_among(bent, likely):
            likely.append(bent)
        yield Round([start for one in likely for start in self._blind(geometry, one)] + seen, close)
        others = [one for one in MISTAKES if not _is_among(one, likely)]
        yield Round([start for one in others for start in self._blind(geometry, one)], close)
        if self.data.pace == 1:  # in dim light a narrower scan predicts better even if it is wrong
            scaled = (scale * AS_GIVEN for scale in OTHER_SCALES)
            yield Round([start for one in scaled for start in self._blind(geometry, one)], close)

    def _fresnel_zones(self) -> float:
        """About how many details a shadow shows across the beam."""
        assert self.slopes is not None
        area = abs(np.linalg.det(self.slopes)) * math.prod(self._far_field().pixel)
        return math.prod(self.beam) / math.sqrt(area * math.prod(self.frame) + 1e-30)

    def from_shadows(self, factor: float = 1) -> Iterator[Start]:
        """The shadow moves against the scan, by the magnification times the step."""
        if self.slopes is None:
            return
        optics, slopes = self.optics, factor * self.slopes
        zoom = -slopes * (1 if optics is None else optics.pixels[:, None])
        turned, size = nearest_orthogonal(zoom), math.sqrt(abs(np.linalg.det(zoom)))
        known = optics and optics.magnification
        if optics is not None:
            magnification = known or (1.0 if abs(size - 1) < PLANE else size)
            if optics.needs_near_field(magnification, self.beam):
                geometry, turns = self._near_field(magnification), _snapped(turned)
                if np.abs(zoom / size - turned).max() > STRETCH:  # here it shows a distortion too
                    turns.append(zoom / size)
                yield from (self._near(geometry, one * np.sign(magnification)) for one in turns)
                return
        if self.given is not None:
            for one in _snapped(least_change(turned)):
                yield from self._blind(self._far_field(), one)
            return
        turned = turned * np.sign(known) if known and math.isfinite(known) else least_change(turned)
        # An astigmatic beam, with the sample between its foci, also mirrors the shadow. That is the
        # less likely cause if the shadow is as large along both axes.
        saddle = np.linalg.det(turned) < 0 and abs(zoom[0, 1] - zoom[1, 0]) < 0.2 * size
        turns, sizes = _snapped(turned), np.linalg.svd(zoom, compute_uv=False)
        if saddle:
            turns.insert(len(turns) if sizes[1] > ROUND * sizes[0] else 0, AS_GIVEN)
        for one in turns:
            per_pixel = -slopes @ one.T * self._far_field().pixel
            spread = np.linalg.pinv(per_pixel) * self.frame
            yield Start(
                self._far_field(), one, self._defocused((spread + spread.T) / 2), self.floor
            )

    def _far_field(self) -> Geometry:
        return Geometry() if self.optics is None else self.optics.far_field(self.frame)

    def _near_field(self, magnification: float) -> Geometry:
        assert self.optics is not None
        mean = self.data.mean
        lit = max(edge.mean() for edge in (mean[0], mean[-1], mean[:, 0], mean[:, -1])) > LIT_EDGE
        return self.optics.near_field(magnification, self.frame, lit)

    def _blind_geometry(self) -> Geometry:
        """Without a focus, the beam is a plane wave if far-field windows would not overlap."""
        if (optics := self.optics) is not None:
            magnification = optics.magnification or 1.0
            apart = usual_step(self.data.positions) > optics.far_window.min()
            if optics.needs_near_field(magnification, self.beam) and (
                optics.magnification or apart
            ):
                return self._near_field(magnification)
        return self._far_field()

    def _blind(self, geometry: Geometry, turned: np.ndarray) -> Iterator[Start]:
        """Starts that rely on no shadow. Only a known beam can tell a half turn from none."""
        if geometry.is_near:
            yield from (self._near(geometry, sign * turned) for sign in (1, -1))
        elif self.given is not None:
            yield from (
                Start(geometry, sign * turned, self._aligned(), self.floor) for sign in (1, -1)
            )
        else:
            spread = np.diag(BLIND_WIDTH * np.square(self.frame) / self.beam)
            probes = (self._pinhole(), *(self._defocused(sign * spread) for sign in (0, 1, -1)))
            yield from (Start(geometry, turned, probe, self.floor) for probe in probes)

    def _near(self, geometry: Geometry, turned: np.ndarray) -> Start:
        """The mean frame, taken back to the sample as a wave with a flat phase."""
        assert self.optics is not None
        gaps = [(gap, gap) for gap in geometry.margins]
        wave = np.pad(np.sqrt(self.data.mean), gaps, mode="edge")
        if self.given is None:
            back = self.optics.transfer(geometry, wave.shape).conj()
            return Start(geometry, turned, np.fft.ifft2(np.fft.fft2(wave) * back)[None])
        given = _resized(self.given, wave.shape)
        return Start(geometry, turned, given * np.linalg.norm(wave) / np.linalg.norm(given))

    def _defocused(self, spread: np.ndarray) -> np.ndarray:
        """The beam that gives the mean frame. `spread` takes a frequency to where it meets the
        sample, in pixels; out of focus it is wavelength · defocus / pixel² times the identity."""
        f = np.stack(np.meshgrid(*map(np.divide, self.offsets, self.frame), indexing="ij"))
        phase = -np.pi * np.einsum("ikl,ij,jkl->kl", f, spread, f)
        wave = np.fft.ifft2(np.sqrt(self.pattern) * np.exp(1j * phase), norm="ortho")
        return np.fft.fftshift(wave)[None]

    def _pinhole(self) -> np.ndarray:
        down, across = ((np.arange(n) - n // 2) / n for n in self.frame)
        disc = np.hypot(down[:, None], across) <= BLIND_WIDTH / 3
        return self._matched(disc[None].astype(complex))

    def _aligned(self) -> np.ndarray:
        assert self.given is not None
        return self._matched(
            _resized(self.given, self.frame)
            * (self.optics.fresnel_phase(self.frame) if self.optics else 1)
        )

    def _matched(self, probes: np.ndarray) -> np.ndarray:
        """With the mean frame's power, and tilted so that its pattern has that frame's centre."""
        own = centre_of(np.sum(np.abs(np.fft.fft2(probes)) ** 2, axis=0))
        apart = (self.centre - own + np.divide(self.frame, 2)) % self.frame - np.divide(
            self.frame, 2
        )
        tilted = probes * tilt(self.frame, np.rint(apart) / self.frame)
        return tilted * math.sqrt(self.pattern.sum()) / np.linalg.norm(probes)


def _resized(probes: np.ndarray, window: tuple[int, ...]) -> np.ndarray:
    """Cropped or extended about their middle."""
    rows, columns = (
        np.clip(np.arange(new) + (old - new) // 2, 0, old - 1)
        for old, new in zip(probes.shape[1:], window, strict=True)
    )
    return probes[:, rows[:, None], columns]


def _snapped(turned: np.ndarray) -> list[np.ndarray]:
    """A measured orientation; but first, or instead, one along the axes if that is nearly it."""
    plain = max(
        np.concatenate([[AS_GIVEN], MISTAKES, [-AS_GIVEN], -MISTAKES]),
        key=lambda one: np.sum(one * turned),
    )
    apart = math.degrees(math.acos(min(np.sum(plain * turned) / 2, 1)))
    return [plain] * (apart < 3 * SAME_DEGREES) + [turned] * (apart > SAME_DEGREES)


def _is_among(one: np.ndarray, others: list[np.ndarray]) -> bool:
    bar = 2 * math.cos(math.radians(SAME_DEGREES))
    return any(abs(np.sum(one * other)) > bar for other in others)
