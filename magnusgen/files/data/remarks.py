"""The text that people keep beside a table's numbers: columns of names or notes, and a row of units."""

import re
from collections.abc import Sequence

from .cells import NUMBER, TableRow, starts_as_number

_UNIT = re.compile(r"\(?(?:1/)?(?:[^\W\d]|[°%‰$€£]).*")
_NO_UNIT = re.compile(r"\(?[-—/]?\)?")


def is_text(column: Sequence[str]) -> bool:
    """Return whether these cells are names or notes. A column with any number in it is data, however bad the rest is.

    Most cells that are not empty must not even resemble a number, as "1.5 kg" and "n/a" do. Among letters, i is one.
    """
    filled = [cell for cell in column if cell]
    if len(column) < 2 or any(NUMBER.fullmatch(cell) and cell != "i" for cell in filled):
        return False
    return 2 * sum(starts_as_number(cell) and len(cell.split()) < 3 for cell in filled) < len(filled)


def text_columns(rows: Sequence[TableRow]) -> tuple[int, ...]:
    """Return the places of the columns of text that follow a column of numbers. Those before are row labels."""
    data = [row.cells for row in rows if any(map(NUMBER.fullmatch, row.cells))]
    if data and data[0] == ["", *map(str, range(len(data[0]) - 1))]:  # the header of pandas
        data = data[1:]
    width = max(map(len, data), default=0)
    columns = [[cells[k] if k < len(cells) else "" for cells in data] for k in range(width)]
    first = next((k for k, column in enumerate(columns) if all(map(NUMBER.fullmatch, column[-2:]))), width)
    return tuple(k for k in range(first + 1, width) if is_text(columns[k]))


def without_columns(row: TableRow, places: Sequence[int]) -> TableRow:
    if not places:
        return row
    return row._replace(cells=[cell for k, cell in enumerate(row.cells) if k not in places] or [""])


def units_row(rows: Sequence[TableRow]) -> int | None:
    """Return the place of a row such as "s, -, 1/s" between a header and the first numbers, if there is one.

    It must name a unit above a number, so that a row of missing values does not pass for it. A row that names a unit in
    every column already counts as a heading.
    """
    for k in range(1, len(rows) - 1):
        above, own, below = (row.cells for row in rows[k - 1 : k + 2])
        if any(map(starts_as_number, above)):
            return None
        pairs = [(cell, value) for cell, value in zip(own + [""] * len(below), below) if NUMBER.fullmatch(value)]
        units = [cell for cell, _ in pairs if not _NO_UNIT.fullmatch(cell)]
        is_plain = len(units) == len(pairs) and not any(map(starts_as_number, own))
        if units and len(own) <= len(above) >= len(below) and not is_plain and all(map(_is_unit, units)):
            return k
    return None


def _is_unit(cell: str) -> bool:
    is_missing = re.fullmatch(r"(?i:n/?a|null|none|missing)", cell)
    return bool(_UNIT.fullmatch(cell)) and not NUMBER.fullmatch(cell) and not is_missing
