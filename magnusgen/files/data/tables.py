"""Tables of numbers in text, as people, MATLAB, R, pandas and spreadsheets write them.

The first lines show the layout. NumPy then parses the body in blocks, and only a block that it refuses is read cell
by cell.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from . import cells
from .cells import NUMBER, DecimalMarks, TableRow, TextLine
from .labels import TableLayout, find_layout, with_counts
from .readings import Keys, Reading
from .remarks import text_columns, without_columns

# In order of preference. A space stands for any run of blanks.
SEPARATORS = (",", ";", "\t", "|", " ")
# The corner of a table that shows its layout. It takes milliseconds to read cell by cell.
SAMPLE_LINES, SAMPLE_CELLS, SAMPLE_CHARACTERS = 200, 40, 4000
# Large enough to hide the cost of a call to NumPy, and small enough to read cell by cell after one odd line.
BLOCK_CHARACTERS = 2**18
# A quoted note that runs over several lines, and the rest of the line on which it ends.
_WRAPPED = re.compile(r'("(?<![^,;\t\n]")[^\W\d](?:[^"\n]|"")*+\n(?:[^"]|""){0,1000}+")(?![^,;\t\n])(.*)')
_SPELLINGS = str.maketrans("iDd\u2212", "jee-")


def parse_table(text: str, name: str, keys: Keys, columns: int | None = None) -> list[Reading]:
    """Return the ways to read a text table as a 2-D array.

    A line such as "1,5" may be one decimal number or two whole ones. `columns`, 1 or 2, says which is the default.
    """
    text = _WRAPPED.sub(_unwrapped, text) if '"' in text else text
    sample = list(itertools.islice(cells.content(_line_starts(text)), SAMPLE_LINES))
    if not sample:
        raise ValueError(f"{name}: the file holds no numbers")
    readings = labelled(name, keys, partial(_readings, text, sample, keys, columns))
    if gap := _gap(text, sample, is_column=readings[0].array.shape[1] == 1):
        warnings.warn(f"{name}, {gap} is empty, and is left out; write 0 for a zero", stacklevel=2)
    return readings


def _unwrapped(note: re.Match[str]) -> str:
    """Return the note on one line, followed by blank lines that keep the numbers of the later ones."""
    return note[1].replace("\n", " ") + note[2] + "\n" * note[1].count("\n")


def _gap(text: str, sample: list[TextLine], is_column: bool) -> str | None:
    """Return the place of a missing value that would pass for padding, if there is one.

    That is an empty entry in a table of one column, or a last column that has a name and no values.
    """
    if is_column and (at := text.find('\n""\n')) >= 0:
        return f"line {text.count(chr(10), 0, at) + 2}: the entry"
    header, *body = sample
    for separator in SEPARATORS[:3] if body else ():
        *others, last = header.text.split(separator)
        is_open = all(line.text.count(separator) == len(others) and line.text.endswith(separator) for line in body)
        if is_open and last.strip() and not cells.starts_as_number(last.strip()):
            return f"line {header.number}: the column {last.strip()!r}"
    return None


def labelled(name: str, keys: Keys, read: Callable[[Keys], list[Reading]]) -> list[Reading]:
    """Return the readings that `read` finds by itself and that agree with `keys`.

    If there are none, `read` is called again and told of the header or index that `keys` state.
    """
    try:
        if not (keys.get("header") or keys.get("index")):
            return read({})
        try:
            found = [reading for reading in read({}) if reading.agrees(keys)]
        except ValueError:
            found = []
        return found or read(keys)
    except ValueError as error:
        raise ValueError(f"{name}, {error}") from None


def readings_of(layout: TableLayout, array: np.ndarray, marks: DecimalMarks, decimal: bool | str) -> list[Reading]:
    """Return the readings of a parsed body, the largest first. `decimal` is the mark if no cell shows one."""
    marks.check()
    mark = "," if marks.comma else "." if marks.point else decimal
    plain = layout.reading(array).then(array, "decimal commas" if marks.comma else "", decimal=mark)
    return sorted(with_counts(layout, plain), key=lambda reading: reading.array.size, reverse=True)


def _line_starts(text: str) -> Iterator[str]:
    """Yield each line. A long one is cut at the end of a cell, and marked as cut by a final newline."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start) + 1 or len(text) + 1
        line = text[start : min(stop - 1, start + SAMPLE_CHARACTERS)]
        yield line if len(line) < SAMPLE_CHARACTERS else re.sub(r"[,;\t| ][^,;\t| ]*$", "", line) + "\n"
        start = stop


def _readings(text: str, sample: list[TextLine], keys: Keys, columns: int | None, forced: Keys) -> list[Reading]:
    readings: list[Reading] = []
    errors = []
    separators = _separators(sample, columns, keys.get("decimal") == ",")
    for separator, is_default in separators.items():
        decimal = "." if separator == "," and len(separators) > 1 else keys.get("decimal", ".")
        marks = DecimalMarks(decimal_comma=separator == ";" or decimal == ",")
        try:
            layout = find_layout(_rows(sample, separator), forced)
            marks.see(layout.body)
            found = readings_of(layout, _body(text, separator, layout, marks), marks, decimal)
            readings += [reading.then(reading.array, is_default=is_default) for reading in found]
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    return readings


def _rows(sample: list[TextLine], separator: str) -> list[TableRow]:
    """Split the sample into cells. If any line was cut, all rows are cut to one width."""
    rows = [cells.row(line, separator) for line in sample]
    if not any(line.text.endswith("\n") for line in sample):
        return rows
    return [row._replace(cells=row.cells[:SAMPLE_CELLS]) for row in rows]


def _separators(sample: list[TextLine], columns: int | None, decimal_comma: bool) -> dict[str, bool]:
    """Return the possible separators, each with whether it is the default.

    There is one, under which most lines are rows of numbers, except that lines such as "1,5" allow two.
    So do lines such as "salt 2,5", unless a header or the key `decimal` tells.
    """
    scores = {each: _score([cells.row(line, each) for line in sample[-50:]]) for each in SEPARATORS}
    separator = max(SEPARATORS, key=scores.__getitem__)
    rival = next((each for each in SEPARATORS[1:] if scores[each][0] == scores[","][0] > 0), None)
    if separator == "," and rival and _cuts_a_number(sample[-1].text, rival):
        fits = [sum(len(cells.split(line.text, each)) > 1 for line in sample) for each in (",", rival)]
        if rival != " " or decimal_comma or fits[0] < fits[1]:
            return {rival: True}
        return {",": True} if fits[0] > fits[1] else {",": True, rival: False}
    data = [line.text.strip() for line in sample if NUMBER.match(line.text.strip())]
    if separator != "," or not any("," in line for line in data) or not all(map(NUMBER.fullmatch, data)):
        return {separator: True}
    decimals = columns == 1 and len(data) > 1
    pairs = columns == 2 or len(data) == 1 or any(line.endswith(",0") for line in data)
    return {";": True, ",": False} if decimals else {",": pairs, ";": False}


def _cuts_a_number(line: str, separator: str) -> bool:
    """Return whether a comma lies within a number, if this is the line's separator."""
    found = cells.split(line, separator)
    return len(found) > 1 and any("," in cell and NUMBER.fullmatch(cell) for cell in found)


def _score(table: list[TableRow]) -> tuple[int, float]:
    """Rate a separator by how many rows are all numbers but for their text, or if none is, by the share of numbers."""
    texts = text_columns(table)
    rows = [without_columns(row, texts).cells for row in table]
    numeric = [[bool(NUMBER.fullmatch(cell)) for cell in row] for row in rows if row]
    labelled = len(rows[-1]) > 1 and not cells.starts_as_number(rows[-1][0])
    whole = sum(all(flags[labelled and len(flags) > 1 :]) for flags in numeric)
    return whole, 0 if whole else sum(sum(flags) / len(flags) for flags in numeric)


def _body(text: str, separator: str, layout: TableLayout, marks: DecimalMarks) -> np.ndarray:
    """Parse the numbers block by block: with NumPy where it can, and otherwise cell by cell."""
    parts: list[np.ndarray] = []
    for number, block in _blocks(text, layout.body[0].line):
        is_plain = len(text) > SAMPLE_CHARACTERS and not layout.texts
        part = _by_numpy(block, separator, layout.n_labels, marks) if is_plain else None
        if part is None or parts and part.shape[1] != parts[0].shape[1]:
            lines = cells.content(block.split("\n"), number)
            rows = layout.data_of([cells.row(line, separator) for line in lines])
            if not rows:
                continue
            marks.see(rows)
            first = TableRow(layout.body[0].line, [""] * parts[0].shape[1]) if parts else rows[0]
            part = np.array(cells.numbers(rows, first))
        parts.append(part)
    return np.concatenate(parts)


def _blocks(text: str, first: int) -> Iterator[TextLine]:
    """Yield runs of whole lines from the line numbered `first` on, each with the number of its first line."""
    start = 0
    for _ in range(first - 1):
        start = text.index("\n", start) + 1
    while start < len(text):
        stop = text.find("\n", start + BLOCK_CHARACTERS) + 1 or len(text)
        yield TextLine(first, text[start:stop])
        first, start = first + text.count("\n", start, stop), stop


def _by_numpy(block: str, separator: str, n_labels: int, marks: DecimalMarks) -> np.ndarray | None:
    """Return the numbers of a block, or None if it is irregular or has a decimal mark that was not seen before."""
    if "." in block and not marks.point or any(comment in block for comment in ("#", "%", "//")):
        return None
    if separator != "," and "," in block:
        if not (marks.comma and marks.decimal_comma):
            return None
        block = block.replace(",", ".")
    block = block.translate(_SPELLINGS) if any(letter in block for letter in "iDd\u2212") else block
    lines: Sequence[str] = block.split("\n")
    if separator != " " and lines[0].endswith(separator):
        lines = [line.rstrip(separator) for line in lines]
    if not any(map(str.strip, lines)):
        return None
    is_complex = "j" in block and any("j" in cell for cell in cells.split(lines[0][:400], separator)[n_labels:])
    try:
        array = np.loadtxt(
            lines,
            dtype=complex if is_complex else float,
            comments=None,
            delimiter=separator.strip(" ") or None,
            converters=dict.fromkeys(range(n_labels), len) or None,
            quotechar='"',
            ndmin=2,
        )[:, n_labels:]
    except ValueError:
        return None
    return array if array.size and np.isfinite(array).all() else None
