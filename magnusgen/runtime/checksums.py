"""The checksums by which the runtime knows whether emitted files have been edited, or belong together."""

import ast
import hashlib
import math
from functools import lru_cache

import numpy as np

from .jit.program import Program

_OF_WEIGHTS = {"weights", "PRODUCTS", "REGISTERS"}


def weights_checksum(weights: Program, n_gaussians: int) -> float:
    """Return a weighted sum of the weights at fixed Gaussians. It does not depend on how they are written."""
    xi = (math.cos(k * k) + 0.1 for k in range(1, n_gaussians + 1))
    values = weights.run(dict(enumerate([1.0, *xi])))
    return float(np.sum([value * (2 + math.sin(k)) for k, value in enumerate(values)]))


def is_same_weights(checksum: float, other: float) -> bool:
    return math.isclose(checksum, other, rel_tol=1e-11, abs_tol=1e-11)


@lru_cache(maxsize=16)
def code_checksum(source: str) -> str:
    """Return a digest of the code with which a module takes its own steps, but for its weights.

    Comments, docstrings, layout, imports and whatever follows the definition of `solve` do not count.
    """
    words = []
    for statement in ast.parse(source).body:
        if getattr(statement, "name", "") == "solve":
            break
        if isinstance(statement, ast.FunctionDef | ast.Assign) and _OF_WEIGHTS.isdisjoint(_defined(statement)):
            words += [word for node in ast.walk(statement) if (word := _word(node))]
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:8]


def _defined(statement: ast.FunctionDef | ast.Assign) -> set[str]:
    if isinstance(statement, ast.FunctionDef):
        return {statement.name}
    return {node.id for node in ast.walk(statement.targets[0]) if isinstance(node, ast.Name)}


def _word(node: ast.AST) -> str:
    """Return what identifies a node in every version of Python. Text, as in docstrings and messages, is left out."""
    if isinstance(node, ast.Constant):
        return "" if isinstance(node.value, str) else repr(node.value)
    return "" if isinstance(node, ast.Expr) else getattr(node, "id", getattr(node, "attr", type(node).__name__))
