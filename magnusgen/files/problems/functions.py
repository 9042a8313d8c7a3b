"""Formulas of a problem file that become NumPy functions, and among them the `f` of an estimate."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from ...symbolic.symbols import t
from ..text import shorten
from . import values
from .formulas import to_sympy
from .scope import Scope


def numpy_function(value: object, scope: Scope, variables: Sequence[sympy.Symbol]) -> Callable[..., np.ndarray]:
    """Return a NumPy function of `variables` from a formula, which may also hold parameters with fixed values."""
    names = {variable.name: variable for variable in variables}
    formula = to_sympy(scope.substitute_fixed(values.entry(value, scope, names), keep=variables))
    if formula.free_symbols - set(variables) or formula.atoms(sympy.core.function.AppliedUndef):
        raise ValueError(f"the formula may depend only on {', '.join(names)}, got {shorten(value)}")
    # SymPy prints the parsed tree, with dummies for the names, so none of the file's text becomes code.
    function = sympy.lambdify(list(variables), formula, "numpy", dummify=True)

    def quietly(*arrays: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(function(*arrays))

    return quietly


def read_f(
    value: object, scope: Scope, ts: np.ndarray, shape: tuple[int, ...], state: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the `f` of an estimate, which evaluates a formula or a list of them at every saved time.

    `shape` is that of one state. If `state` is "x", then x stands for each entry in turn, and x1 or x1_2 for one.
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


def read_f_of_fields(
    value: object, scope: Scope, ts: np.ndarray, fields: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the like of `read_f` for an SPDE with several fields, whose names stand for their values at each point."""
    if value == []:
        raise ValueError("a list is empty")
    variables = [t, *map(sympy.Symbol, fields)]
    functions = [numpy_function(text, scope, variables) for text in (value if isinstance(value, list) else [value])]

    def f(xs: np.ndarray) -> np.ndarray:
        arrays = np.split(xs.reshape(*xs.shape[:2], -1), len(fields), axis=2)
        results = [np.broadcast_to(function(ts[:, None], *arrays), arrays[0].shape) for function in functions]
        return np.stack(results, axis=2) if isinstance(value, list) else results[0]

    return f


def _index(name: str, shape: tuple[int, ...]) -> int:
    """Return the flat index of an entry that is named like x2 or x1_2, counting from 1."""
    index = [int(number) for number in re.findall(r"\d+", name)]
    if len(index) != len(shape) or not all(1 <= k <= n for k, n in zip(index, shape)):
        first, last = (name[0] + "_".join(map(str, corner)) for corner in ([1] * len(shape), shape))
        raise ValueError(f"{name} is no entry of the state, whose entries are {first} to {last}")
    return int(np.ravel_multi_index([k - 1 for k in index], shape))
