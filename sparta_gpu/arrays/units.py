"""Lengths with units: quantities of Astropy or Pint, and text such as "532nm"."""

import math
import re
from typing import Any

import numpy as np

UNIT = "um"  # what every length that has a unit is converted to
MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "nm": 1e-3, "pm": 1e-6}
MICROMETRES |= dict.fromkeys(("um", "\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m"), 1.0)
MICROMETRES |= dict.fromkeys(("micron", "microns"), 1.0)
MICROMETRES |= dict.fromkeys(("angstrom", "\N{ANGSTROM SIGN}", "\xc5"), 1e-4)
WITH_UNIT = re.compile(
    rf"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*({'|'.join(MICROMETRES)})"
)


def unit_suffix(unit: str | None) -> str:
    """What follows a length in a message."""
    return {None: "", UNIT: " µm"}.get(unit, f" {unit}")


def to_micrometres(name: str, value: Any) -> Any:
    """A length, or an array of lengths, as floats. None if `value` has no unit."""
    if isinstance(value, str):
        if (match := WITH_UNIT.fullmatch(value)) is None:
            raise TypeError(f'{name} must be a number or a length such as "532nm", not {value!r}')
        numbers = float(match[1]) * MICROMETRES[match[2]]
    elif hasattr(value, "to") and (getattr(value, "unit", None) or hasattr(value, "units")):
        try:
            per_pixel = name == "pixel" and "pix" in str(
                getattr(value, "unit", None) or value.units
            )
            converted = value.to(f"{UNIT}/pixel" if per_pixel else UNIT)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be a length, not {value}") from None
        numbers = converted.magnitude if hasattr(converted, "magnitude") else converted.value
    else:
        return None
    # Twelve digits drop the rounding error of the conversion, so that 532 nm is exactly 0.532.
    return np.vectorize(lambda number: float(f"{number:.12g}"), otypes=[float])(numbers)


def to_common_unit(**lengths: Any) -> tuple[list[Any], str | None]:
    """The lengths as plain numbers, in order, and their unit: UNIT, or None if none has one.

    Each is None, a length, or an array, list or tuple of lengths. Either all have units or none
    does, apart from zero and infinity, which need none.
    """
    bare, converted = [], []

    def convert(name: str, value: Any) -> Any:
        if isinstance(value, list | tuple):
            items = [convert(name, item) for item in value]
            return tuple(items) if isinstance(value, tuple) else items
        if (numbers := to_micrometres(name, value)) is not None:
            converted.append(name)
            return numbers.tolist()
        if value is not None and not (np.isscalar(value) and value in (0, math.inf)):
            bare.append(name)
        return value

    plain = [convert(name, value) for name, value in lengths.items()]
    if bare and converted:
        raise ValueError(
            f"{converted[0]} has a unit, but {'part of ' * (bare[0] in converted)}{bare[0]} has "
            "none; give every length a unit, or give them all as plain numbers in one unit"
        )
    return plain, UNIT if converted else None
