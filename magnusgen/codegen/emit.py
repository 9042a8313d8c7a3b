"""The whole pipeline: an expansion, to a scheme, to kernel source, to files."""

import hashlib
import keyword
import os
import sys
import warnings
from pathlib import Path
from typing import Protocol

import sympy

from .. import atomic
from ..runtime.base import checks, limits
from ..runtime.equations import coefficients
from ..runtime.equations.equation import LinearSDE
from ..runtime.equations.model import Model
from ..runtime.noise import areas
from ..runtime.noise.noise import DEFAULT_MODES
from ..runtime.schemes import letters
from ..runtime.schemes.step import plain_letters
from ..symbolic import names
from ..symbolic.notation import Plain
from ..symbolic.symbols import t
from . import cuda, explicit, replacing, schemes, standalone
from .rendering import render
from .solver import EmittedEquation, Solver

TAKEN = {*sys.stdlib_module_names, "magnusgen", "numba", "numpy", "scipy", "sympy", "llvmlite", "jinja2", "cupy"}
LONGEST_COEFFICIENT = 110  # characters: a file's preface shows those that fit on a line


class Derived(Protocol):
    """The part of an `Expansion` that emitting reads."""

    @property
    def order(self) -> int: ...
    @property
    def n_noises(self) -> int: ...
    @property
    def weighting(self) -> str: ...
    @property
    def calculus(self) -> str: ...
    @property
    def sde(self) -> LinearSDE | None: ...
    @property
    def drift(self) -> sympy.Basic: ...
    @property
    def diffusion(self) -> tuple[sympy.Basic, ...]: ...
    def term(self, n: int) -> sympy.Basic: ...
    def text(self) -> str: ...
    def latex(self) -> str: ...
    def abridged(self) -> "Derived": ...


def emit(
    expansion: Derived, directory: str | os.PathLike[str], name: str | None, dim: int | None, force: bool
) -> list[Path]:
    """Write NAME.py, NAME.h, NAME.cu and NAME.tex. Nothing is written unless all can be made, and may be written."""
    folder, name = Path(directory), module_name(name, expansion.order, expansion.n_noises)
    module = folder / f"{name}.py"
    replacing.check([module.with_suffix(suffix) for suffix in (".py", ".h", ".cu", ".tex")], force)
    solver, before = describe(expansion, name, dim), replacing.was_made_for(module)
    texts = _texts(solver)
    folder.mkdir(parents=True, exist_ok=True)
    for file, text in texts.items():
        atomic.write_text(folder / file, text)
    for notice in _notices(solver, module, before):
        warnings.warn(notice, stacklevel=3)
    return [folder / file for file in texts]


def files(expansion: Derived, name: str | None = None, dim: int | None = None) -> dict[str, str]:
    return _texts(describe(expansion, name, dim))


def describe(expansion: Derived, name: str | None, dim: int | None) -> Solver:
    order, q, sde, name = (
        expansion.order,
        expansion.n_noises,
        expansion.sde,
        module_name(name, expansion.order, expansion.n_noises),
    )
    limits.check_order(order, q)
    if sde is not None:
        sde.check_numerical()
    dim = None if dim is None else checks.integer("dim", dim, 1, 10**9)
    if sde is not None and dim not in (None, sde.dim):
        raise ValueError(f"dim must be {sde.dim}, as the equation has, got {dim}")
    shown, problem, alphabet = expansion.abridged(), None, plain_letters(q)
    if sde is not None:
        dim, model = sde.dim, _model(sde)
        alphabet = alphabet if model.is_pathwise else letters.alphabet(model, order)
        problem = _problem(shown, sde, model, is_whole=shown.order == order)
    has_tails = q <= areas.MOST_NOISES
    scheme = schemes.scheme(alphabet, order, q, DEFAULT_MODES, (), has_tails, merge=False)
    text = shown.text().split("\n\n") if shown.order else []
    is_ito = expansion.calculus == "ito"
    return Solver(
        name, order, q, expansion.weighting, is_ito, dim, scheme, DEFAULT_MODES, problem, shown.order, text,
        shown.latex(),
    )  # fmt: skip


def _model(sde: LinearSDE) -> Model:
    """Return a model that says which coefficients vary in time and how the noises are correlated.

    It is never evaluated, so the parameters need no values.
    """
    parts = [part for _, part in sde.parts()]
    bound = [coefficients.Bound(c, coefficients.expressions(c), {}) if coefficients.parameters(c) else c for c in parts]
    return Model(sde.with_parts(bound), 0.0, None)


def _problem(expansion: Derived, sde: LinearSDE, model: Model, is_whole: bool) -> EmittedEquation:
    labels = ["B", *(["A"] if sde.n_noises == 1 else (f"A{j + 1}" for j in range(sde.n_noises)))]
    matrices = [expansion.drift, *expansion.diffusion]
    lines = [f"{label} = {Plain(sde.n_noises).coefficient(matrix)}" for label, matrix in zip(labels, matrices)]
    identity = repr((lines, sde.calculus, model.mixing.round(12).tolist()))
    symbols = sympy.Tuple(*matrices).free_symbols - {t}
    is_complex = any(matrix.has(sympy.I) for matrix in matrices) if sde.parameters else model.is_complex
    equation = explicit.Equation(model.dim, model.mixing, is_complex, sde.parameters, symbols)
    terms = map(expansion.term, range(1, expansion.order + 1))
    return EmittedEquation(
        digest=hashlib.sha256(identity.encode()).hexdigest()[:8],
        coefficients=lines if max(map(len, lines)) <= LONGEST_COEFFICIENT else [],
        parameters=[names.literal(name) for name in sde.parameters],
        is_complex=is_complex,
        has_offsets=expansion.drift.rows > sde.dim,
        is_correlated=sde.correlation is not None,
        logarithm=explicit.source(terms, equation) if is_whole else "",
    )


def _texts(solver: Solver) -> dict[str, str]:
    return {
        f"{solver.name}.cu": cuda.solver_module(solver),
        f"{solver.name}.py": standalone.module(solver),
        f"{solver.name}.tex": render("formulas.tex.j2", solver=solver),
        f"{solver.name}.h": standalone.header(solver),
    }


def _notices(solver: Solver, module: Path, before: str | None) -> list[str]:
    notices = []
    if before not in (None, solver.made_for):
        notices.append(
            f"replaced {module}, which was made for another equation: it was for {before}, and is now for "
            f"{solver.made_for}. To keep both, give each a name"
        )
    if solver.n_derived < solver.order:
        notices.append(
            f"the equation's explicit terms from Y{solver.n_derived + 1} on are past the limit of work for emitted "
            f"files, so {solver.name}.tex leaves them out and the module has no logarithm. Its solve and expand are "
            "whole. For those formulas, give a lower order or shorter coefficients"
        )
    return notices


def module_name(name: str | None, order: int, n_noises: int) -> str:
    if name is None:
        return f"magnus{order}" + f"_{n_noises}noises" * (n_noises != 1)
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
