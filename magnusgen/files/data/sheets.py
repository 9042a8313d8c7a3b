"""Tables in Excel workbooks, read through openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..text import LOOKALIKES
from . import cells
from .cells import NUMBER, DecimalMarks, TableRow
from .labels import find_layout
from .readings import Keys, Reading
from .tables import labelled, readings_of

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# openpyxl takes some microseconds a cell, and a small file can unpack to any number of them.
MAX_CELLS = 2 * 10**6


def sheet_names(path: Path, hidden: bool) -> list[str]:
    """Return the visible sheets that hold numbers, or if none does, those that hold text.

    With `hidden`, every sheet of the workbook is returned.
    """
    with _workbook(path, values=False) as sheets:
        if hidden:
            return [sheet.title for sheet in sheets]

        def holding(wanted: Callable[[object], bool]) -> list[str]:
            shown = (sheet for sheet in sheets if sheet.sheet_state == "visible")
            return [s.title for s in shown if any(any(map(wanted, row)) for row in s.iter_rows(values_only=True))]

        return holding(lambda value: bool(NUMBER.fullmatch(str(value))) or _is_formula(value)) or holding(bool)


def sheet_rows(path: Path, name: str) -> list[TableRow]:
    """Return the cells of a sheet as text, with the value that each formula had when it was last saved."""
    grid = list(_values(path, name, values=False))
    if any(_is_formula(value) for row in grid for value in row):
        written, grid = grid, list(_values(path, name, values=True))
        # A program that cannot calculate saves 0 for a formula, and asks whoever opens the workbook to calculate it.
        unknown = (None, 0) if _awaits_calculation(path) else (None,)
        for line, (formulas, values) in enumerate(zip(written, grid), 1):
            if any(_is_formula(formula) and value in unknown for formula, value in zip(formulas, values)):
                raise ValueError(
                    f"row {line} has a formula with no saved value, since it was never calculated; open the workbook "
                    "in a spreadsheet program, recalculate it and save it again"
                )
    texts = (cells.tidy("" if value is None else str(value).translate(LOOKALIKES) for value in row) for row in grid)
    rows = [TableRow(line, row) for line, row in enumerate(texts, 1) if row]
    margin = min((next(k for k, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [TableRow(row.line, row.cells[margin:]) for row in rows]


def parse_sheet(rows: list[TableRow], name: str, keys: Keys) -> list[Reading]:
    """Return the ways to read the rows of a sheet as a 2-D array."""
    if not rows:
        raise ValueError(f"{name}: the sheet holds no numbers")
    return labelled(name, keys, partial(_readings, rows, keys.get("decimal", ".")))


def _readings(rows: list[TableRow], decimal: bool | str, forced: Keys) -> list[Reading]:
    layout, marks = find_layout(rows, forced), DecimalMarks(decimal_comma=decimal == ",")
    for row in layout.body:  # A cell that holds a number has no decimal mark, so only those of text are judged.
        marks.see([TableRow(row.line, [cell for cell in row.cells if "," in cell])])
    found = readings_of(layout, np.array(cells.numbers(layout.body, layout.body[0])), marks, decimal)
    return [reading.then(reading.array, is_default=False) for reading in found]


def _is_formula(value: object) -> bool:
    return value.startswith("=") if isinstance(value, str) else type(value).__name__.endswith("Formula")


def _awaits_calculation(path: Path) -> bool:
    """Return whether the workbook says `fullCalcOnLoad`, which openpyxl reports as true also where it is missing."""
    with zipfile.ZipFile(path) as archive:
        parts = (archive.read(name) for name in archive.namelist() if re.search(r"workbook\w*\.xml$", name))
        return any(re.search(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)""", part) for part in parts)


def _values(path: Path, name: str, values: bool) -> Iterator[tuple[object, ...]]:
    """Yield the rows of a sheet. A formula whose result is empty text gives "", and one with no result None."""
    with _workbook(path, values) as sheets:
        count = 0
        for row in next(sheet for sheet in sheets if sheet.title == name).iter_rows():
            count += len(row)
            if count > MAX_CELLS:
                raise ValueError(f"a sheet may hold {MAX_CELLS:,} cells; save it as .csv")
            yield tuple("" if cell.value is None and cell.data_type == "str" else cell.value for cell in row)


@contextmanager
def _workbook(path: Path, values: bool) -> Iterator[list["Worksheet"]]:
    """Open a workbook and give its sheets. A formula's cell holds its value if `values`, and else the formula."""
    import openpyxl

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some writers state too small a size.
        yield sheets
