"""The images of a point as a function of a few parameters, and their derivatives.

The pupil of plane j is  detail · exp(Σ parameter[k] · factor[k, j] · term[k]),  where the terms are
Zernike's polynomials. Imaginary factors give the phase and real ones the amplitude. Factors that
differ between planes give a drift, a scale of the defocus and exposures. `detail` is the aperture,
unless the pupil is fitted point by point.

A bead's size, or a lens's colour error, spreads the focus. Each image is then the mean of two, at
plus and minus that spread. The last two parameters are the camera's: the variance of a Gaussian
blur, and a dark level.
"""

import math
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...arrays.backend import Array, Backend, to_host
from ...problem.detector.response import FIT
from .. import zernike
from .setup import Setup

# The places of the parameters. The phase's are those of Zernike's terms, but for a true defocus.
FLUX, TILTS, FOCUS = 0, [2, 1], zernike.DEFOCUS  # the tilts along the rows and the columns
PHASE = slice(FOCUS + 1, zernike.TERMS)
AMPLITUDE = slice(zernike.TERMS, zernike.TERMS + 14)  # up to the fourth order
SPREAD, BLUR, DARK = -3, -2, -1
PLANES = slice(AMPLITUDE.stop, SPREAD)  # those that differ between the planes


class Estimate(NamedTuple):
    parameters: np.ndarray
    detail: Array  # (height, width), complex


class Images(NamedTuple):
    """The predicted images, with the steps on the way to them."""

    estimate: Estimate
    factors: np.ndarray  # (parameters - 2, foci, planes), for one focus or two
    smooth: Array  # (foci, planes, height, width): the pupils without the detail
    pupils: Array  # and with it
    fields: Array  # (foci, planes, *fine grid)
    sharp: Array  # (planes, *fine grid)
    camera: tuple[Array, Array]  # the matrices that blur, sample and crop the rows and the columns
    light: Array  # (planes, *window), without the dark level


class PupilModel:
    """For a `window` of the frames, which is the first rows and columns of a periodic `grid`.

    A `rough` model blurs the camera's samples, and so need not compute the intensity between them.
    """

    def __init__(
        self,
        backend: Backend,
        setup: Setup,
        window: tuple[int, ...],
        grid: tuple[int, ...],
        rough: bool = False,
    ) -> None:
        self.backend, self.setup, self.window, self.grid = backend, setup, window, grid
        lens, given = setup.lens, setup.camera.exposure
        self.fine = math.ceil(lens.cutoff.max() / (0.5 if rough else tuning.Pupils.max_cutoff))
        sides = 2 * np.ceil(lens.cutoff * grid).astype(int) + 3
        self.shape = tuple(
            np.minimum(sides, math.ceil(2 * lens.cutoff.max()) * np.array(grid)).tolist()
        )
        self.places = lens.pupil_grid(grid, self.shape)
        aperture, lag = setup.aperture(*self.places), setup.lag(np.hypot(*self.places))
        self.inside = aperture > 0
        self.depth = float(1 / np.std(lag[self.inside]))  # the defocus of one wave RMS
        self.aperture = backend.array(aperture / np.linalg.norm(aperture), np.complex64)
        self.terms = self.terms_at(*self.places) * self.inside
        self._factors, self._kinds = _factors(setup)
        self.count = len(self._kinds) - BLUR
        self.exposure_places = PLANES.start + np.flatnonzero(self._kinds[PLANES.start :] == FLUX)
        self._shapes = backend.array(self.terms[self._kinds].reshape(-1, lag.size), np.float32)
        self._exposures = np.broadcast_to(
            1.0 if given in (None, FIT) else given, setup.defocus.shape
        )
        gains = self.fine * np.sqrt(self._exposures / self._exposures.mean())[:, None, None]
        turns = gains * np.exp(2j * np.pi * setup.defocus[:, None, None] * lag)
        self._turns = backend.array(turns, np.complex64)

    def terms_at(self, down: np.ndarray, across: np.ndarray) -> np.ndarray:
        """Zernike's terms at these points, but with the true defocus in place of the fourth."""
        radii = np.hypot(down, across)
        terms = zernike.basis(down / np.maximum(radii, 1), across / np.maximum(radii, 1))
        terms[TILTS] = 2 * down, 2 * across
        terms[FOCUS] = -self.depth * self.setup.lag(radii)
        return terms

    def logs(self, parameters: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Of the pupil that all planes share, given the terms at some points."""
        shared = slice(PLANES.start)
        return np.tensordot(
            self._factors[shared, 0, 0] * parameters[shared], terms[self._kinds[shared]], 1
        )

    def exposures(self, parameters: np.ndarray) -> np.ndarray:
        """Of each plane, with a mean of 1."""
        places = self.exposure_places
        levels = self._exposures * np.exp(2 * parameters[places] @ self._factors[places, 0].real)
        return np.asarray(levels / levels.mean())

    def _fields(self, pupils: Array) -> Array:
        padded = self.backend.kernels.pad(pupils, tuple(self.fine * n for n in self.grid), (0, 0))
        return self.backend.transforms.fft(padded, 2, inverse=True, overwrite=True)

    def _camera(self, variance: float, slope: bool = False) -> tuple[Array, Array]:
        """As in `Images`; or the derivatives of those matrices in the blur's variance."""
        matrices = []
        for size, period in zip(self.window, self.grid, strict=True):
            rate = -2 * (np.pi * np.fft.rfftfreq(self.fine * period, 1 / self.fine)) ** 2
            transfer = np.exp(rate * max(variance, -0.05)) * (rate if slope else 1)
            kernel = np.fft.irfft(transfer, self.fine * period).astype(np.float32)
            apart = self.fine * np.arange(size)[:, None] - np.arange(len(kernel))
            matrices.append(self.backend.array(kernel[apart]))
        return matrices[0], matrices[1].T

    def images(self, estimate: Estimate) -> Images:
        xp, (parameters, detail) = self.backend.xp, estimate
        factors = self._factors if parameters[SPREAD] else self._factors.mean(axis=1, keepdims=True)
        weights, foci = factors.reshape(len(factors), -1).T * parameters[:BLUR], factors.shape[1]
        size, phase = (
            xp.reshape(self.backend.array(part, np.float32) @ self._shapes, (foci, -1, *self.shape))
            for part in (weights.real, weights.imag)
        )
        size = xp.exp(xp.minimum(size, 20.0)) / math.sqrt(foci)
        smooth = (size * xp.cos(phase) + 1j * (size * xp.sin(phase))) * self._turns
        fields, (down, across) = (
            self._fields(pupils := smooth * detail),
            self._camera(parameters[BLUR]),
        )
        sharp = xp.sum(self.backend.kernels.power(fields), axis=0)
        return Images(
            estimate, factors, smooth, pupils, fields, sharp, (down, across), down @ sharp @ across
        )

    def _blur_slope(self, images: Images) -> Array:
        slopes = self._camera(images.estimate.parameters[BLUR], slope=True)
        (down, across), sharp = images.camera, images.sharp
        return slopes[0] @ sharp @ across + down @ sharp @ slopes[1]

    def gradient(self, images: Images, slopes: Array) -> tuple[np.ndarray, Array]:
        """In the parameters and the detail, of a loss with these slopes in the predicted images."""
        xp, (down, across) = self.backend.xp, images.camera
        back = images.fields * (2 * (down.T @ slopes @ across.T))
        back = self.backend.transforms.fft(back, 2, overwrite=True)
        back = back[..., : self.shape[0], : self.shape[1]]
        products = xp.reshape(xp.conj(back) * images.pupils, (-1, self.inside.size))
        real, imaginary = (
            to_host(self._shapes @ (part(products) + 0).T) for part in (xp.real, xp.imag)
        )
        own = np.sum(images.factors.reshape(real.shape) * (real + 1j * imaginary), axis=1).real
        camera = xp.stack([xp.sum(self._blur_slope(images) * slopes), xp.sum(slopes)])
        return np.r_[own, to_host(camera)], xp.sum(back * xp.conj(images.smooth), axis=(0, 1))

    def normal_matrix(self, images: Images, weights: Array) -> np.ndarray:
        """Jᵀ diag(weights) J, for the derivatives J of the predicted images in the parameters.

        Of a long stack, only some of the planes are computed.
        """
        xp, blur, (down, across) = self.backend.xp, self._blur_slope(images), images.camera
        shapes, total = xp.reshape(self._shapes, (-1, 1, *self.shape)), np.zeros((self.count,) * 2)
        size = max(1, tuning.Pupils.block // math.prod(images.fields[:, 0, ...].shape))
        planes = np.flatnonzero(to_host(xp.any(weights > 0, axis=(1, 2))))
        chosen = (
            planes
            if self.setup.camera.exposure == FIT
            else spread_over(planes, tuning.Pupils.planes[1])
        )
        for j in chosen.tolist():
            back, pupils, rows = 2 * xp.conj(images.fields[:, j, ...]), images.pupils[:, j, ...], []
            factors = self.backend.array(images.factors[:, :, j, None, None], np.complex64)
            for start in range(0, shapes.shape[0], size):
                part = slice(start, min(start + size, shapes.shape[0]))
                changes = self._fields(shapes[part, ...] * (factors[part, ...] * pupils))
                changes *= back
                rows.append(down @ xp.sum(xp.real(changes), axis=1) @ across)
            rows.append(xp.stack([blur[j, ...], xp.ones_like(blur[j, ...])]))
            table = xp.reshape(xp.concat(rows) * xp.sqrt(weights[j, ...]), (self.count, -1))
            total += to_host(table @ table.T)
        return total * len(planes) / max(len(chosen), 1)

    def pupil(self, estimate: Estimate, frame: tuple[int, ...]) -> np.ndarray:
        """At a defocus of zero, without its tilts, on the centred spectrum of such a frame."""
        from scipy.ndimage import map_coordinates

        lens, parameters = self.setup.lens, estimate.parameters.copy()
        down, across = lens.pupil_grid(frame, self.setup.operator(frame).in_shape)
        if estimate.detail is self.aperture:
            pupil = self.setup.aperture(down, across).astype(complex)
        else:
            radii, detail = lens.cutoff * self.grid, to_host(estimate.detail)
            places = down * radii[0] + self.shape[0] // 2, across * radii[1] + self.shape[1] // 2
            pupil = map_coordinates(detail, places, order=1)
        parameters[[FLUX, *TILTS]], lit = 0, pupil != 0
        for some in np.array_split(np.flatnonzero(lit), 1 + lit.sum() // 2**15):
            terms = self.terms_at(down.flat[some], across.flat[some])
            pupil.flat[some] *= np.exp(self.logs(parameters, terms))
        return np.asarray(pupil / (np.quantile(np.abs(pupil[lit]), 0.9) or 1))


def spread_over(planes: np.ndarray, most: int) -> np.ndarray:
    """At most so many of them, evenly from the first to the last."""
    return planes[np.rint(np.linspace(0, len(planes) - 1, min(most, len(planes)))).astype(int)]


def _factors(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """Shape (parameters - 2, two foci, planes); and which of the terms each one multiplies.

    A stage drifts, and a bead bleaches, smoothly from one plane to the next.
    """
    planes, turn, (every, most) = len(setup.defocus), 2j * np.pi, tuning.Pupils.drifts
    cosines = np.cos(np.pi * np.outer(np.arange(1, planes), np.arange(planes) + 0.5) / planes)
    slow = cosines[: min(math.ceil(planes / every), most)]
    terms: list[tuple[Array, int]] = [(1, FLUX), *((turn, j) for j in range(1, zernike.TERMS))]
    terms += [(1, 1 + j) for j in range(AMPLITUDE.stop - AMPLITUDE.start)]
    terms += [(turn * (setup.defocus - setup.defocus.mean()) / (setup.defocus.std() or 1), FOCUS)]
    terms += [(turn * one, j) for one in slow for j in TILTS]
    terms += [(one, FLUX) for one in (cosines if setup.camera.exposure == FIT else slow)]
    terms += [(turn * np.array([[1], [-1]]), FOCUS)]
    factors = [np.broadcast_to(factor, (2, planes)) for factor, _ in terms]
    return np.array(factors), np.array([kind for _, kind in terms])
