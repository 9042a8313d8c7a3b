"""Printing kernels as a Numba module."""

import builtins
from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import jinja2

from ..folders import TEMPLATES
from .source import Definition, fixed_scheme, gather, labels

if TYPE_CHECKING:
    from .emit import Solver

FORMAT = 1  # of the calling convention and the primitives; the runtime lists the formats that it can run


@cache
def _environment() -> jinja2.Environment:
    loader = jinja2.FileSystemLoader(TEMPLATES)
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True, "keep_trailing_newline": True}
    return jinja2.Environment(loader=loader, undefined=jinja2.StrictUndefined, **options)


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(format=FORMAT, **values)


def layout(source: Sequence[Definition]) -> dict[str, Any]:
    """What `kernels.py.j2` lays out."""
    free = set().union(*(definition.uses for definition in source)) - {definition.name for definition in source}
    primitives = free - set(dir(builtins)) - {"Any", "Vector", "math"}
    return {
        "uses_math": "math" in free,
        "primitives": sorted(primitives),
        "constants": [definition.text for definition in source if not definition.is_function],
        "functions": [definition.text for definition in source if definition.is_function],
    }


def module(kernel: str, plugged: str = "") -> str:
    """A module with one kernel, which reads its scheme from tables."""
    return render("kernels.py.j2", **layout(gather([kernel], {}, plugged)))


def solver_module(solver: "Solver") -> str:
    """A module with `solve` and `expand`, around the fused kernel for one scheme."""
    from . import explicit  # it needs SymPy, which kernels emitted on demand do not

    constants, plugged = fixed_scheme(solver.scheme)
    source = gather(["steps"], constants, plugged)
    names = labels(solver.scheme.tree)
    text = render("solver.py.j2", solver=solver, labels=names, is_written_out=bool(plugged), **layout(source))
    return text + explicit.source(solver.expansion)
