"""Building blocks of the figures. Drawing needs no display."""

import io
import math
import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from .arrays.units import MICROMETRES

MAX_CURVES = 50
PIXELS = " px"  # the unit of a scale bar where no length is known
SHOWN = 0.5, 99.5  # the percentiles that the grey scales of an object span


def panels(columns: int, rows: int = 1, aspect: float = 1, title: str = "") -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    height = 0.6 + 3.5 * min(max(aspect, 0.5), 1.5)
    figure = Figure(figsize=(4.4 * columns, rows * height), layout="constrained")
    if title:
        figure.suptitle(title, fontweight="bold")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def draw_image(axes: Any, image: np.ndarray, title: str, **style: Any) -> Any:
    axes.set(title=title, xticks=[], yticks=[])
    return axes.imshow(image, **{"cmap": "gray"} | style)


def draw_values(axes: Any, image: np.ndarray, title: str, **style: Any) -> None:
    """An image, with a colour bar of its own height."""
    shown = draw_image(axes, image, title, **style)
    axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.05, 1)))


def draw_convergence(axes: Any, histories: Sequence[np.ndarray]) -> None:
    for history in histories[:MAX_CURVES]:
        steps = np.arange(1, len(history) + 1)
        axes.plot(
            steps, np.maximum(history, 1e-17), ".-", color="C0", alpha=len(histories[:9]) ** -0.5
        )
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative residual", yscale="log")
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, high / 2), high)  # a narrower range would repeat its labels
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)


def draw_estimate(axes: Any, x: np.ndarray) -> None:
    title = "Magnitude of the estimate" if x.dtype.kind == "c" else "Estimate"
    x = np.abs(x) if x.dtype.kind == "c" else x
    if x.ndim == 1:
        axes.vlines(np.arange(x.size), 0, x)
        axes.axhline(0, color="black", linewidth=0.5)
        axes.set(title=title, xlabel="entry")
    else:
        draw_values(axes, x if x.ndim == 2 else np.abs(x).max(axis=0), title)


def draw_recovery(
    x: np.ndarray, histories: Sequence[np.ndarray], title: str, pixel: Any, unit: str
) -> Any:
    """One estimate, beside the convergence curves of up to MAX_CURVES signals.

    `pixel` is the spacing of an image's rows and columns, or None.
    """
    has_phase = x.dtype.kind == "c" and x.ndim == 2
    figure, (*images, curve) = panels(2 + has_phase, title=title)
    draw_estimate(images[0], x)
    if has_phase:
        draw_phase(images[1], x)
    pixel, unit = ((1, 1), PIXELS) if pixel is None else (pixel, unit)
    for axes in images if x.ndim > 1 else ():
        axes.set_aspect(pixel[0] / pixel[1])
        draw_scale_bar(axes, x.shape[-1], pixel[1], unit)
    draw_convergence(curve, histories)
    return figure


def draw_phase(axes: Any, x: np.ndarray) -> None:
    """Where x is not zero."""
    style = {"cmap": "hsv", "vmin": -np.pi, "vmax": np.pi, "interpolation": "nearest"}
    phase = np.where(x == 0, np.nan, np.angle(x))
    draw_values(axes, phase, "Phase (rad)", **style)


def _as_png(figure: Any) -> bytes:
    figure.savefig(stream := io.BytesIO(), format="png")
    return stream.getvalue()


def for_display(figure: Any) -> Any:
    """A notebook shows it once, as a cell's value. Elsewhere pyplot can, if that is imported."""
    figure._repr_png_ = partial(_as_png, figure)
    pyplot = sys.modules.get("matplotlib.pyplot")
    if pyplot is not None and "inline" not in pyplot.get_backend():
        pyplot.figure(FigureClass=lambda **_: figure)
    return figure


def in_micrometres(unit: str | None) -> tuple[float, str]:
    """What lengths in this unit are multiplied by to be shown, and the text that follows them."""
    return (MICROMETRES[unit], " µm") if unit else (1, "")


def draw_scale_bar(axes: Any, width: int, pixel: float, unit: str = "") -> None:
    """A bar of a round length, about a fifth of an image that is `width` pixels wide."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    decade = 10 ** math.floor(math.log10(width * pixel / 5))
    length = max(size * decade for size in (1, 2, 5) if size * decade <= width * pixel / 4.99)
    bar = AnchoredSizeBar(
        *(axes.transData, length / pixel, f"{length:g}{unit}", "lower right"),
        pad=0.4,
        size_vertical=width / 150,
    )
    bar.patch.set(linewidth=0, alpha=0.85)
    axes.add_artist(bar)


def draw_transmittance(left: Any, right: Any, x: np.ndarray, pixel: np.ndarray, unit: str) -> None:
    """Its amplitude and its phase, with scale bars. x is NaN where it is not known."""
    for axes, image, title in ((left, np.abs(x), "Amplitude"), (right, np.angle(x), "Phase (rad)")):
        low, high = np.nanpercentile(image, SHOWN)
        draw_values(axes, image, title, vmin=low, vmax=high)
        axes.set_aspect(pixel[0] / pixel[1])
        draw_scale_bar(axes, image.shape[1], pixel[1], unit)


def draw_pupil(left: Any, right: Any, pupil: np.ndarray) -> None:
    """Its amplitude and its phase, where it passes light."""
    lit = np.abs(pupil) > 0.05 * np.abs(pupil).max()
    box = tuple(slice(where.min(), where.max() + 1) for where in np.nonzero(lit) if where.size)
    waves = np.where(lit, np.angle(pupil) / (2 * np.pi), np.nan)[box]
    most = np.nanmax(np.abs(waves), initial=0.01)
    style = {"cmap": "twilight_shifted" if most > 0.49 else "RdBu_r", "vmin": -most, "vmax": most}
    draw_values(left, np.abs(pupil)[box], "Pupil amplitude", vmin=0)
    draw_values(right, waves, "Pupil phase (waves)", **style)
    for axes in (left, right):
        axes.set_aspect(waves.shape[1] / waves.shape[0])
