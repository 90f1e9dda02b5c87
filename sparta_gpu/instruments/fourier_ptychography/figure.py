"""The figure of a reconstruction from a lamp array."""

from typing import Any

import numpy as np

from ...arrays.backend import to_host
from ...figures import draw_convergence, draw_pupil, draw_transmittance, panels
from ...result import Result
from ..lens import Lens


def draw_lamps(result: Result, lens: Lens) -> Any:
    """The object, the pupil, the lamps and the convergence."""
    fitted, (figure, (amplitude, phase, lamps, size, wavefront, curve)) = (
        result.fitted,
        panels(3, 2),
    )
    unit = " µm" if lens.unit else ""
    draw_transmittance(amplitude, phase, to_host(result.x), result.status, fitted["pixel"], unit)
    draw_pupil(size, wavefront, fitted["pupil"])
    (rows, columns), levels = fitted["sines"].T, fitted["exposure"]
    brightness = levels / levels[np.nanargmin(np.hypot(rows, columns) + 0 * levels)]
    dots = lamps.scatter(columns, rows, min(60, 12000 / len(rows)), brightness, linewidths=0)
    edge = fitted["na"] * np.exp(2j * np.pi * np.linspace(0, 1, 100))
    lamps.plot(edge.real, edge.imag, "k", linewidth=0.8)
    lamps.set(title="Lamps, and the edge of the bright field", xlabel="sine", aspect="equal")
    lamps.invert_yaxis()
    figure.colorbar(dots, label="brightness, over the central lamp's")
    draw_convergence(curve, [result.history])
    return figure
