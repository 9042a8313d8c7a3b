"""The whole pipeline: an expansion, to a scheme, to kernel source, to files."""

import keyword
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import atomic
from ..runtime.base import checks, limits
from ..runtime.equations.model import Model
from ..runtime.noise.noise import DEFAULT_MODES
from ..runtime.schemes import letters
from ..runtime.schemes.step import plain_letters
from . import cuda, python, schemes
from .schemes import Scheme

TAKEN = {*sys.stdlib_module_names, "magnusgen", "numba", "numpy", "scipy", "sympy", "llvmlite", "jinja2", "cupy"}


@dataclass(frozen=True)
class Solver:
    """What one set of emitted files computes."""

    name: str
    order: int
    n_noises: int
    weighting: str
    dim: int | None  # of the equation, if it is fixed
    scheme: Scheme
    expansion: Any
    model: Model | None  # of the problem that it is specialised to


def emit(
    expansion: Any, directory: str | os.PathLike[str], *, name: str | None = None, dim: int | None = None
) -> list[Path]:
    """Write NAME.py, NAME.cu and NAME.tex. Nothing is written unless all three can be made."""
    texts = files(expansion, name, dim)
    folder = Path(directory)
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        atomic.write_text(folder / file, text)
    return [folder / file for file in texts]


def files(expansion: Any, name: str | None = None, dim: int | None = None) -> dict[str, str]:
    solver = describe(expansion, name, dim)
    return {
        f"{solver.name}.cu": cuda.solver_module(solver),
        f"{solver.name}.py": python.solver_module(solver),
        f"{solver.name}.tex": python.render("formulas.tex.j2", solver=solver, formulas=expansion.latex()),
    }


def describe(expansion: Any, name: str | None, dim: int | None) -> Solver:
    order, q, sde = expansion.order, expansion.n_noises, expansion.sde
    name = _checked_name(f"magnus{order}" + f"_{q}noises" * (q != 1) if name is None else name)
    limits.check_order(order, q)
    dim = None if dim is None else checks.integer("dim", dim, 1, 10**9)
    model, alphabet = None, plain_letters(q)
    if sde is not None:
        if dim not in (None, sde.dim):
            raise ValueError(f"dim must be {sde.dim}, as the equation has, got {dim}")
        dim, model = sde.dim, Model(sde, 0.0, None)
        alphabet = alphabet if model.is_pathwise else letters.alphabet(model, order)
    scheme = schemes.scheme(alphabet, order, q, DEFAULT_MODES, (), weak=False, merge=False)
    return Solver(name, order, q, expansion.weighting, dim, scheme, expansion, model)


def _checked_name(name: Any) -> str:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, got {checks.show(name)}")
    is_identifier = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    if not is_identifier or name.startswith("__") or len(name) > 64:
        raise ValueError(
            f"name must be a Python identifier of up to 64 ASCII characters, like my_solver, got {checks.show(name)}"
        )
    if name in TAKEN:
        raise ValueError(f"name must not hide the module {name}; choose another, such as my_solver")
    return name
