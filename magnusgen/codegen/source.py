"""The source of a set of kernels, gathered from `parts`. Both printers start from it."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from importlib.util import resolve_name

# The module under `parts` that defines each kernel.
KERNELS = {
    "steps": "dense.steps",
    "steps_back": "dense.steps_back",
    "series": "dense.series",
    "row_steps": "rows.steps",
    "noise": "noise.draws",
    "filters": "noise.filters",
    "chebyshev": "sparse.chebyshev",
    "chebyshev_tile": "sparse.chebyshev",
    "diagonals": "sparse.diagonals",
    "diagonals_tile": "sparse.diagonals",
    "triangular": "sparse.triangular",
    "monitored": "quantum.monitored",
    "moments": "moments",
    "flows": "flows",
}
_PARTS = f"{__package__}.parts"


@dataclass(frozen=True)
class Definition:
    """One constant or function: its syntax tree, and its text with the comments."""

    name: str
    node: ast.stmt
    text: str

    @property
    def is_function(self) -> bool:
        return isinstance(self.node, ast.FunctionDef)

    @cached_property
    def uses(self) -> set[str]:
        """The global names that it reads."""
        nodes = list(ast.walk(self.node))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        own = {node.arg for node in nodes if isinstance(node, ast.arg)}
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
def _text(module: str) -> str:
    package, _, name = module.rpartition(".")
    return files(package).joinpath(f"{name}.py").read_text("utf-8")


@cache
def _with_imports(module: str) -> tuple[str, ...]:
    """Return the parts that `module` imports, directly or not, and then itself. Each follows those that it imports."""
    package = module.rpartition(".")[0]
    statements = (node for node in ast.parse(_text(module)).body if isinstance(node, ast.ImportFrom))
    imported = (resolve_name("." * node.level + (node.module or ""), package) for node in statements)
    earlier = (part for name in imported if name.startswith(_PARTS) for part in _with_imports(name))
    return (*dict.fromkeys(earlier), module)


@cache
def _library(kernel: str) -> dict[str, Definition]:
    """Return all that a kernel's module can reach. The parts share one namespace, in which the later name wins."""
    modules = dict.fromkeys([f"{_PARTS}.sizes", *_with_imports(f"{_PARTS}.{KERNELS[kernel]}")])
    return definitions("\n".join(map(_text, modules)))


def gather(kernel: str, constants: Mapping[str, int], plugged: str = "") -> list[Definition]:
    """Return the definitions that `kernel` needs, each before its first use.

    The `constants`, and the definitions in the source text `plugged`, replace those of the same name.
    """
    settings = "".join(f"{name} = {value!r}\n" for name, value in constants.items())
    library = _library(kernel) | definitions(settings + plugged)
    needed, waiting = set(), {kernel}
    while waiting:
        needed |= waiting
        waiting = {name for user in waiting for name in library[user].uses if name in library} - needed
    return [definition for name, definition in library.items() if name in needed]
