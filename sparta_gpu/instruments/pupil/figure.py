"""The figure of a fitted pupil."""

from typing import Any

import numpy as np

from ...figures import draw_image, draw_pupil, panels
from .. import zernike
from .model import spread_over
from .setup import Setup
from .window import find_point

PLANES, NAMED = 3, 3  # that are shown; and terms that are labelled


def draw_stack(
    stack: np.ndarray, setup: Setup, pupil: np.ndarray, fitted: dict[str, Any], status: str
) -> Any:
    """The pupil and its terms, over some of the planes that it was found from."""
    figure, (size, wavefront, terms, *views) = panels(3, 2)
    for axes in views:
        axes.set_axis_off()
    if (window := find_point(np.nan_to_num(stack), np.isfinite(stack), setup)) is None:
        draw_image(size, np.nansum(stack, axis=0), f"Sum of the planes ({status})")
        return figure
    draw_pupil(size, wavefront, pupil)
    _draw_terms(terms, fitted, status)
    seen = np.flatnonzero(window.valid.any(axis=(1, 2)))
    seen = seen[np.argsort(setup.defocus[seen])]
    chosen = spread_over(seen, PLANES)
    for axes, plane in zip(views, chosen, strict=False):
        title = f"Defocus {round(setup.defocus[plane], 6) + 0:.3g}" + " µm" * bool(setup.lens.unit)
        draw_image(axes, np.sqrt(np.maximum(window.light[plane], 0)), title + " (amplitude)")
    return figure


def _draw_terms(axes: Any, fitted: dict[str, Any], status: str) -> None:
    waves, first = fitted["zernike"], zernike.DEFOCUS + 1
    numbers = np.arange(first, len(waves)) + 1
    axes.bar(numbers, waves[first:], yerr=fitted["zernike_error"][first:] * (waves[first:] != 0))
    largest = (first + np.argsort(-np.abs(waves[first:]))[:NAMED]).tolist()
    names = "\n".join(zernike.name_of(i) for i in largest if waves[i])
    axes.text(0.97, 0.97, names, transform=axes.transAxes, ha="right", va="top", fontsize=8)
    title = f"Strehl ratio {fitted['strehl']:.2f} ({status})"
    axes.set(title=title, xlabel="Zernike term (Noll)", ylabel="waves RMS")
    axes.grid(alpha=0.3)
