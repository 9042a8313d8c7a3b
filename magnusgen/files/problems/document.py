"""A problem file as one flat table of known keys, with errors that cite the line of each key."""

import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from ..text import read_text, shorten
from .keys import EQUATION, GRID, METHODS, SYSTEM, unknown_key

Converted = TypeVar("Converted")

VERSION = 1
KEYS = (
    *EQUATION, "grid", *GRID, *SYSTEM,
    "ts", "x0", "n_paths", "rng", "brownian", "method", "order", "dt", "tol", "mesh", "weighting", "backend", "dtype",
    "params", "gradient", "scheme", "normalize", "f", "sampling", "stderr", "count", "control",
    "version", "title",
)  # fmt: skip
# Sections only group keys for the reader, except that one named after a method other than solve also sets it.
SECTIONS = ("equation", "sde", "spde", "system", "problem", "solver", *METHODS)
_SYNONYMS = {"seed": "rng", "u0": "x0", "normalise": "normalize", "span": "ts", "parameters": "params"}


class Document:
    """The parsed TOML of a problem file. `values` holds its keys without their sections, under their usual names."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path)
        table = self._parse()
        if (version := table.get("version", VERSION)) not in (VERSION, str(VERSION)):
            raise self.error("version", f"this magnusgen reads version {VERSION}, got {shorten(version)}; upgrade it")
        methods = [name for name in METHODS if name != "solve" and isinstance(table.get(name), dict)]
        if len(methods) > 1:
            raise self.error(methods[1], f"a file has one method, and [{methods[0]}] sets it")
        self.values: dict[str, object] = {"method": methods[0]} if methods else {}
        given = set()
        for written, value in _flat(table):
            key = _SYNONYMS.get(written, written)
            if key not in KEYS:
                known = [*KEYS, *SECTIONS] if isinstance(value, dict) else KEYS
                raise ValueError(f"{self._place(written)}: {unknown_key(written, known)}")
            if key in given:
                raise self.error(key, "it is given twice")
            given.add(key)
            self.values[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def read(self, key: str, convert: Callable[[object], Converted]) -> Converted | None:
        """Return `convert(value)` for this key, or None if it is absent. Errors get the file, line and key."""
        return self.require(key, convert) if key in self else None

    def require(self, key: str, convert: Callable[[object], Converted]) -> Converted:
        """Return `convert(value)` for a key that is known to be present."""
        with self.errors_at(key):
            return convert(self.values[key])

    @contextmanager
    def errors_at(self, key: str, table: str | None = None) -> Iterator[None]:
        """Add the file, the line and the key to the message of any error in the block."""
        try:
            yield
        except (ValueError, TypeError) as error:
            raise self.error(key, str(error), table) from None
        except RecursionError:
            raise self.error(key, "the lists are nested too deeply", table) from None

    def error(self, key: str, cause: str, table: str | None = None) -> ValueError:
        return ValueError(f"{self._place(key, table)}: {f'{table}.{key}' if table else key}: {cause}")

    def _place(self, key: str, table: str | None = None) -> str:
        outer = self._find(table, 0) if table else None
        match = self._find(key, outer.start() if outer else 0) or outer
        line = self.text.count("\n", 0, match.start()) + 1 if match else None
        return f"{self.path}, line {line}" if line else str(self.path)

    def _find(self, key: str, start: int) -> re.Match[str] | None:
        return re.compile(rf"^[ \t\[\"']*{re.escape(key)}[ \t\"']*[=\].]", re.MULTILINE).search(self.text, start)

    def _parse(self) -> dict[str, object]:
        text = self.text.translate(_TYPOGRAPHY)
        try:
            with suppress(ValueError):
                return tomllib.loads(_STRING.sub(lambda found: found[1] or found[0].translate(_QUOTES), text))
            return tomllib.loads(text.translate(_QUOTES))
        except ValueError as error:
            match = re.search(r"\(at line (\d+)", str(error))
            line = self.text.split("\n")[int(match[1]) - 1] if match else ""
            raise ValueError(f"{self.path}: not valid TOML: {error}{_hint(line)}") from None
        except RecursionError:
            raise ValueError(f"{self.path}: the lists are nested too deeply") from None


# What a word processor or a web page makes of quotes, spaces and minus signs.
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""})
_QUOTES = str.maketrans("“”„‘’", '"""\'\'')
# A proper string or a comment, within which curly quotes are text, or else a string that such a quote opens.
_STRING = re.compile(
    r"""("{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)|[“”„][^"“”\n]*["“”]|‘[^'’\n]*['’]"""
)


def _flat(table: dict[str, object]) -> Iterator[tuple[str, object]]:
    """Yield the keys and values of a table and of all sections in it."""
    for key, value in table.items():
        if key in SECTIONS and isinstance(value, dict):
            yield from _flat(value)
        elif key == "params" and isinstance(value, dict) and "gradient" in value:  # written below [params]
            yield from {key: {k: v for k, v in value.items() if k != "gradient"}, "gradient": value["gradient"]}.items()
        else:
            yield key, value


def _hint(line: str) -> str:
    """Return advice on the likely mistake in a line that is not valid TOML, or ""."""
    value = line.partition("#")[0].rpartition("=")[2]
    if "\\" in value:
        return "; write paths with /"
    if re.search(r"\[[^\]]*(?:;|\d +[-\d])", value):
        return "; write a matrix as [[1, 2], [3, 4]]"
    if re.search(r"(?<!\d)\.\d|\d\.(?!\d)|^\s*-?\d+,\d", value) and not re.search("[A-Za-z]{2}", value):
        return "; write a number as 0.5 or 2.0, with a digit on each side of the point"
    if "=" in line and re.search(r"[A-Za-z*/^]", value) and '"' not in value:
        return "; words, formulas and file names go in quotes"
    return ""
