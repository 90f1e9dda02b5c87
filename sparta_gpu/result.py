"""What `solve` returns, and how an estimate is compared with a known answer."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from array_api_compat import is_dask_array

from . import figures, summary
from .arrays import checks
from .arrays.backend import Array, backend_of, to_host
from .arrays.symmetry import align_phase, aligned
from .arrays.units import unit_suffix

Columns = dict[str, list[Any]]

# The fields with one value per signal, and the dtype that a batch holds them in.
PER_SIGNAL: dict[str, Any] = {
    "success": np.bool_,
    "status": object,
    "message": object,
    "residual": np.float64,
    "iterations": np.int64,
    "k": np.int64,
    "history": object,
}
COLUMNS = (*PER_SIGNAL, "fitted")  # the last with one dictionary per signal


class RecoveryWarning(UserWarning):
    """At least one signal was not recovered; `Result.message` says why and what to try."""


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` and the instruments return.

    For one signal, the fields from `success` to `history` are plain values. For a batch, each is a
    NumPy array with the batch's shape, whatever the device, and `history[i]` is signal i's array.

    Attributes
    ----------
    x : array
        The estimate, in the caller's array library, device and precision.
    success : bool
        Whether the data support x as the answer.
    status : str
        A short name for how the run ended, such as `"converged"` or `"poor_fit"`.
    message : str
        The same as a sentence, with what to try next and notes on how the data were read.
    residual : float
        `‖|Ax + b| - ψ‖ / ‖ψ‖` for the amplitudes ψ, over the readings that were used.
    iterations : int
        Counted over all starts.
    k : int
        The number of nonzeros that was given, or else the number that was found.
    history : array
        The solver's relative residual after each iteration. It jumps at a restart.
    device, kernels : str
        Where the work ran, and which set of kernels did it.
    settings : dict
        The method and the options of the call, with an instrument's optics.
    fitted : dict
        What was estimated from the data besides x, such as a hologram's `"distance"` or a scan's
        `"probe"`. Each instrument's guide lists its entries. In a batch the values start with the
        batch's shape, and are NaN for a frame that was not solved.
    """

    x: Array
    success: Any
    status: Any
    message: Any
    residual: Any
    iterations: Any
    k: Any
    history: Any
    device: str
    kernels: str
    settings: dict[str, Any] = field(default_factory=dict)
    fitted: dict[str, Any] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fitted": {}} | state)  # pickles of 0.1.0 lack it

    @property
    def pixel(self) -> tuple[float, float] | None:
        """The spacing of the rows and the columns of x; None without optics, and for a pupil.

        It is in `unit`, or else in whatever unit the call's plain numbers were in.
        """
        return pixel_of(self.settings, self.fitted)

    @property
    def unit(self) -> str | None:
        """The unit of the result's lengths: `"um"`, `"m"` for a CXI file, or None if unknown."""
        return self.settings.get("unit")

    def predict(self) -> Array:
        """The readings that the estimate implies, with the shape, scale and library of those given.

        They include the detector's effects and a hologram's illumination, and also cover the
        readings that were not valid. The result refers to the operator and the offset for this, so
        do not change those first.

        Raises
        ------
        ValueError
            If the result was saved, pickled or copied, since it then has no operator.
        """
        if (predictor := predictor_of(self)) is None:
            raise ValueError(
                "this result was loaded or copied, so it no longer has its operator; call "
                "predict() on the result that the solver returned"
            )
        return predictor(self)

    def plot(self, index: int | tuple[int, ...] = 0) -> Any:
        """Draw the figure that the command's `--plot` does, and return it.

        A notebook shows the figure. In a script, call its `savefig`, or import `matplotlib.pyplot`
        first and then call `pyplot.show()`. An instrument's figure includes the frames, so do not
        change those first. A result that was saved or pickled has no frames, so its figure leaves
        out the panels that need them.

        Parameters
        ----------
        index : int or tuple of int
            Which signal of a batch to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, which can be changed before it is saved.
        """
        result = self.compute()
        places = np.arange(np.size(result.success)).reshape(np.shape(result.success))
        try:
            place = int(places[index] if isinstance(index, tuple) else places.ravel()[index])
        except (IndexError, TypeError):
            shape = np.shape(result.success)
            raise IndexError(f"{index!r} is no signal of a batch of shape {shape}") from None
        drawer = _DRAWERS.get(result, draw_alone)
        return figures.for_display(drawer(result, place))

    def compute(self, **options: Any) -> "Result":
        """Evaluate the lazy result of a Dask array, solving each chunk once.

        The options go to `dask.compute`. Any other result is returned as it is.
        """
        return self

    def _repr_html_(self) -> str:
        return summary.as_html(self, unit_suffix(self.unit))

    def __repr__(self) -> str:
        where = f"x of shape {tuple(self.x.shape)}, on {self.device} ({self.kernels})"
        if isinstance(self.success, bool):
            return f"<Result: {self.status}, residual {self.residual:.2g}, k={self.k}, {where}>"
        if isinstance(self.success, np.ndarray):
            return f"<Result: {self.success.sum()} of {self.success.size} recovered, {where}>"
        return f"<Result: not computed yet, {where}>"


@dataclass(frozen=True, eq=False, repr=False)
class WithReadings(Result):
    """A result on its way to the caller, whose predicted readings cannot be had from x alone."""

    readings: Array = None  # (signals, m)


# Kept apart from the results, so that `vars`, `asdict` and pickles hold no operator.
_PREDICTORS: WeakKeyDictionary[Result, Callable[[Result], Array]] = WeakKeyDictionary()
Drawer = Callable[[Result, int], Any]  # a figure of the signal at this place in the flattened batch
_DRAWERS: WeakKeyDictionary[Result, Drawer] = WeakKeyDictionary()
# How each instrument draws a result that has lost its frames. The key is the name of a setting or a
# fitted value that only its results have.
SAVED_DRAWERS: dict[str, Drawer] = {}


def pixel_of(settings: dict[str, Any], fitted: dict[str, Any]) -> tuple[float, float] | None:
    """An instrument that resamples has fitted it. A pupil is not an image, and so has none."""
    if settings.get("pixel") is None or "defocus" in settings:
        return None
    rows, columns = np.broadcast_to(fitted.get("pixel", settings["pixel"]), 2).tolist()
    return rows, columns


def one_of(result: Result, place: int) -> Result:
    """The signal at this place in the flattened batch, as a batch of one on the host."""
    batch = np.shape(result.success)
    at = tuple(map(int, np.unravel_index(place, batch)))
    columns = {name: [np.asarray(getattr(result, name))[at]] for name in PER_SIGNAL}
    columns["fitted"] = [{name: np.asarray(value)[at] for name, value in result.fitted.items()}]
    columns |= {name: [str(columns[name][0])] for name in ("status", "message")}
    about = {name: getattr(result, name) for name in ("device", "kernels", "settings")}
    return shaped(to_host(result.x[(*at, ...)])[None], columns, (1,), **about)


def draw_alone(result: Result, place: int) -> Any:
    """The figure of a plain solve, and of any result that has lost its frames."""
    for name, drawer in SAVED_DRAWERS.items():
        if name in result.settings or name in result.fitted:
            return drawer(result, place)
    one, (scale, unit) = one_of(result, place), figures.in_micrometres(result.unit)
    histories = [result.history] if np.ndim(result.success) == 0 else list(result.history.flat)
    title = f"Signal {place}: " * (len(histories) > 1) + summary.heading_of(one)
    pixel = result.pixel and scale * np.array(result.pixel)
    return figures.draw_recovery(one.x[0], histories, title, pixel, unit)


def attach(
    result: Result, predictor: Callable[[Result], Array], drawer: Drawer | None = None
) -> Result:
    """The result as the caller gets it, with what `predict` and `plot` need."""
    if isinstance(result, WithReadings):
        result = Result(**{one.name: getattr(result, one.name) for one in fields(Result)})
    _PREDICTORS[result] = predictor
    if drawer is not None:
        _DRAWERS[result] = drawer
    return result


def predictor_of(result: Result) -> Callable[[Result], Array] | None:
    """What `predict` calls. It can outlive the result."""
    return _PREDICTORS.get(result)


def warn_of_failures(result: Result, stacklevel: int = 3) -> None:
    if result.success is True or is_dask_array(result.success):
        return
    failed = np.flatnonzero(np.logical_not(result.success))
    if result.success is False:
        warnings.warn(result.message, RecoveryWarning, stacklevel=stacklevel)
    elif failed.size:
        first = np.unravel_index(failed[0], result.success.shape)
        warnings.warn(
            f"{failed.size} of {result.success.size} signals were not recovered; see "
            f"result.success. Signal {', '.join(map(str, first))}: {result.message[first]}",
            RecoveryWarning,
            stacklevel=stacklevel,
        )


def columns_of(result: Result) -> Columns:
    """The inverse of `shaped`."""
    values = {name: getattr(result, name) for name in PER_SIGNAL}
    if isinstance(result.success, bool):
        return {name: [value] for name, value in values.items()} | {"fitted": [result.fitted]}
    places = np.ndindex(result.success.shape)
    fitted = [{name: value[at] for name, value in result.fitted.items()} for at in places]
    return {name: value.reshape(-1).tolist() for name, value in values.items()} | {"fitted": fitted}


def stacked(fitted: list[dict[str, Any]], batch: tuple[int, ...]) -> dict[str, Any]:
    """`Result.fitted`, from one dictionary per signal."""
    shapes = {name: np.shape(value) for one in fitted for name, value in one.items()}
    arrays = {  # a resumed run's first chunks may come from a release that fitted less
        name: np.array([one[name] if name in one else np.full(shape, np.nan) for one in fitted])
        for name, shape in shapes.items()
    }
    arrays = {
        n: rows if rows.dtype.kind in "bc" else rows.astype(float) for n, rows in arrays.items()
    }
    shaped = {name: rows.reshape((*batch, *rows.shape[1:])) for name, rows in arrays.items()}
    return {name: value if value.ndim else float(value) for name, value in shaped.items()}


def describe_places(places: Collection[tuple[str, str]]) -> dict[str, Any]:
    """`device` and `kernels` for a result whose chunks ran at these (device, kernels) pairs."""
    devices, kernels = ({place[i] for place in places} for i in (0, 1))
    return {"device": ", ".join(sorted(devices)), "kernels": ", ".join(sorted(kernels))}


def shaped(x: Array, columns: Columns, batch: tuple[int, ...], **rest: Any) -> Result:
    """A result from one list for each per-signal field."""
    values: dict[str, Any] = {
        name: np.fromiter(columns[name], dtype, len(columns[name])).reshape(batch)
        if batch
        else columns[name][0]
        for name, dtype in PER_SIGNAL.items()
    }
    return Result(x=x, **values, **rest, fitted=stacked(columns["fitted"], batch))


def split(result: Result) -> list[Result]:
    """A result with one batch axis, as results for batches of one."""

    def row(i: int) -> Result:
        values = {name: getattr(result, name)[i : i + 1, ...] for name in ("x", *PER_SIGNAL)}
        return replace(result, **values, fitted={n: v[i : i + 1] for n, v in result.fitted.items()})

    return [row(i) for i in range(len(result.success))]


def joined(parts: list[Result], batch: tuple[int, ...]) -> Result:
    """One result from results with one batch axis each."""
    xp, each = backend_of(parts[0].x).xp, [columns_of(part) for part in parts]
    x = parts[0].x if len(parts) == 1 else xp.concat([part.x for part in parts])
    columns = {name: [value for one in each for value in one[name]] for name in COLUMNS}
    where = describe_places({(part.device, part.kernels) for part in parts})
    x = xp.reshape(x, (*batch, *x.shape[1:]))
    result = shaped(x, columns, batch, **where, settings=parts[0].settings)
    readings = [part.readings for part in parts if isinstance(part, WithReadings)]
    if not readings:
        return result
    return WithReadings(
        **vars(result), readings=xp.concat(readings) if readings[1:] else readings[0]
    )


def relative_error(estimate: Array, truth: Array, *, ndim: int | None = None) -> Any:
    """The relative error of an estimate, ignoring its global phase.

    That is the minimum over φ of `‖exp(iφ) estimate - truth‖ / ‖truth‖`.

    Parameters
    ----------
    estimate, truth : array
        Of the same shape.
    ndim : int, optional
        The number of axes of one signal. Give it to get one error per signal of a batch. By default
        the arrays are compared whole.
    """
    u, v = (
        to_host(checks.numeric(name, x)) for name, x in (("estimate", estimate), ("truth", truth))
    )
    if u.shape != v.shape:
        raise ValueError(f"estimate has shape {u.shape} but truth has shape {v.shape}")
    axes = tuple(range(-(u.ndim if ndim is None else checks.whole("ndim", ndim, 1, u.ndim)), 0))
    v = v.astype(np.result_type(v, np.float64))
    unit = np.max(np.abs(v), axis=axes, keepdims=True, initial=0)
    u, v = (x / np.where(unit > 0, unit, 1) for x in (u, v))
    gap, size = (
        np.sqrt(np.sum(np.abs(x) ** 2, axis=axes)) for x in (align_phase(np, u, v, axes) - v, v)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(gap == 0, 0.0, gap / size)
    return float(error) if error.ndim == 0 else error


def align(estimate: Array, truth: Array) -> Array:
    """Shift, invert and turn the phase of an estimate to bring it nearest to the truth.

    Fourier magnitudes with no mask cannot show those three changes, so use this before comparing.
    Shifts are by whole pixels, and wrap round.
    """
    home = backend_of(estimate)
    u, v = (
        to_host(checks.finite(name, x)) for name, x in (("estimate", estimate), ("truth", truth))
    )
    if u.shape != v.shape or u.size == 0 or u.ndim == 0:
        raise ValueError(f"estimate has shape {u.shape} but truth has shape {v.shape}")
    return home.array(aligned(*(x.astype(checks.floating(x.dtype)) for x in (u, v))))
