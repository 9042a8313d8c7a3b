"""The source of a set of kernels, gathered from `parts`. Both printers start from it."""

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files

PARTS = (
    "sizes", "job", "transfer", "gaussians", "matrices", "ranges", "slots", "closed_forms", "characteristic",
    "polynomial", "squaring", "exponential", "programs", "logarithms", "steps", "row_matrices", "row_ranges",
    "row_squaring", "row_exponential", "row_steps", "series", "noise", "chebyshev", "moments",
)  # fmt: skip
# Kernels with parts of their own, which may replace some functions of the others.
VARIANTS = {"diagonals": ("diagonals",), "diagonals_tile": ("diagonals",), "monitored": ("compressed", "monitored")}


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
def _library(parts: tuple[str, ...]) -> dict[str, Definition]:
    texts = (files(f"{__package__}.parts").joinpath(f"{name}.py").read_text("utf-8") for name in parts)
    return definitions("\n".join(texts))


def gather(kernels: Iterable[str], constants: Mapping[str, int], plugged: str = "") -> list[Definition]:
    """What `kernels` need, each before its first use. `constants` and the source `plugged` replace their namesakes."""
    settings = "".join(f"{name} = {value!r}\n" for name, value in constants.items())
    needed, waiting = set(), set(kernels)
    own = (part for name, parts in VARIANTS.items() if name in waiting for part in parts)
    library = _library((*PARTS, *own)) | definitions(settings + plugged)
    while waiting:
        needed |= waiting
        waiting = {name for user in waiting for name in library[user].uses if name in library} - needed
    return [definition for name, definition in library.items() if name in needed]
