"""The figure of a reconstructed hologram."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays.backend import to_host
from ...figures import draw_image, draw_scale_bar, draw_values, in_micrometres, panels
from ...result import SAVED_DRAWERS, Result, one_of
from ...summary import heading_of
from .rings import Curve


def draw_hologram(
    result: Result,
    frame: np.ndarray | None = None,
    focus: Curve | None = None,
    distances: Sequence[float] = (),
) -> Any:
    """The transmittance 1 + x of a batch of one; with a frame, also that and the focus curve.

    `distances` are those that were used, or the depths of a volume, which is projected.
    """
    x, unit = to_host(result.x)[0], in_micrometres(result.unit)[1]
    (height, width), label = result.pixel or (1, 1), " (µm)" * bool(unit)
    aspect, rows = x.shape[-2] * height / (x.shape[-1] * width), 1 + (frame is not None)
    columns = 2 * x.ndim - 2 if frame is None else x.ndim
    figure, grid = panels(columns, rows, aspect, heading_of(result))
    images = list(grid)
    if frame is not None:
        _draw_focus(images.pop(3), focus, distances, result.status[0] != "out_of_focus", unit)
        draw_image(images[0], frame, "Frame")
    if x.ndim == 3:
        planes, depths = images.pop(), np.asarray(distances)
        size, brightest = np.abs(x).max(axis=0), np.abs(x).argmax(axis=0)
        shown = np.where(size > 0.2 * size.max(), depths[brightest], np.nan)
        draw_values(images[-1], shown, f"Depth{label}", cmap="viridis", interpolation="nearest")
        power = np.sum(np.abs(x) ** 2, axis=(1, 2))
        planes.stem(depths, power / (power.sum() or 1), basefmt=" ")
        planes.set(title="Planes", xlabel=f"depth{label}", ylabel="share of |x|²")
        x = np.take_along_axis(x, brightest[None], axis=0)[0]
    # Without the rounding, a clear object would show its rounding errors.
    draw_values(images[rows - 1], np.round(np.abs(1 + x), 5), "Amplitude")
    reach = np.abs(np.angle(1 + x)).max() or 1
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    draw_values(images[rows], np.angle(1 + x), "Phase (rad)", **style)
    for axes in images:
        axes.set_aspect(height / width)
        draw_scale_bar(axes, x.shape[1], width, unit)
    return figure


def _draw_focus(
    axes: Any, focus: Curve | None, distances: Sequence[float], in_focus: bool, unit: str
) -> None:
    if focus is not None:
        axes.semilogx(*focus, label="from the rings in the spectrum")
    for i, distance in enumerate(distances):
        axes.axvline(abs(distance), color="C1", linewidth=1, label=None if i else "distance used")
    used = f" at {distances[0]:.4g}{unit}" if len(distances) == 1 and in_focus else ""
    label = "distance" + " (µm)" * bool(unit)
    axes.set(title=f"Focus{used}", xlabel=label, ylabel="evidence for a distance")
    axes.set_ylim(top=1.25 * axes.get_ylim()[1])  # room for the legend
    axes.legend(loc="upper right", fontsize=8)
    axes.grid(alpha=0.3)


def _draw_saved(result: Result, place: int) -> Any:
    return draw_hologram(one_of(result, place), distances=result.settings["depths"] or ())


SAVED_DRAWERS["median_background"] = _draw_saved
