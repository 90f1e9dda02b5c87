"""The figure of a reconstruction from a lamp array."""

from typing import Any

import numpy as np

from ...arrays.backend import to_host
from ...figures import draw_convergence, draw_pupil, draw_transmittance, in_micrometres, panels
from ...result import SAVED_DRAWERS, Result
from ...summary import heading_of


def draw_lamps(result: Result) -> Any:
    """The object, the pupil, the lamps and the convergence."""
    figure, grid = panels(3, 2, title=heading_of(result))
    amplitude, phase, lamps, size, wavefront, curve = grid
    fitted, (scale, unit) = result.fitted, in_micrometres(result.unit)
    draw_transmittance(amplitude, phase, to_host(result.x), scale * fitted["pixel"], unit)
    draw_pupil(size, wavefront, fitted["pupil"])
    (rows, columns), levels = fitted["sines"].T, fitted["exposure"]
    brightness = levels / levels[np.nanargmin(np.hypot(rows, columns) + 0 * levels)]
    dots = lamps.scatter(columns, rows, min(60, 12000 / len(rows)), brightness, linewidths=0)
    edge = fitted["na"] * np.exp(2j * np.pi * np.linspace(0, 1, 100))
    lamps.plot(edge.real, edge.imag, "k", linewidth=0.8)
    lamps.set(title="Lamps, and the edge of the bright field", aspect="equal")
    lamps.set(xlabel="sine along the columns", ylabel="sine along the rows")
    lamps.invert_yaxis()
    figure.colorbar(dots, label="brightness, over the central lamp's")
    draw_convergence(curve, [result.history])
    return figure


SAVED_DRAWERS["sines"] = lambda result, _: draw_lamps(result)
