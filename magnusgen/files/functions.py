"""Formulas of a problem file that become NumPy functions, and among them the `f` of an estimate."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from ..symbolic.symbols import t
from . import values
from .formulas import to_sympy
from .scope import Scope
from .text import shorten


def numpy_function(value: Any, scope: Scope, variables: Sequence[sympy.Symbol]) -> Callable[..., np.ndarray]:
    """A formula in these variables, and in the parameters that are fixed numbers."""
    names = {variable.name: variable for variable in variables}
    formula = to_sympy(scope.settle(values.entry(value, scope, names), keep=variables))
    if formula.free_symbols - set(variables) or formula.atoms(sympy.core.function.AppliedUndef):
        raise ValueError(f"the formula may depend only on {', '.join(names)}, got {shorten(value)}")
    # SymPy prints the parsed tree, with dummies for the names, so none of the file's text becomes code.
    function = sympy.lambdify(list(variables), formula, "numpy", dummify=True)

    def quietly(*arrays: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(function(*arrays))

    return quietly


def read_f(
    value: Any, scope: Scope, ts: np.ndarray, shape: tuple[int, ...], state: str
) -> Callable[[np.ndarray], np.ndarray]:
    """A formula, or a list of them, at every saved time of paths whose states have this shape.

    The name `state`, say x, stands for each entry in turn; x1, x2 or x1_2 for one.
    """
    texts = value if isinstance(value, list) else [value]
    if not texts:
        raise ValueError("a list is empty")
    names = {name for text in texts for name in re.findall(rf"\b{state}(?:\d+(?:_\d+)?)?\b", str(text))}
    entries = {name: _index(name, shape) for name in sorted(names - {state})}
    whole = state in names and np.prod(shape) > 1
    variables = [t, sympy.Symbol(state), *map(sympy.Symbol, entries)]
    functions = [numpy_function(text, scope, variables) for text in texts]

    def f(xs: np.ndarray) -> np.ndarray:
        flat = xs.reshape(*xs.shape[:2], -1)
        arrays = [ts[:, None], flat if whole else flat[..., :1], *(flat[..., k, None] for k in entries.values())]
        results = [np.broadcast_to(function(*arrays), arrays[1].shape) for function in functions]
        results = [result.reshape(xs.shape if whole else xs.shape[:2]) for result in results]
        return np.stack(results, axis=2) if isinstance(value, list) else results[0]

    return f


def _index(name: str, shape: tuple[int, ...]) -> int:
    index = [int(number) for number in re.findall(r"\d+", name)]
    if len(index) != len(shape) or not all(1 <= k <= n for k, n in zip(index, shape)):
        first, last = (name[0] + "_".join(map(str, corner)) for corner in ([1] * len(shape), shape))
        raise ValueError(f"{name} is no entry of the state, whose entries are {first} to {last}")
    return int(np.ravel_multi_index([k - 1 for k in index], shape))
