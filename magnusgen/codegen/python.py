"""Printing kernels as a Numba module."""

import ast
import builtins
from collections.abc import Sequence
from typing import NamedTuple

from .preface import preface
from .rendering import render
from .solver import Solver
from .source import Definition, gather
from .weights import fixed_scheme, labels

_LEADING = ("weights", "steps")  # what a reader of an emitted module came for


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


def solver_module(solver: Solver) -> str:
    """Return the emitted module, with `solve` and `expand` around the fused kernel for one scheme.

    Numba looks a name up when it compiles, so the leading functions need only their decorators and annotations first.
    """
    constants, plugged = fixed_scheme(solver.scheme)
    source = gather("steps", constants, plugged)
    leading = [definition for name in _LEADING for definition in source if definition.name == name]
    whole, first = layout(source), set().union(*map(_needed_to_define, leading))
    machinery = whole._replace(
        primitives=[name for name in whole.primitives if name not in first],
        functions=[d.text for d in source if d.is_function and d not in leading],
    )
    return render(
        "solver.py.j2",
        solver=solver,
        preface=preface(solver, "python"),
        first_primitives=[name for name in whole.primitives if name in first],
        leading=[definition.text for definition in leading],
        labels=labels(solver.scheme.tree),
        is_written_out=bool(plugged),
        **machinery._asdict(),
    )


def _needed_to_define(function: Definition) -> set[str]:
    assert isinstance(function.node, ast.FunctionDef)
    head = [*function.node.decorator_list, function.node.args]
    return {node.id for part in head for node in ast.walk(part) if isinstance(node, ast.Name)}
