"""A problem file as one flat table of known keys, which remembers where each came from."""

import re
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .keys import unknown_key
from .text import read_text, shorten

VERSION = 1
KEYS = (
    "drift", "diffusion", "calculus", "drift_offset", "diffusion_offset", "correlation",
    "grid", "boundary", "first_derivative", "accuracy", "field_noise", "covariance",
    "hamiltonian", "measured", "unmeasured", "efficiency", "heterodyne", "state", "observables", "keep_states",
    "record",
    "ts", "x0", "n_paths", "rng", "brownian", "method", "order", "dt", "tol", "mesh", "weighting", "backend", "dtype",
    "params", "gradient", "scheme", "normalize", "f", "sampling", "stderr", "count",
    "version", "title",
)  # fmt: skip
# Sections only group keys for the reader, except that these also set the method.
_METHODS = ("expand", "estimate", "lyapunov", "trajectories")
SECTIONS = ("equation", "sde", "spde", "system", "problem", "solve", "solver", *_METHODS)
_SYNONYMS = {"seed": "rng", "u0": "x0", "normalise": "normalize", "span": "ts", "parameters": "params"}


class Document:
    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path)
        table = self._parse()
        if (version := table.get("version", VERSION)) not in (VERSION, str(VERSION)):
            raise self.error("version", f"this magnusgen reads version {VERSION}, got {shorten(version)}; upgrade it")
        methods = [name for name in _METHODS if isinstance(table.get(name), dict)]
        if len(methods) > 1:
            raise self.error(methods[1], f"a file has one method, and [{methods[0]}] sets it")
        self.values: dict[str, Any] = {"method": methods[0]} if methods else {}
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

    def read(self, key: str, convert: Callable[[Any], Any]) -> Any:
        """`convert(value)`, with the file, line and key added to its errors. None if the key is absent."""
        with self.blaming(key):
            return convert(self.values[key]) if key in self else None

    @contextmanager
    def blaming(self, key: str, table: str | None = None) -> Iterator[None]:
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

    def _parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self.text.translate(_TYPOGRAPHY))
        except ValueError as error:
            match = re.search(r"\(at line (\d+)", str(error))
            line = self.text.split("\n")[int(match[1]) - 1] if match else ""
            raise ValueError(f"{self.path}: not valid TOML: {error}{_hint(line)}") from None
        except RecursionError:
            raise ValueError(f"{self.path}: the lists are nested too deeply") from None


# What a word processor or a web page makes of quotes, spaces and minus signs.
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "\u00a0": " ", "\u2212": "-", "\u200b": "", "\ufeff": ""})


def _flat(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if key in SECTIONS and isinstance(value, dict):
            yield from _flat(value)
        elif key == "params" and isinstance(value, dict) and "gradient" in value:  # written below [params]
            yield from {key: {k: v for k, v in value.items() if k != "gradient"}, "gradient": value["gradient"]}.items()
        else:
            yield key, value


def _hint(line: str) -> str:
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
