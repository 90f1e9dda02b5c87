"""Tables of numbers in text, as people and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .numerals import decimal_mark, is_number, to_numbers
from .source import FileError, require_room

BYTES_PER_CHARACTER = 8  # held while a table is parsed
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Spaces inside a complex number, as in "1 + 2i". In "1 -2i" they part two numbers.
SPACED_SIGN = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.,]*(?:[eE][-+]?\d+)?\*?[ijIJ])")
_PLAIN = r"\d+(,\d+)?([eE][-+]?\d+)?"
ONE_COMMA = re.compile(rf"[-+]?{_PLAIN}([-+]{_PLAIN}[ij])?")  # real or complex
# What a spreadsheet leaves in place of a number. Such a line is neither a comment nor a header.
NO_VALUE = re.compile(r"#(N/A|[A-Z/0]+[!?])|n/a|NA|N/A")
COMMENT = re.compile(r'[ \t"]*(#(?!N/A|[A-Z/0]+[!?])|%|//|sep=|```)')


class Row(NamedTuple):
    line: int
    cells: list[str]


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), None)
    if encoding is None and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        text = data.decode("cp1252", "replace")  # digits are the same in every legacy code page
    text = re.sub("[\ufeff\u200b]", "", text).rstrip("\0\x1a").replace("\u2212", "-")
    if re.search("[\0-\x08]", text):
        raise FileError(
            f"{path} is in none of the formats .npy, .npz, .mat, HDF5, TIFF, PNG or text"
        )
    return text


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = [
            cell.strip('"') for cell in re.split("[ \t]+", SPACED_SIGN.sub(r"\1", line.strip()))
        ]
    else:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _delimiter(path: Path, lines: list[str], decimal: str | None) -> str:
    """Told from the later lines, which are data and not a title."""
    data = [re.sub('"[^"]*"', "0", line.strip(" ")) for line in lines[len(lines) // 2 :]]
    for delimiter in ";\t|":
        if any(delimiter in line.strip("\t") for line in data) and not (
            delimiter == "\t" and all(",\t" in line for line in data)
        ):
            return delimiter
    if decimal == "," or not any("," in line for line in data):
        return " "
    wordless = [line for line in lines if not re.search("[a-df-hk-zA-DF-Z]", line)]
    if decimal is None and all(map(_one_number_each, data + wordless)):
        return _commas_alone(path, lines)
    return ","


def _one_number_each(line: str) -> bool:
    return all(map(ONE_COMMA.fullmatch, line.split()))


def _commas_alone(path: Path, lines: list[str]) -> str:
    """For lines like "3,25": one number, or two?"""
    numeric = [line.strip() for line in lines if _one_number_each(line)]
    if any(line.count(",") != 1 or re.search(r",0\d|\s|[eE]|^-0,", line) for line in numeric):
        return " "
    header = lines[-len(numeric) - 1] if len(numeric) < len(lines) else ""
    if header.count(",") == 1:
        return ","
    raise FileError(
        f"{path}: {numeric[0]!r} could be one number with a decimal comma or two columns; "
        "say which with --decimal , or --decimal ."
    )


def _is_data(cells: list[str], width: int) -> bool:
    """Mostly numbers, and about as wide as the table: a typo does not make a row a header."""
    count = sum(is_number(cell) or NO_VALUE.fullmatch(cell) is not None for cell in cells)
    garbled = width == 1 and re.fullmatch(r"[-+]?\d*[.,]\d+\S{1,2}", cells[0]) is not None
    labelled = len(cells) == width == 2 and count == 1
    return garbled or (2 * count > len(cells) and not labelled)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _table(rows: list[Row]) -> list[Row]:
    """The rows of numbers, without titles, headers, or columns of labels or row numbers."""
    width = len(rows[-1].cells)
    for edge, inner in ((0, slice(1, None)), (-1, slice(-1))):
        if width > 1 and not any(
            is_number(row.cells[edge]) for row in rows if len(row.cells) == width
        ):
            return _table([Row(row.line, row.cells[inner]) for row in rows if row.cells[inner]])
    start = next((i for i, row in enumerate(rows) if _is_data(row.cells, width)), len(rows) - 1)
    first, rest = rows[start].cells, rows[start + 1 :]
    fractional = any(not cell.lstrip("-").isdigit() for row in rest[:9] for cell in row.cells)
    if len(first) > 1 and rest and (not first[0] or (fractional and len(first) > 2)):
        start += _counts_up(first if first[0] else first[1:])  # columns headed by their numbers
    body = rows[start:]
    if (
        start
        and width > 1
        and (len(body) > 2 or not rows[start - 1].cells[0])
        and _counts_up([row.cells[0] for row in body])
    ):
        return [Row(row.line, row.cells[1:]) for row in body]
    return body


def read_text(path: Path, limit: int | None = None, decimal: str | None = None) -> np.ndarray:
    """The table in a file; a single row or column comes back flat."""
    require_room(path, BYTES_PER_CHARACTER * path.stat().st_size, limit)
    lines = {
        number: line
        for number, line in enumerate(re.split("\r\n|\r|\n", _decode(path)), 1)
        if re.search(r'[^\s,;|"]', line) and not COMMENT.match(line)
    }
    if not any(re.search(r"\d", line) for line in lines.values()):
        raise FileError(f"{path} holds no numbers")
    delimiter = _delimiter(path, list(lines.values()), decimal)
    rows = _table([Row(number, _cells(line, delimiter)) for number, line in lines.items()])
    mark = decimal or decimal_mark(path, (cell for row in rows for cell in row.cells), delimiter)
    table = []
    for line, cells in rows:
        if len(cells) != len(rows[0].cells):
            raise FileError(
                f"{path}, line {line}: {len(cells)} values, but line {rows[0].line} has "
                f"{len(rows[0].cells)}; is a value missing, or the file cut short?"
            )
        table.append(to_numbers(f"{path}, line {line}", cells, mark))
    array = np.array(table)
    return array.reshape(-1) if 1 in array.shape else array
