"""Telling a table's titles, header and row labels from its numbers."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .cells import NUMBER, TableRow, starts_as_number
from .readings import UNUSUAL, Keys, Reading
from .remarks import is_text, text_columns, units_row, without_columns

TIME_NAME = re.compile(r"(?:ts?|times?|zeit|temps|tiempo)(?:[ _]*[(\[/].*|[ _]\w{1,7})?", re.IGNORECASE)
COUNTER_NAME = re.compile(r"steps?|index|idx|id|rows?|n[or]\.?|unnamed: 0|\.\.\.1", re.IGNORECASE)


@dataclass(frozen=True)
class TableLayout:
    """The parts of a table that are certainly not data, and the body that remains.

    A row or column that merely counts 0, 1, 2, … may be labels or data. It stays in the body, and `with_counts` offers
    both readings.
    """

    title: TableRow | None  # the line above the numbers, if its cells do not match the columns
    header: TableRow | None
    n_labels: int  # how many leading columns are row labels
    body: list[TableRow]  # the rows of numbers, without their labels
    is_default: bool  # as in `Reading`
    row_names: tuple[str, ...]
    texts: tuple[int, ...] = ()  # the places of the columns of text that follow numbers, which are left out
    remarks: tuple[str, ...] = ()  # the notes on those, and on a row of units

    def data_of(self, rows: Sequence[TableRow]) -> list[TableRow]:
        """Return rows of the body with only the cells that should be numbers."""
        return without_labels([without_columns(row, self.texts) for row in rows], self.n_labels)

    def reading(self, array: np.ndarray) -> Reading:
        """Return the reading whose numbers are `array`, with notes on what was left out."""
        notes = [
            f"line {row.line} as {role}" for row, role in ((self.title, "a title"), (self.header, "the header")) if row
        ]
        if self.n_labels:
            notes.append(f"{'column 1' if self.n_labels == 1 else f'columns 1 to {self.n_labels}'} as row labels")
        names = self.header.cells if self.header else []
        skipped = max(0, len(names) - array.shape[1]) if len(names) >= array.shape[1] else self.n_labels
        keys = {"header": self.header is not None, "index": self.n_labels > 0}
        return Reading(array, keys, (*notes, *self.remarks), 0, self.is_default, tuple(names[skipped:]), self.row_names)


def find_layout(rows: Sequence[TableRow], forced: Keys) -> TableLayout:
    """Find the layout from the first rows of a table. `forced` may insist on a `header` or an `index`."""
    remarks = []
    if (k := units_row(rows)) is not None:
        remarks, rows = [f"line {rows[k].line} as units"], [*rows[:k], *rows[k + 1 :]]
    if not (texts := text_columns(rows)):
        return replace(_layout_of_numbers(rows, forced), remarks=tuple(remarks))
    width = max(len(row.cells) for row in rows[-2:])
    # R leaves the corner out of its header, which then starts one column later.
    kept = [without_columns(row, [k - _lacks_corner(row, rows[-1], width) for k in texts]) for row in rows]
    layout, by_line = _layout_of_numbers(kept, forced), {row.line: row.cells for row in rows}
    heads = by_line[layout.header.line] if layout.header else []
    heads = [""] * (len(heads) == width - 1) + heads
    remarks += [f"column {k + 1}{f' ({heads[k]})' if heads[k:] else ''} left out as text" for k in texts]
    names = tuple("".join(by_line[row.line][texts[0] :][:1]) for row in layout.body)
    return replace(layout, row_names=layout.row_names or names, texts=texts, remarks=tuple(remarks))


def _lacks_corner(row: TableRow, last: TableRow, width: int) -> bool:
    return len(row.cells) == width - 1 == len(last.cells) - 1 and not any(map(starts_as_number, row.cells))


def _layout_of_numbers(rows: Sequence[TableRow], forced: Keys) -> TableLayout:
    """Find the layout of a table whose only text is above its numbers or to their left."""
    widths = Counter(len(row.cells) for row in reversed(rows) if NUMBER.fullmatch(row.cells[-1]))
    width = max(widths, key=widths.__getitem__, default=0)
    start = next((k for k, row in enumerate(rows) if not _is_heading(row.cells, width, k == 0)), len(rows) - 1)
    header, body = rows[start - 1] if start else None, list(rows[start:])
    has_header = header is not None and len(header.cells) in (width, width - 1)
    if numbered := len(body) > 1 and (_is_numbered_header(body) or bool(forced.get("header")) and not has_header):
        header, body = body[0], body[1:]
        if len(header.cells) == len(body[0].cells) - 1:
            header = header._replace(cells=["", *header.cells])
    n_labels = _count_labels(header, body)
    named = not n_labels and width > 1 and (_has_row_names(header, body) or bool(forced.get("index")))
    n_labels, title = n_labels + named, None
    if header and not numbered and len(header.cells) not in (width, width - n_labels):
        title, header = (None, header) if forced.get("header") else (header, None)
    row_names = tuple(row.cells[0] for row in body) if n_labels else ()
    return TableLayout(title, header, n_labels, without_labels(body, n_labels), not (numbered or named), row_names)


def without_labels(rows: Sequence[TableRow], n_labels: int) -> list[TableRow]:
    return [TableRow(row.line, row.cells[n_labels:]) for row in rows]


def _is_heading(cells: list[str], width: int, first: bool) -> bool:
    """Return whether a line above the numbers is a title or a header. A row with a typo must not pass for one."""
    if not any(starts_as_number(cell) for cell in cells):
        holds_value = r"\d[.,]\d" if first or width > 1 else r"\b\d"  # as "about 0.5" does
        return len(cells) != width or not any(re.search(holds_value, cell) for cell in cells)
    if len(cells) == width:
        return cells == ["", *map(str, range(width - 1))] and width > 2  # the header of pandas
    return any(re.search(r"[^\W\d_]{2}", cell) and not NUMBER.fullmatch(cell) for cell in cells)


def _is_numbered_header(rows: list[TableRow]) -> bool:
    """Return whether the first row is names or a blank corner followed by column numbers, as in "t,0,1"."""
    cells, column = rows[0].cells, [row.cells[0] for row in rows[1:]]
    if len(rows) < 3 or not all(map(starts_as_number, column)):
        return False
    if len(cells) != len(rows[1].cells):  # Between blanks, a blank corner does not show.
        return len(cells) == len(rows[1].cells) - 1 and _counts(cells) and _counts(column)
    n_names = next((k for k, cell in enumerate(cells) if not re.fullmatch(r"|[^\W\d][^.,]*", cell)), len(cells))
    names = [cell for cell in cells[:n_names] if cell != "i"]  # which may be a name or a number
    if not names or any(map(starts_as_number, names)):
        return False
    return "i" in cells if n_names == len(cells) else _counts(cells[n_names:]) or cells[1:] == column


def _count_labels(header: TableRow | None, rows: list[TableRow]) -> int:
    """Return how many leading columns are blank, name the rows, or count them under a blank heading."""
    count, width = 0, min(len(row.cells) for row in rows)
    while count < width - 1:
        column = [row.cells[count] for row in rows]
        named = is_text(column) or not any(column)
        unnamed = header is not None and len(header.cells) == width and header.cells[count] == ""
        if not (named or unnamed and _counts(column)):
            break
        count += 1
    return count


def _has_row_names(header: TableRow | None, rows: list[TableRow]) -> bool:
    """Return whether the first column names the rows although it looks like numbers.

    It does if its cells are quoted, repeat the column names, or count the rows below a corner that is no number.
    """
    column = [row.cells[0] for row in rows]
    if header is None and not starts_as_number(column[0]) and len(rows[0].cells) > 3 and _counts(column[1:]):
        return all(map(NUMBER.fullmatch, rows[0].cells[1:]))  # times across the top, as the columns of a data frame
    if header is None or len(set(column)) < len(column):
        return False
    if header.cells[0] == "" or len(header.cells) == len(rows[0].cells) - 1:
        return all(row.quoted_name for row in rows) or header.cells[1:] == column
    return False


def _counts(cells: Sequence[str]) -> bool:
    """Return whether the cells are the consecutive whole numbers from 0 or from 1."""
    return bool(cells) and cells[0] in ("0", "1") and all(c == str(k) for k, c in enumerate(cells, int(cells[0])))


def _is_count(values: np.ndarray) -> bool:
    return values[0] in (0, 1) and np.array_equal(values, values[0] + np.arange(len(values)))


def with_counts(layout: TableLayout, plain: Reading) -> Iterator[Reading]:
    """Yield the plain reading, and those that take a row or column of counting numbers as labels."""
    array, body = plain.array, layout.body
    top, column = body[0].cells, [row.cells[0] for row in body]
    may_index = not layout.n_labels and array.shape[1] > 1
    name = plain.names[0] if plain.names else None
    if may_index and len(array) > 1 and not TIME_NAME.fullmatch(name or ""):
        counts = _counts(column) and _is_count(array[:, 0])
        if counts or name == "" and all(map(str.isdecimal, column)):
            yield _indexed(plain)
            plain = plain.then(array, penalty=UNUSUAL * bool(counts and COUNTER_NAME.fullmatch(name or "")))
    yield plain
    if len(array) < 2:
        return
    headed = plain.then(array[1:], f"line {body[0].line} as the header", is_default=False, header=True)
    if layout.header:  # It may be a title with as many words as there are columns.
        if len(top) > 1 and _is_count(array[0]):
            yield replace(headed.then(headed.array, penalty=UNUSUAL), names=())
        return
    if len(top) == 1:
        # pandas heads a single column with 0, but so start most columns of times.
        if top == ["0"] and not all(re.fullmatch(r"-?\d+", cell) for cell in column):
            yield headed.then(headed.array, penalty=UNUSUAL)
    elif _is_count(array[0]):
        yield headed.then(headed.array, penalty=UNUSUAL * (not _counts(top)))
    if may_index and min(array.shape) > 2 and _counts(top[1:]) and _counts(column[1:]) and _is_count(array[0, 1:]):
        yield _indexed(headed)


def _indexed(reading: Reading) -> Reading:
    indexed = reading.then(reading.array[:, 1:], "column 1 as row labels", is_default=False, index=True)
    return replace(indexed, names=reading.names[1:])


def with_numbered_header(plain: Reading) -> Iterator[Reading]:
    """Yield the plain reading of a binary array, and one without its first row if that only counts.

    Such a row is left when a table is converted to an array together with its header.
    """
    yield plain
    array = plain.array
    if isinstance(array, np.ndarray) and array.ndim == 2 and min(array.shape) > 1 and _is_count(array[0]):
        yield plain.then(array[1:], "row 1 as the header", penalty=UNUSUAL, is_default=False)
