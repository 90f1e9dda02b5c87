"""Far-field diffraction patterns as a camera records them, with zero frequency anywhere."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import checks
from ..arrays.backend import Array, backend_of, to_host
from ..arrays.symmetry import spectrum_of
from ..figures import PIXELS, draw_estimate, draw_image, draw_phase, draw_scale_bar, panels
from ..operators.fourier import Fourier
from ..result import Result
from ..runtime.dispatch import exclude_readings
from ..runtime.frames import Frames
from ..runtime.readings import add_notes, holds_counts
from ..runtime.request import check_request
from ..summary import heading_of
from .base import Call, Instrument, Prepared, refuse_colour

SYMMETRIC = 0.5  # the correlation with its mirror image at which a pattern shows its centre
SUMMED = 8  # the centre, a beam stop and the kind of readings are found from this many patterns
SHELLS = 24  # rings of spatial frequency in the figure
# Zero frequency and its neighbours are dark below this share of the peak intensity. A nonnegative
# object has its peak there, which alone gives the 3×3 pixels a mean of 1/9.
DARK_CENTRE = 0.05
MAX_STOP = 0.1  # share of the pattern; a larger region of zeros includes true readings
AS_COUNTS = (
    'The readings are whole numbers, so they were taken as counts, not measured="amplitude".'
)
STOP_IGNORED = "The zeros around zero frequency were taken for a beam stop, and set aside."
STOP_SUSPECTED = (
    "The pattern is dark at zero frequency. If a beam stop covers it, mark the covered readings "
    "False in `valid`."
)
BETWEEN_PIXELS = (
    " Zero frequency lies between pixels, which only a complex object can account for; "
    'try signal="complex".'
)


def diffraction(pattern: Array, *, center: Sequence[int] | None = None, **options: Any) -> Result:
    """Recover an object or a crystal from a far-field pattern that was taken with no mask.

    Parameters
    ----------
    pattern : array
        Of shape `(*batch, H, W)`, centred or not. Whole numbers are taken as intensities and others
        as amplitudes, unless `measured` is given. Mark a beam stop False in `valid`.
    center : (int, int), optional
        The row and column of zero frequency. By default it is found.
    **options
        Those of `solve`, except `offset`, and two more. `ndim` is the number of axes of one
        pattern, from 1 to 3: by default as many as `center` has, or else two, or one for a single
        row. `oversample` says that the object spans at most 1/oversample of each axis.

    Returns
    -------
    Result
        x has the pattern's shape divided by `oversample`, and is centred. The pattern cannot show
        its inversion or its global phase. The centre that was used is `settings["center"]`.
    """
    call = Call("diffraction", pattern, options, ("measured", "ndim", "oversample"))
    ndim = call.settings.pop("ndim", None)
    if ndim is None:
        ndim = default_ndim(call.shape) if center is None else np.size(center)
    if len(call.shape) < (ndim := checks.whole("ndim", ndim, 1, 3)):
        raise ValueError(f"pattern has shape {call.shape}, but one pattern has {ndim} axes")
    if ndim == 2:
        refuse_colour("pattern", call.shape)
    return call.run(Diffraction(call.shape[-ndim:], call.dtype, center, **call.settings))


def default_ndim(shape: tuple[int, ...]) -> int:
    """Patterns are images, unless the array is a single row or column."""
    return min(2, sum(size > 1 for size in shape)) or 1


class Diffraction(Instrument):
    """Rolls each pattern so that zero frequency comes first, where `Fourier` has it."""

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: np.dtype[Any],
        center: Any = None,
        *,
        oversample: float = 1,
        measured: str | None = None,
        device: str | None = None,
        max_memory: int | None = None,
        **settings: Any,
    ) -> None:
        self._check = partial(check_request, far_field(shape, oversample), dtype, **settings)
        # Floats are provisionally intensities, until `calibrate` has seen whether they are whole.
        self._undecided = measured is None and dtype.kind not in "iu"
        super().__init__(self._check(measured=measured or "intensity"), device, max_memory)
        self.shape, self.oversample = shape, float(oversample)
        self.centre = None if center is None else Centre(_check_center(center, shape))
        self._stop: np.ndarray | None = None  # True behind a beam stop, shape (1, m)
        self._notes: list[str] = []

    def calibrate(self, read: Callable[[int, int], Frames], count: int) -> list[str]:
        if count == 0:
            return []
        frames, remarks = read(0, min(count, SUMMED)), []
        y, valid = self._on_host(frames)
        valid = valid & np.isfinite(y)
        if self._undecided and holds_counts(to_host(frames.y).reshape(y.shape)[valid]):
            self._notes.append(AS_COUNTS)
        elif self._undecided:
            self.request = self._check(measured="amplitude")
        total, seen = np.where(valid, y, 0).sum(axis=0), valid.sum(axis=0)
        mean = total / np.maximum(seen, 1)
        if self.centre is None:
            self.centre = find_centre(mean, seen > 0)
            pixel = ",".join(map(str, self.centre.place))
            remarks.append(f"zero frequency is at pixel {pixel}; --center overrides that")
        intensity = np.maximum(mean, 0) ** (1 if self.request.measured == "intensity" else 2)
        self._stop, notes = find_beam_stop(np.where(seen > 0, intensity, np.nan), self.centre.place)
        self._notes += notes
        return remarks

    def settings(self) -> dict[str, Any]:
        center = self.centre and list(self.centre.place)
        return super().settings() | {"center": center, "oversample": self.oversample}

    def prepare(self, frames: Frames) -> Iterator[Prepared]:
        if self._stop is not None:
            frames = frames._replace(valid=exclude_readings(frames.valid, self._stop))
        y, valid, clipped = map(self._roll, (frames.y, frames.valid, frames.clipped))
        yield Prepared(self.request, frames._replace(y=y, valid=valid, clipped=clipped))

    def finish(self, prepared: Prepared, solution: Result) -> Result:
        if self.centre and self.centre.between_pixels and self.request.dtype.kind != "c":
            solution = replace(solution, message=solution.message + BETWEEN_PIXELS)
        for note in self._notes:
            solution = add_notes(solution, [note] * len(solution.message))
        return solution

    def predict(self, x: Array, fitted: dict[str, Any], offset: Array | None) -> Array:
        return self._roll(super().predict(x, fitted, offset), back=True)

    def draw(self, frames: Frames, result: Result) -> Any:
        (y, *_), (valid, *_) = self._on_host(next(self.prepare(frames)).frames)
        amplitudes = np.maximum(y, 0) ** (0.5 if self.request.measured == "intensity" else 1)
        x = to_host(result.x)[0]
        fit = np.abs(self.request.operator @ x)
        return draw_diffraction(np.where(valid, amplitudes, np.nan), x, fit, heading_of(result))

    def _on_host(self, frames: Frames) -> tuple[np.ndarray, np.ndarray]:
        """The readings and which of them are valid, both of shape (signals, *pattern)."""
        y = to_host(frames.y).astype(float)
        valid = np.broadcast_to(True if frames.valid is None else to_host(frames.valid), y.shape)
        return y.reshape(-1, *self.shape), valid.reshape(-1, *self.shape)

    def _roll(self, rows: Array, back: bool = False) -> Array:
        if rows is None or self.centre is None:
            return rows
        backend, shifts = backend_of(rows), tuple(i if back else -i for i in self.centre.place)
        with backend.scope():
            patterns = backend.xp.reshape(rows, (-1, *self.shape))
            rolled = backend.xp.roll(patterns, shifts, axis=tuple(range(1, patterns.ndim)))
            return backend.xp.reshape(rolled, rows.shape)


def far_field(shape: tuple[int, ...], oversample: float) -> Fourier:
    """The operator whose patterns have this shape."""
    factor = max(checks.positive("oversample", oversample), 1)
    A = Fourier([round(size / factor) for size in shape], oversample=oversample)
    if A.out_shape != shape:
        raise ValueError(f"an oversampling of {oversample:g} does not divide the shape {shape}")
    return A


def _check_center(center: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    place = tuple(checks.whole("center", index, 0) for index in np.ravel(to_host(center)))
    if len(place) != len(shape) or np.greater_equal(place, shape).any():
        raise ValueError(f"center (--center) is {place}, not a pixel of a pattern of shape {shape}")
    return place


class Centre(NamedTuple):
    place: tuple[int, ...]
    between_pixels: bool = False


def find_centre(pattern: np.ndarray, valid: np.ndarray) -> Centre:
    """Zero frequency: the point about which the pattern is symmetric, as a real object's is.

    The pattern is periodic, so it is also symmetric about the points half a period away along any
    axis. The brightest of these is taken; but if one is the middle or the corner, or if there is no
    symmetry, only those two are considered.
    """
    valid = valid & np.isfinite(pattern)
    roots, shape = np.sqrt(np.where(valid, np.maximum(pattern, 0), 0.0)), np.array(pattern.shape)
    values = valid * (roots - roots.sum() / max(valid.sum(), 1))

    def convolve(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Σ_r u(r) v(s - r) for every s, which is twice the centre."""
        return np.asarray(np.fft.ifftn(spectrum_of(u) * spectrum_of(v.astype(float))).real)

    power = convolve(values**2, valid)
    likeness = convolve(values, values) / np.maximum(power, 0.1 * power.max() + 1e-300)
    twice = np.array(np.unravel_index(likeness.argmax(), pattern.shape))
    if likeness.max() < SYMMETRIC:
        doubled = [shape // 2 * 2, 0 * shape]
    elif np.all((twice == 0) | (twice == shape // 2 * 2 % shape)):
        doubled = [np.where(twice > 0, twice, shape), np.where(twice > 0, twice - shape, 0)]
    else:
        doubled = [twice + shape * side for side in np.ndindex((2,) * pattern.ndim)]
    found = [Centre(tuple((c // 2 % shape).tolist()), bool(np.any(c % 2))) for c in doubled]
    return max(found, key=lambda centre: _brightness(roots, valid, centre.place))


def find_beam_stop(
    intensity: np.ndarray, centre: tuple[int, ...]
) -> tuple[np.ndarray | None, list[str]]:
    """The connected zeros around the centre as one row, if they are a beam stop; and a note.

    `intensity` is one pattern, with NaN for invalid readings. A stop that lets some light through
    has no clear edge, so it only gets the note.
    """
    from scipy import ndimage

    middle, axes = tuple(size // 2 for size in intensity.shape), tuple(range(intensity.ndim))
    shift = np.subtract(middle, centre)
    centred, peak = np.roll(intensity, shift, axes), np.nanmax(intensity, initial=0)
    if peak == 0 or np.isnan(centred[middle]):
        return None, []
    if centred[middle] > 0:
        near = centred[tuple(slice(max(i - 1, 0), i + 2) for i in middle)]
        dark = max(centred[middle] / 9, np.nanmean(near)) < DARK_CENTRE * peak
        return None, [STOP_SUSPECTED] * bool(dark)
    labels = ndimage.label(centred == 0)[0]
    stop = labels == labels[middle]
    if 1 < stop.sum() <= MAX_STOP * stop.size:  # a single zero may be an object of zero mean
        return np.roll(stop, -shift, axes).reshape(1, -1), [STOP_IGNORED]
    return None, [STOP_SUSPECTED]


def _brightness(roots: np.ndarray, valid: np.ndarray, place: tuple[int, ...]) -> float:
    """A mean weighted strongly towards `place`. It leaves out zeros, which may be a beam stop."""
    gaps = [
        (np.arange(n) - c + n // 2) % n - n // 2 for n, c in zip(roots.shape, place, strict=True)
    ]
    squared = sum(gap**2 for gap in np.meshgrid(*gaps, indexing="ij", sparse=True))
    weights = (valid & (roots > 0)) / (1.0 + squared) ** roots.ndim
    return float(np.sum(weights * roots) / (weights.sum() + 1e-300))


def draw_diffraction(amplitudes: np.ndarray, x: np.ndarray, fit: np.ndarray, title: str) -> Any:
    """The pattern, the object, and 1 - ‖fit - ψ‖ / ‖ψ‖ in shells of spatial frequency."""
    figure, (left, middle, *more, right) = panels(
        3 + (x.dtype.kind == "c" and x.ndim == 2), title=title
    )
    for axes in more:
        draw_phase(axes, x)
    shown = np.log10(np.fft.fftshift(amplitudes) ** 2 + 1e-8 * np.nanmax(amplitudes) ** 2 + 1e-300)
    if shown.ndim == 1:
        left.plot(np.fft.fftshift(np.fft.fftfreq(shown.size)), shown)
        left.set(title="Pattern (log intensity)", xlabel="cycles per sample")
    else:
        left.set_facecolor("C0")  # shows through where readings are missing
        section = shown if shown.ndim == 2 else shown[len(shown) // 2]
        draw_image(left, section, "Pattern (log intensity)", vmin=np.nanpercentile(section, 10))
    draw_estimate(middle, x)
    if x.ndim > 1:
        draw_scale_bar(middle, x.shape[-1], 1, PIXELS)

    axes = np.meshgrid(*map(np.fft.fftfreq, fit.shape), indexing="ij")
    known = np.isfinite(amplitudes)
    radii, edges = np.linalg.norm(axes, axis=0)[known], np.linspace(0, 0.5, SHELLS + 1)
    miss, power = (
        np.histogram(radii, edges, weights=values[known] ** 2)[0]
        for values in (fit - amplitudes, amplitudes)
    )
    lit = power > 0
    right.plot((edges[:-1] + edges[1] / 2)[lit], 1 - np.sqrt(miss[lit] / power[lit]), ".-")
    right.set(title="Agreement with the pattern", xlabel="cycles per pixel", ylim=(0, 1.02))
    right.set(ylabel="1 - relative residual")
    right.grid(alpha=0.3)
    return figure
