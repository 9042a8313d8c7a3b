"""Tables of numbers in text, as people, MATLAB, pandas and spreadsheets write them."""

import cmath
import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from .text import LOOKALIKES, shorten

# In order of preference. A space stands for any run of blanks.
SEPARATORS = (",", ";", "\t", "|", " ")

_UNSIGNED = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)"
_IMAGINARY = rf"(?:{_UNSIGNED} ?\*? ?(?:[ij]|im)|i)"
_NUMBER = re.compile(rf"[+-]?(?:{_UNSIGNED}(?: *(?:\+-|[+-]) *{_IMAGINARY})?|{_IMAGINARY})", re.IGNORECASE | re.ASCII)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_IMAGINARY})", re.IGNORECASE)
_PLAIN = re.compile(r"-?[0-9]{1,99}(?:\.[0-9]*)?(?:e[+-][0-9][0-9])?")  # the usual cell, which is always finite
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_COMMENT = re.compile(r"^\s*\"?(?:%|//|sep=|#(?![A-Z/0]+(?:[!?]|/A))).*|\s[#%] .*")  # #N/A and #DIV/0! are cells


class Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(text: str, name: str, columns: int | None = None) -> np.ndarray:
    """The numbers of a table as a 2-D array.

    `columns` settles lines such as "1,5": 1 reads a list of them as decimals, 2 as pairs, and `None` refuses to guess.
    """
    lines = _lines(text)
    if not lines:
        raise ValueError(f"{name}: the file holds no numbers")
    try:
        separator = _separator(lines, columns)
        rows = _numeric_part([Row(line, _split(content, separator)) for line, content in lines])
        _check_decimal_marks(rows, separator)
        return np.array([[_number(cell, row.line, k) for k, cell in enumerate(row.cells, 1)] for row in rows])
    except ValueError as error:
        raise ValueError(f"{name}, {error}") from None


def _lines(text: str) -> list[tuple[int, str]]:
    """The lines that hold anything but comments and separators, each with its number."""
    lines = (_COMMENT.sub("", line) for line in text.translate(LOOKALIKES).split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        cells = _SPACED_SIGN.sub(r"\1", re.sub(r"[\[\]\s]+", " ", line)).rstrip("; ").split()
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'[]").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    # NumPy puts complex numbers in brackets. Around a real one they may be an accountant's minus sign.
    return [cell[1:-1] if cell.startswith("(") and cell.endswith(("j)", "i)")) else cell for cell in cells]


def _separator(lines: list[tuple[int, str]], columns: int | None) -> str:
    """The separator under which most of the last lines are rows of numbers."""
    sample = [content for _, content in lines[-50:]]
    separator = max(SEPARATORS, key=lambda candidate: _score([_split(line, candidate) for line in sample]))
    if separator != "," or columns == 2:
        return separator
    data = [(number, line.strip()) for number, line in lines if _NUMBER.match(line.strip())]
    with_comma = [(number, line) for number, line in data if "," in line]
    if len(data) < 2 or not with_comma or not all(_NUMBER.fullmatch(line) for _, line in data):
        return separator
    if columns == 1:
        return ";"
    if any(line.endswith(",0") for _, line in with_comma):
        return separator
    number, line = with_comma[0]
    raise ValueError(
        f"line {number}: {shorten(line)} may be one number or two; write decimal points, as in 1.5 or 1.0,5.0"
    )


def _score(rows: list[list[str]]) -> tuple[int, float]:
    """How many rows are all numbers but for a label, and failing any, how much of each is."""
    numeric = [[bool(_NUMBER.fullmatch(cell)) for cell in cells] for cells in rows if cells]
    labelled = len(rows[-1]) > 1 and not _starts_as_number(rows[-1][0])
    whole = sum(all(flags[labelled and len(flags) > 1 :]) for flags in numeric)
    return whole, 0 if whole else sum(sum(flags) / len(flags) for flags in numeric)


def _starts_as_number(cell: str) -> bool:
    """Whether a cell stands where a number should, though it may be mistyped or marked as missing."""
    return bool(re.match(r"[+\-=#?]|\(?[.,]?\d|(?i:n/?a|null|none)$", cell) or _NUMBER.fullmatch(cell))


def _numeric_part(rows: list[Row]) -> list[Row]:
    """The rows without titles, headers and labels, all of one length."""
    rows = [Row(row.line, row.cells or [""]) for row in rows]
    widths = Counter(len(row.cells) for row in reversed(rows) if _NUMBER.fullmatch(row.cells[-1]))
    width = max(widths, key=widths.__getitem__, default=0)
    start = next((k for k, row in enumerate(rows) if not _is_heading(row.cells, width, k == 0)), len(rows) - 1)
    header, rows = rows[start - 1].cells if start else None, rows[start:]
    labels = _count_labels(header, rows)
    rows = [Row(row.line, row.cells[labels:]) for row in rows]
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            for line, cells in (rows[0], row):
                for k, cell in enumerate(cells, 1):
                    _number(cell, line, k)
            first = f"line {rows[0].line} has {len(rows[0].cells)}"
            raise ValueError(f"line {row.line}: the row has {len(row.cells)} entries, but {first}")
    return rows


def _is_heading(cells: list[str], width: int, first: bool) -> bool:
    """Whether a line above the numbers is a title or header. A row with a slip in it must not pass for one."""
    if not any(_starts_as_number(cell) for cell in cells):
        holds_value = r"\d[.,]\d" if first or width > 1 else r"\b\d"  # as "about 0.5" does
        return len(cells) != width or not any(re.search(holds_value, cell) for cell in cells)
    if len(cells) == width:
        return cells == ["", *map(str, range(width - 1))] and width > 2  # the header of pandas
    return any(re.search(r"[^\W\d_]{2}", cell) and not _NUMBER.fullmatch(cell) for cell in cells)


def _count_labels(header: list[str] | None, rows: list[Row]) -> int:
    """How many leading columns are blank, or name or count the rows."""
    count, width = 0, min(len(row.cells) for row in rows)
    while count < width - 1:
        column = [row.cells[count] for row in rows]
        named = not any(map(_starts_as_number, column)) and (len(set(column)) == len(rows) > 1 or not any(column))
        unnamed = header is not None and len(header) == width and header[count] == ""
        counted = unnamed and any(column == [str(k + first) for k in range(len(rows))] for first in (0, 1))
        if not (named or counted):
            break
        count += 1
    return count


def _check_decimal_marks(rows: list[Row], separator: str) -> None:
    """Refuse commas that may group thousands."""
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas = [(line, cell) for line, cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    if not commas:
        return
    line, cell = commas[0]
    for other_line, other in cells:
        if "." in other:
            raise ValueError(
                f"line {line}: {shorten(cell)} has a comma but {shorten(other)} on line {other_line} has a point; "
                "use one decimal mark, and do not group thousands"
            )
    if separator != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise ValueError(
            f"line {line}: {cell!r} may be {cell.replace(',', '.')} or {cell.replace(',', '')}; write one of these"
        )


def _number(cell: str, line: int, column: int) -> float | complex:
    if _PLAIN.fullmatch(cell):
        return float(cell)
    place = f"line {line}, entry {column}"
    if not cell:
        raise ValueError(f"{place}: the entry is empty; write 0 for a zero")
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"{place}: {shorten(cell)} is not a number such as 1.5, 2e-3 or 1+2i")
    plain = (
        re.sub(r"im?$", "j", re.sub(r"[ *]", "", cell.lower())).replace("+-", "-").replace(",", ".").replace("d", "e")
    )
    value = complex(plain) if plain.endswith("j") else float(plain)
    if not cmath.isfinite(value):
        raise ValueError(f"{place}: {shorten(cell)} is not finite")
    return value
