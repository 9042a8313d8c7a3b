"""Splitting the lines of a text table into cells, and reading the number in each cell."""

import cmath
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ..text import LOOKALIKES, shorten

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_IMAGINARY = rf"(?:{_UNSIGNED} ?\*? ?(?:[ij]|im)|i)"
NUMBER = re.compile(rf"[+-]?(?:{_UNSIGNED}(?: *(?:\+-|[+-]) *{_IMAGINARY})?|{_IMAGINARY})", re.IGNORECASE | re.ASCII)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_IMAGINARY})", re.IGNORECASE)
_PLAIN = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]*)?(?:e[+-][0-9][0-9])?")  # the usual cell, which is always finite
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"^\s*\"?(?:%|//|```|sep=|#(?![A-Z/0]+(?:[!?]|/A))).*|\s[#%] .*")  # #N/A and #DIV/0! are cells
_QUOTED_NAME = re.compile(r'\s*"[^",.]*"(?:[^"]+|[^"]*\d.*)')


class TextLine(NamedTuple):
    """A piece of text with the number of the line on which it starts."""

    number: int
    text: str


class TableRow(NamedTuple):
    """The cells of one line of a table, as text."""

    line: int
    cells: list[str]
    quoted_name: bool = False  # its first cell is in quotes and its numbers are not, as R writes the name of a row


def content(lines: Iterable[str], first: int = 1) -> Iterator[TextLine]:
    """Yield the lines that hold more than comments and separators, numbered from `first`."""
    for number, line in enumerate(lines, first):
        text = _COMMENT.sub("", line.translate(LOOKALIKES))
        if text.strip(' \t\n,;|"'):
            yield TextLine(number, text)


def row(line: TextLine, separator: str) -> TableRow:
    return TableRow(line.number, split(line.text, separator) or [""], bool(_QUOTED_NAME.fullmatch(line.text)))


def split(line: str, separator: str) -> list[str]:
    """Split a line into cells. A space as the separator stands for any run of blanks."""
    if separator == " ":
        line = _SPACED_SIGN.sub(r"\1", re.sub(r"[\[\]\s]+", " ", line)).rstrip("; ")
        cells = re.findall(r'"[^\W\d][^"]*"(?!\S)|\S+', line) if '"' in line else line.split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return tidy(cells)


def tidy(cells: Iterable[str]) -> list[str]:
    """Strip the blanks, quotes and brackets around each cell, and drop the empty cells at the end."""
    cells = [cell.strip().strip("\"'[]").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    # NumPy puts complex numbers in brackets. Around a real one they may be an accountant's minus sign.
    return [cell[1:-1] if cell.startswith("(") and cell.endswith(("j)", "i)")) else cell for cell in cells]


def starts_as_number(cell: str) -> bool:
    """Return whether a cell was meant as a number, though it may be mistyped or marked as missing."""
    return bool(re.match(r"[+\-=#?]|\(?[.,]?\d|(?i:n/?a|null|none)$", cell) or NUMBER.fullmatch(cell))


def numbers(rows: Sequence[TableRow], first: TableRow) -> list[list[float | complex]]:
    """Return the numbers in these rows, each of which must be as long as `first`, the table's first row."""
    values = []
    for line, cells, _ in rows:
        values.append([_number(cell, line, k) for k, cell in enumerate(cells, 1)])
        if len(cells) != len(first.cells):
            expected = f"line {first.line} has {len(first.cells)}"
            raise ValueError(f"line {line}: the row has {len(cells)} entries, but {expected}")
    return values


def _number(cell: str, line: int, column: int) -> float | complex:
    if _PLAIN.fullmatch(cell):
        return float(cell)
    place = f"line {line}, entry {column}"
    if not cell:
        raise ValueError(f"{place}: the entry is empty; write 0 for a zero")
    if not NUMBER.fullmatch(cell):
        raise ValueError(f"{place}: {shorten(cell)} is not a number such as 1.5, 2e-3 or 1+2i")
    plain = (
        re.sub(r"im?$", "j", re.sub(r"[ *]", "", cell.lower())).replace("+-", "-").replace(",", ".").replace("d", "e")
    )
    value = complex(plain) if plain.endswith("j") else float(plain)
    if not cmath.isfinite(value):
        raise ValueError(f"{place}: {shorten(cell)} is not finite")
    return value


class DecimalMarks:
    """Keeps the first cell with a decimal comma and the first with a decimal point, while a table is read."""

    def __init__(self, decimal_comma: bool) -> None:
        self.decimal_comma = decimal_comma  # whether a comma is known not to group thousands
        self.comma: TextLine | None = None
        self.point: TextLine | None = None

    def see(self, rows: Iterable[TableRow]) -> None:
        """Note the marks in these rows, and refuse a table that uses both."""
        for line, cells, _ in rows:
            for cell in cells:
                if "." in cell:
                    self.point = self.point or TextLine(line, cell)
                if "," in cell and NUMBER.fullmatch(cell):
                    self.comma = self.comma or TextLine(line, cell)
                    self.decimal_comma = self.decimal_comma or not _GROUPED.fullmatch(cell)
        if self.comma and self.point:
            raise ValueError(
                f"line {self.comma.number}: {shorten(self.comma.text)} has a comma but {shorten(self.point.text)} on "
                f"line {self.point.number} has a point; use one decimal mark, and do not group thousands"
            )

    def check(self) -> None:
        """Once all cells have been seen, refuse a table whose commas may all group thousands."""
        if self.comma and not self.decimal_comma:
            line, cell = self.comma
            raise ValueError(
                f"line {line}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(',', '')}; "
                'write one of these, or name the file as { file = ..., decimal = "," }'
            )
