"""Checking the files that emitting would replace. Such a file is only read, and never run."""

import errno
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from .solver import made_for

# The first line of every file that any release has emitted.
_MARK = re.compile(
    rb'(?:(?:"""|// )The stochastic Magnus expansion .*, as e|% E)'
    rb"mitted by magnusgen\. (?:Do not edit|Emitting again replaces this file)\."
)
_LONGEST_MARK = 200


def check(paths: Iterable[Path], force: bool) -> None:
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "a folder is in the way; give another name", str(path))
        if not force and path.exists() and not _is_generated(path) and path.stat().st_size:
            remedy = "give another name or folder, or replace it with --force (force=True in Python)"
            raise FileExistsError(errno.EEXIST, f"magnusgen did not generate this file; {remedy}", str(path))


def was_made_for(module: Path) -> str | None:
    """Return, in words, the equations that the module at this path serves, or None unless magnusgen emitted it."""
    with suppress(OSError):
        text = module.read_text("utf-8", "replace") if _is_generated(module) else ""
        if found := re.search(r"^# Made for (.*)\.$", text, re.MULTILINE):
            return found[1]
        if found := re.search(r"^    n_noises=(\d+),\n.*\n    dim=(\d+)?", text, re.MULTILINE):  # version 0.1.0
            return made_for(int(found[1]), int(found[2] or 0), "" if "\ndef logarithm(" in text else None)
    return None


def _is_generated(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK.match(file.readline(_LONGEST_MARK).removeprefix(b"\xef\xbb\xbf")) is not None
