"""What the values of one problem file can refer to: its parameters, and the data files beside it."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..data.arrays import SUFFIXES, read_array
from ..data.readings import DataFile, Fit, Reading, choose
from ..text import shorten
from .formulas import Value, substituted
from .keys import checked_table

if TYPE_CHECKING:
    import sympy

_FILE = re.compile(r"(.*\.[A-Za-z]\w{0,7})(?::\s*(\w[^:/\\]*))?", re.DOTALL)
_ENDS = ("first", "last")
# The keys that choose among the readings of a file, with their values.
FILE_KEYS: dict[str, Sequence[bool | str]] = {
    "header": (True, False),
    "index": (True, False),
    "decimal": (".", ","),
    "time": _ENDS,
    "noises": _ENDS,
    "paths": _ENDS,
    "time_column": (True, False),
}


class Scope:
    """Collects the parameters of a problem file and the data files that it uses, while the file is read."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.substituted: set[str] = set()  # the parameters that have been used as numbers
        self._symbols: dict[str, sympy.Symbol] = {}
        self._fixed: dict[str, float | complex] = {}
        self._read: dict[Path, list[str]] = {}

    def add_parameter(self, name: str, is_complex: bool, fixed: float | complex | None) -> None:
        """Declare a parameter. `fixed` is its value, if that is one number and no gradient is taken in it."""
        import sympy

        self._symbols[name] = sympy.Symbol(name) if is_complex else sympy.Symbol(name, real=True)
        if fixed is not None:
            self._fixed[name] = fixed

    def variables(self, own: "Mapping[str, sympy.Expr]") -> "dict[str, sympy.Expr]":
        """Return the names that a formula may use: the parameters, and those of its `own` kind, such as axes."""
        if shared := own.keys() & self._symbols.keys():
            raise ValueError(f"{min(shared)} has a meaning of its own here, so give the parameter another name")
        return {**self._symbols, **own}

    def substitute_fixed(self, formula: Value, keep: "Collection[sympy.Symbol]" = ()) -> Value:
        """Return the formula with numbers in place of its parameters, for an argument that takes no symbols.

        The symbols in `keep` stay. A parameter that has no single fixed value is refused.
        """
        if isinstance(formula, int | float | complex):
            return formula
        held = {symbol for symbol in formula.free_symbols if symbol.name in self._symbols and symbol not in keep}
        if varied := [symbol.name for symbol in held if symbol.name not in self._fixed]:
            raise ValueError(
                f"it cannot depend on {min(varied)}; a parameter that varies, or is in gradient, "
                "may appear only in coefficients, offsets and operators"
            )
        self.substituted |= {symbol.name for symbol in held}
        return substituted(formula, {symbol: self._fixed[symbol.name] for symbol in held})

    def file(self, value: object) -> DataFile | None:
        """Return the file that a value such as "data.mat:B" or { file = "x.csv" } names, or None if it names none."""
        if isinstance(value, dict) and "file" in value:
            return self._file_with_keys(checked_table(value, required=("file",), optional=tuple(FILE_KEYS)))
        match = _FILE.fullmatch(value.strip()) if isinstance(value, str) else None
        if not match or re.search(r"\d\.[eEij]\d*$", match[1]):
            return None
        path = self.folder / Path(match[1].replace("\\", "/")).expanduser()
        if path.suffix.lower() not in SUFFIXES:
            raise ValueError(f"{path}: this kind of file is not read; save it as one of {', '.join(SUFFIXES)}")
        return DataFile(path, match[0], match[2])

    def _file_with_keys(self, table: dict[str, object]) -> DataFile:
        file = self.file(table["file"]) if isinstance(table["file"], str) else None
        if file is None:
            raise ValueError(f'file must be a name in quotes, such as "x.csv", got {shorten(table["file"])}')
        keys = {}
        for key in (key for key in table if key != "file"):
            value = table[key]
            if not isinstance(value, bool | str) or value not in FILE_KEYS[key]:
                allowed = " or ".join(repr(choice).lower() for choice in FILE_KEYS[key])
                raise ValueError(f"{key} must be {allowed}, got {shorten(value)}")
            keys[key] = value
        return DataFile(file.path, file.written, file.variable, keys)

    def read(self, file: DataFile, fit: Fit, likely: Sequence[str] = (), columns: int | None = None) -> Reading:
        """Return the reading of a file that fits, and note it for `report`. `read_array` takes the last arguments."""
        reading = choose(file, read_array(file, likely, columns), fit)
        ways = self._read.setdefault(file.path, [])
        ways += [] if str(reading) in ways else [str(reading)]
        return reading

    def report(self) -> tuple[str, ...]:
        """Return a line for each file that was read, which says how it was read."""
        return tuple(f"read {path}: {'; '.join(ways)}" for path, ways in self._read.items())
