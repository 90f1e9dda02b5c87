"""Finding the numbers in rows of text cells, among titles, headers, labels and row numbers."""

import re
from typing import NamedTuple

from .numerals import is_number

# What a spreadsheet leaves in place of a number. Such a line is no header.
NO_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])|n/a|NA|N/A")
SURE_COUNT = 6  # this many readings do not run 0, 1, 2, ... by chance


class Row(NamedTuple):
    line: int
    cells: list[str]  # none in an empty row


def _is_data(cells: list[str], width: int) -> bool:
    """Mostly numbers, and about as wide as the table: a typo does not make a row a header."""
    count = sum(is_number(cell) or NO_VALUE.fullmatch(cell) is not None for cell in cells)
    garbled = width == 1 and any(re.fullmatch(r"[-+]?\d*[.,]\d+\S{1,2}", c) for c in cells[:1])
    labelled = len(cells) == width == 2 and count == 1
    return garbled or (2 * count > len(cells) and not labelled)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _without_labels(rows: list[Row]) -> list[Row]:
    """Without the columns at either edge that hold no number."""
    width = len(rows[-1].cells)
    full = [row.cells for row in rows if len(row.cells) == width]

    def numeric(column: int) -> bool:
        return any(is_number(cells[column]) for cells in full)

    left = next(filter(numeric, range(width)), width - 1)
    right = 1 + next(filter(numeric, range(width - 1, left, -1)), left)
    cut = []
    for line, cells in rows:
        inner = cells[left : right + max(0, len(cells) - width)]
        cut.append(Row(line, inner if any(inner) else []))
    return cut


def _numbered_header(first: list[str], rest: list[Row]) -> tuple[bool, bool]:
    """Whether a row gives the columns' numbers, and whether that is plain from its form alone."""
    if len(first) < 2 or not rest or not _counts_up(first if first[0] else first[1:]):
        return False, False
    fractional = any(not cell.lstrip("-").isdigit() for row in rest[:9] for cell in row.cells)
    plain = not first[0] or (fractional and len(first) > 2)
    return plain or len(first) >= SURE_COUNT, plain


def table_in(given: list[Row]) -> tuple[list[Row], list[str]]:
    """The rows of numbers, with the empty ones among them, and a note on each doubtful choice.

    The last of the given rows is not empty.
    """
    rows, notes = _without_labels(given), []
    width = len(rows[-1].cells)

    def starts_data(i: int) -> bool:
        """A short title such as "Run 3" is no row of numbers for having lost its first word."""
        whole = len(given[i].cells) >= len(given[-1].cells) or _is_data(given[i].cells, width)
        return whole and _is_data(rows[i].cells, width)

    start = next(filter(starts_data, range(len(rows))), len(rows) - 1)
    numbered, plain = _numbered_header(rows[start].cells, rows[start + 1 :])
    if numbered and not plain:
        notes.append(f"line {rows[start].line} counts up, and is taken for the columns' numbers")
    start += numbered
    # Empty rows under a header or at the very top are signals; under a title they are a margin.
    above = next((i for i in range(start, 0, -1) if given[i - 1].cells), 0)
    header = rows[above - 1].cells if above else []
    body = rows[above if not above or len(header) == width > 1 else start :]
    plain = bool(above) and (len(body) > 2 or header[:1] == [""])
    firsts = [row.cells[0] if row.cells else "" for row in body]
    if width > 1 and (plain or len(body) >= SURE_COUNT) and _counts_up(firsts):
        body = [Row(row.line, row.cells[1:]) for row in body]
        if not plain:
            notes.append("the first column counts up, and is taken for the rows' numbers")
    return body, notes
