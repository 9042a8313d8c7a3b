"""The source of a set of kernels, gathered from `parts`. Both printers start from it."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from .ir import Program, Term
from .schemes import Scheme, Tree

PARTS = (
    "sizes", "job", "transfer", "gaussians", "matrices", "closed_forms", "polynomial", "exponential", "programs",
    "logarithms", "steps", "row_matrices", "row_steps", "series", "noise", "chebyshev", "moments",
)  # fmt: skip
VARIANTS = ("diagonals",)  # kernels whose part replaces some functions of the others
MOST_WRITTEN_TERMS = 900  # past this, straight code takes too long to compile, and a table serves


@dataclass(frozen=True)
class Definition:
    """One constant or function: its syntax tree, and its text with the comments."""

    name: str
    node: ast.stmt
    text: str

    @property
    def is_function(self) -> bool:
        return isinstance(self.node, ast.FunctionDef)

    @property
    def uses(self) -> set[str]:
        """The global names that it reads."""
        names = [node for node in ast.walk(self.node) if isinstance(node, ast.Name)]
        own = {node.arg for node in ast.walk(self.node) if isinstance(node, ast.arg)}
        own |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        return {node.id for node in names} - own


def definitions(text: str) -> dict[str, Definition]:
    lines, found = text.splitlines(), {}
    for node in ast.parse(text).body:
        if isinstance(node, ast.FunctionDef):
            name, start = node.name, node.decorator_list[0].lineno
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            name, start = ast.unparse(node.targets[0] if isinstance(node, ast.Assign) else node.target), node.lineno
        else:
            continue
        found[name] = Definition(name, node, "\n".join(lines[start - 1 : node.end_lineno]))
    return found


@cache
def _library(parts: tuple[str, ...]) -> dict[str, Definition]:
    texts = (files(f"{__package__}.parts").joinpath(f"{name}.py").read_text("utf-8") for name in parts)
    return definitions("\n".join(texts))


def gather(kernels: Iterable[str], constants: Mapping[str, int], plugged: str = "") -> list[Definition]:
    """What `kernels` need, each before its first use. `constants` and the source `plugged` replace their namesakes."""
    settings = "".join(f"{name} = {value!r}\n" for name, value in constants.items())
    needed, waiting = set(), set(kernels)
    library = _library((*PARTS, *(name for name in VARIANTS if name in waiting))) | definitions(settings + plugged)
    while waiting:
        needed |= waiting
        waiting = {name for user in waiting for name in library[user].uses if name in library} - needed
    return [definition for name, definition in library.items() if name in needed]


def fixed_scheme(scheme: Scheme) -> tuple[dict[str, int], str]:
    """The constants and the source that fix the kernel `steps` to one scheme. Both are empty if it is too large."""
    weights = scheme.weights
    if sum(len(row.terms) for row in weights.rows) > MOST_WRITTEN_TERMS:
        return {}, ""
    sizes = (scheme.channels, scheme.modes, weights.n_outputs, weights.n_registers)
    constants = dict(zip(("CHANNELS", "MODES", "TERMS", "REGISTERS"), sizes))
    return constants, _written_out(weights, [] if scheme.mix is not None else labels(scheme.tree))


def labels(tree: Tree) -> list[str]:
    """B is the Stratonovich drift, and each prime is one more Legendre degree in time."""
    is_single = all(j <= 1 for j, _ in tree.letters)
    names = [("B" if j == 0 else "A" if is_single else f"A{j}") + "'" * k for j, k in tree.letters]
    for left, right in tree.pairs:
        names.append(f"[{names[left]}, {names[right]}]")
    return names


def _written_out(weights: Program, names: list[str]) -> str:
    """The function `weights` as straight code, with a label over each output."""
    notes = dict(zip(range(weights.n_registers - weights.n_outputs, weights.n_registers), names))
    lines = [
        "@inlined",
        "def weights(z: Any, table: Any, factors: Any, job: Any) -> None:",
        '    """The weight of each commutator on a step of length 1. z holds 1, and then each noise\'s Gaussians."""',
    ]
    for target, terms in weights.rows:
        if target in notes:
            lines.append(f"    # {notes[target]}")
        lines.append(f"    z[{target}] = {_term(terms[0]) if terms else 0.0}")
        lines += [f"    z[{target}] = fma({_product(term)}, {term[0]!r}, z[{target}])" for term in terms[1:]]
    return "\n".join(lines) + "\n"


def _product(term: Term) -> str:
    return " * ".join(f"z[{register}]" for register in term[1:] if register) or "z[0]"


def _term(term: Term) -> str:
    if term[1:] == (0, 0):
        return repr(term[0])
    return _product(term) if term[0] == 1 else f"{_product(term)} * {term[0]!r}"
