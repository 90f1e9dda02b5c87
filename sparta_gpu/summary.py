"""A result as a short HTML table, which is what a notebook shows."""

from collections import Counter
from html import escape
from typing import Any

import numpy as np

MAX_LISTED = 4  # numbers of a fitted value; a longer one is described by its shape and range
LENGTHS = "distance", "focus", "pixel", "resolution"  # fitted values that are in the result's unit


def _value(value: Any) -> str:
    array = np.asarray(value)
    if array.dtype.kind == "f" and array.size <= MAX_LISTED:
        return ", ".join(f"{number:.4g}" for number in array.ravel())
    text = f"{array.dtype} array of shape {array.shape}"
    if array.dtype.kind == "f" and np.isfinite(array).any():
        text += f", from {np.nanmin(array):.3g} to {np.nanmax(array):.3g}"
    return text


def heading_of(result: Any) -> str:
    """The verdict on one signal, also if that is a batch of one."""
    success, status = (np.ravel(value)[0] for value in (result.success, result.status))
    return f"{'Recovered' if success else 'Not recovered'} (status: {status})"


def _verdict(result: Any) -> tuple[str, list[tuple[str, str]]]:
    """The heading, and the first rows."""
    if isinstance(result.success, bool):
        figures = f"{result.residual:.2g} after {result.iterations} iterations"
        return heading_of(result), [("message", result.message), ("residual", figures)]
    if not isinstance(result.success, np.ndarray):
        return "Not computed yet; call compute()", []
    tally = Counter(result.status.ravel().tolist()).most_common()
    rows = [("status", ", ".join(f"{count} {status}" for status, count in tally))]
    if (failed := np.flatnonzero(~result.success)).size:
        rows.append((f"signal {failed[0]}", result.message.flat[failed[0]]))
    return f"Recovered {result.success.sum()} of {result.success.size} signals", rows


def as_html(result: Any, unit: str) -> str:
    """`unit` follows each length, and may be empty."""
    heading, rows = _verdict(result)
    rows.append(("x", f"shape {tuple(result.x.shape)}, {result.x.dtype}, on {result.device}"))
    if isinstance(result.success, bool | np.ndarray):
        if result.pixel is not None and "pixel" not in result.fitted:
            rows.append(("pixel", _value(result.pixel) + unit))
        for name, value in result.fitted.items():
            rows.append((f'fitted["{name}"]', _value(value) + unit * (name in LENGTHS)))
    cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
    body = "".join(f"<tr>{cell('th', escape(a))}{cell('td', escape(b))}</tr>" for a, b in rows)
    return f"<p><b>{escape(heading)}</b></p><table>{body}</table>"
