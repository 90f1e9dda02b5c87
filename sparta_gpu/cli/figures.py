"""Figures of a recovery, drawn without a screen."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing

SUFFIXES = (".png", ".pdf", ".svg")
MOST_CURVES = 50


def panels(count: int) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.4 * count, 4.1), layout="constrained")
    return figure, figure.subplots(1, count)


def save(figure: Any, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=110)


def draw_image(axes: Any, image: np.ndarray, title: str) -> None:
    axes.imshow(image, cmap="gray")
    axes.set(title=title, xticks=[], yticks=[])


def draw_convergence(axes: Any, histories: Sequence[np.ndarray]) -> None:
    for history in histories[:MOST_CURVES]:
        steps = np.arange(1, len(history) + 1)
        axes.plot(
            steps, np.maximum(history, 1e-17), ".-", color="C0", alpha=len(histories[:9]) ** -0.5
        )
    axes.set(title="Convergence", xlabel="iteration", ylabel="relative residual", yscale="log")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)


def save_recovery(path: Path, x: np.ndarray, histories: Sequence[np.ndarray], status: str) -> None:
    """The first signal, beside the convergence of the first few."""
    figure, (left, right) = panels(2)
    title = "Magnitude of the estimate" if x.dtype.kind == "c" else "Estimate"
    title += f" ({'signal 0, ' * (len(histories) > 1)}{status})"
    x = np.abs(x) if x.dtype.kind == "c" else x
    if x.ndim == 1:
        left.vlines(np.arange(x.size), 0, x)
        left.axhline(0, color="black", linewidth=0.5)
        left.set(title=title, xlabel="entry")
    else:
        draw_image(left, x if x.ndim == 2 else np.abs(x).max(axis=0), title)
    draw_convergence(right, histories)
    save(figure, path)
