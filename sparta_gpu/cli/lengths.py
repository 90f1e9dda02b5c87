"""Lengths as they are typed in flags: plain numbers, or with units."""

import re
from typing import Any

import numpy as np

from ..arrays.units import MICROMETRES, UNIT, WITH_UNIT, to_common_unit
from .report import remark


def parse_lengths(name: str, text: str, separator: str = ",") -> list[Any]:
    """Floats, or text with a unit. A unit on the last length also applies to those without one."""
    parts = text.split(separator)
    unit = last[2] if (last := WITH_UNIT.fullmatch(parts[-1])) else ""
    try:
        lengths = [part if WITH_UNIT.fullmatch(part) else float(part) for part in parts]
    except ValueError:
        raise ValueError(
            f"--{name} {text} is not a number, a length such as 532nm, or a list such as 600,900; "
            f"the units are {', '.join(filter(str.isascii, MICROMETRES))}"
        ) from None
    # 600,900 is clearly a list, but 70,5 and 2,2 may be written with a decimal comma.
    pair = re.fullmatch(r"(-?\d+),(\d+) ?" + unit, text)
    if pair and not (10 <= int(pair[1]) < int(pair[2]) and pair[2].endswith("0")):
        remark(
            f"reading --{name} {text} as two lengths; if the comma is a decimal mark, write "
            + text.replace(",", ".")
        )
    return [f"{one}{unit}" if unit and isinstance(one, float) else one for one in lengths]


def parse_length(name: str, text: str | None) -> Any:
    """None, one length, a list for A,B,... or a tuple for LOW:HIGH."""
    if text is None:
        return None
    if name == "distance" and text.count(":") == 1:
        return tuple(parse_lengths(name, text, ":"))
    lengths = parse_lengths(name, text)
    return lengths if len(lengths) > 1 else lengths[0]


def parse_planes(name: str, text: str | None) -> list[Any] | None:
    """None, or the lengths of A,B,... or of FIRST:LAST:COUNT."""
    if text is None or ":" not in text:
        return None if text is None else parse_lengths(name, text)
    ends, _, count = text.rpartition(":")
    if ends.count(":") != 1 or not count.isdecimal():
        raise ValueError(f"--{name} {text} is neither a list such as 500,700 nor FIRST:LAST:COUNT")
    ((first, last),), unit = to_common_unit(**{name: parse_lengths(name, ends, ":")})
    planes = np.linspace(first, last, int(count)).tolist()
    return [f"{plane}{UNIT}" if unit else plane for plane in planes]
