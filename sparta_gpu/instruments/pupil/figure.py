"""The figure of a fitted pupil."""

from typing import Any

import numpy as np

from ...arrays.backend import to_host
from ...figures import draw_image, draw_pupil, panels
from ...result import SAVED_DRAWERS, Result, one_of
from ...summary import heading_of
from .. import zernike
from .model import spread_over
from .setup import Setup
from .window import find_point

PLANES = 3  # that are shown


def draw_stack(stack: np.ndarray, setup: Setup, result: Result) -> Any:
    """The pupil and its terms, over some of the planes. `result` is a batch of one."""
    if (window := find_point(np.nan_to_num(stack), np.isfinite(stack), setup)) is None:
        figure, (axes,) = panels(1, title=heading_of(result))
        draw_image(axes, np.nansum(stack, axis=0), "Sum of the planes")
        return figure
    figure, views = _draw_lens(result, rows=2)
    seen = np.flatnonzero(window.valid.any(axis=(1, 2)))
    chosen = spread_over(seen[np.argsort(setup.defocus[seen])], PLANES)
    for axes, plane in zip(views, chosen, strict=False):
        defocus = f"{round(setup.defocus[plane], 6) + 0:.5g}" + " µm" * bool(setup.lens.unit)
        amplitude = np.sqrt(np.maximum(window.light[plane], 0))
        draw_image(axes, amplitude, f"Measured amplitude at {defocus}")
    return figure


def _draw_lens(result: Result, rows: int) -> tuple[Any, list[Any]]:
    """The figure, and the panels that are left empty."""
    figure, (size, wavefront, terms, *views) = panels(3, rows, title=heading_of(result))
    for axes in views:
        axes.set_axis_off()
    draw_pupil(size, wavefront, to_host(result.x)[0])
    waves, errors = (result.fitted[name][0] for name in ("zernike", "zernike_error"))
    first = zernike.DEFOCUS + 1
    numbers = np.arange(first, len(waves)) + 1
    terms.bar(numbers, waves[first:], yerr=errors[first:] * (waves[first:] != 0))
    largest = zernike.largest_terms(np.where(np.arange(len(waves)) < first, 0, waves))
    names = "\n".join(map(zernike.name_of, largest))
    terms.text(0.97, 0.97, names, transform=terms.transAxes, ha="right", va="top", fontsize=8)
    title = f"Strehl ratio {result.fitted['strehl'][0]:.2f}"
    terms.set(title=title, xlabel="Zernike term (Noll)", ylabel="waves RMS")
    terms.grid(alpha=0.3)
    return figure, views


SAVED_DRAWERS["strehl"] = lambda result, place: _draw_lens(one_of(result, place), rows=1)[0]
