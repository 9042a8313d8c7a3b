"""Printing kernels as a Numba module."""

import builtins
from collections.abc import Sequence
from typing import NamedTuple

from .rendering import render
from .source import Definition, gather


class PythonSections(NamedTuple):
    """The sections of a Numba module, which the template `kernels.py.j2` puts in order."""

    uses_math: bool
    primitives: list[str]
    constants: list[str]
    functions: list[str]


def layout(source: Sequence[Definition]) -> PythonSections:
    free = set().union(*(definition.uses for definition in source)) - {definition.name for definition in source}
    primitives = free - set(dir(builtins)) - {"Any", "Vector", "math"}
    constants = [definition.text for definition in source if not definition.is_function]
    functions = [definition.text for definition in source if definition.is_function]
    return PythonSections("math" in free, sorted(primitives), constants, functions)


def module(kernel: str, plugged: str = "") -> str:
    """Return a module with one kernel, which reads its scheme from tables. `plugged` replaces some definitions."""
    return render("kernels.py.j2", **layout(gather(kernel, {}, plugged))._asdict())
