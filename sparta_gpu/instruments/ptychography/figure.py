"""The figure of a reconstructed scan."""

from typing import Any

import numpy as np

from ...arrays.backend import to_host
from ...figures import (
    PIXELS,
    draw_convergence,
    draw_image,
    draw_scale_bar,
    draw_transmittance,
    draw_values,
    in_micrometres,
    panels,
)
from ...result import SAVED_DRAWERS, Result
from ...summary import heading_of


def draw_scan(result: Result, reported: np.ndarray | None = None) -> Any:
    """The object where it is lit, the probe, the positions, and the convergence or resolution."""
    fitted, (figure, grid) = result.fitted, panels(3, 2, title=heading_of(result))
    amplitude, phase, beam, colours, places, curve = grid
    scale, label = in_micrometres(result.unit) if result.pixel else (1, PIXELS)
    pixel, lit = fitted["pixel"] * scale, fitted["lit"]
    box = np.ix_(*(np.arange(where.min(), where.max() + 1) for where in np.nonzero(lit)))
    x = np.where(lit, to_host(result.x), np.nan)[box]
    draw_transmittance(amplitude, phase, x, pixel, label)
    _draw_probe(beam, colours, fitted["probe"])
    beam.set_aspect(pixel[0] / pixel[1])
    draw_scale_bar(beam, fitted["probe"].shape[2], pixel[1], label)
    _draw_positions(places, fitted, reported, scale, label)
    if "resolution" not in fitted:
        draw_convergence(curve, [result.history])
        return figure
    frequency, correlation, threshold = fitted["ring_correlation"]
    curve.plot(frequency, correlation, label="two half scans")
    curve.plot(frequency, threshold, "--", label="half a bit")
    title = f"Half-period resolution {fitted['resolution'] * scale:.3g}{label}"
    curve.set(
        title=title, xlabel="cycles per pixel", ylabel="Fourier ring correlation", ylim=(0, 1.02)
    )
    curve.legend()
    curve.grid(alpha=0.3)
    return figure


def _draw_probe(beam: Any, colours: Any, probes: np.ndarray) -> None:
    light = np.abs(probes) ** 2
    shares = ", ".join(f"{share:.0%}" for share in light.sum(axis=(1, 2)) / light.sum())
    draw_image(
        beam,
        np.sqrt(light.sum(axis=0)),
        "Probe amplitude" + f"\nmodes {shares}" * (len(probes) > 1),
    )
    opacity = np.minimum(np.sqrt(light[0] / light[0].max()) * 2, 1)
    style = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi, "alpha": opacity}
    draw_values(colours, np.angle(probes[0]), "Probe phase (rad)", **style)


def _draw_positions(
    axes: Any, fitted: dict[str, Any], reported: np.ndarray | None, scale: float, label: str
) -> None:
    """They are coloured by how far they were moved, if the `reported` ones are known."""
    rows, columns = fitted["positions"].T * scale
    sizes, unit = None, f" ({label.strip()})" * bool(label)
    if reported is not None:
        moves = fitted["positions"] - reported @ fitted["orientation"].T
        sizes = np.linalg.norm((moves - moves.mean(axis=0)) / fitted["pixel"], axis=1)
    dots = axes.scatter(columns, rows, min(30, 6000 / len(rows)), sizes, linewidths=0)
    axes.set(title="Positions", xlabel=f"column{unit}", ylabel=f"row{unit}", aspect="equal")
    axes.invert_yaxis()
    if sizes is not None:
        axes.figure.colorbar(dots, label="correction (pixels)")


SAVED_DRAWERS["probe"] = lambda result, _: draw_scan(result)
