"""Reading offsets from the user. An offset is a vector in any form that a coefficient may take."""

import numbers
from collections.abc import Sequence

import numpy as np

from ..base import checks
from ..jit import bridge
from .coefficients import (
    Bound,
    Coefficient,
    SparseFormula,
    holds_symbols,
    is_function,
    is_scipy,
    is_symbolic,
    read_function,
)
from .samples import PerPath, Sampled


def read(name: str, value: object) -> Coefficient:
    """Check a user's offset and return its standard form.

    That is None, an array (d,), a SymPy column, a function, `SampledColumns`, or a `SparseFormula` of columns.
    """
    value = checks.on_host(value)
    if isinstance(value, Sampled):
        return value.as_columns(name, 1)
    if value is None or isinstance(value, SparseFormula | Bound):
        return value
    if isinstance(value, PerPath):
        raise TypeError(f"{name} cannot be a PerPath; write it with symbols, and give each a PerPath in params")
    if holds_symbols(value):
        column = bridge.formulas.read_vector(name, value)
        return column if column.free_symbols else read_constant(name, column.flat())
    return read_function(name, value) if is_function(value) else read_constant(name, value)


def read_constant(name: str, value: object) -> np.ndarray:
    value = checks.on_host(value)
    offset = checks.array(name, value.toarray().squeeze() if is_scipy(value) else value)
    if offset.ndim > 1 or not offset.size:
        raise ValueError(f"{name} must have shape (d,), got {offset.shape}")
    return offset.reshape(-1)


def read_returned(name: str, time: float, value: object, rows: int) -> np.ndarray:
    """Check the vector that the function `name` returned at `time`, and return it as a column."""
    offset = read_constant(f"{name}({time:g})", value)
    if len(offset) != rows:
        raise ValueError(f"{name}({time:g}) must have shape ({rows},), got {offset.shape}")
    return offset[:, None]


def read_several(name: str, value: object, is_scalar: bool) -> np.ndarray | tuple[Coefficient, ...] | None:
    """Read one offset for each noise. A SymPy column counts as one vector, unless the equation `is_scalar`."""
    value = checks.on_host(value)
    if value is None:
        return None
    shape = getattr(value, "shape", ())
    if len(shape) == 2 and (is_scalar or 1 not in shape) and (is_symbolic(value) or is_scipy(value)):
        value = value.toarray() if is_scipy(value) else value.tolist()
    if (
        isinstance(value, list | tuple | np.ndarray)
        and getattr(value, "shape", None) != ()
        and not all(map(_is_entry, value))
    ):
        return joined([read(f"{name}[{j}]", item) for j, item in enumerate(value)])
    return joined([read(name, value)])


def joined(offsets: Sequence[Coefficient]) -> np.ndarray | tuple[Coefficient, ...]:
    """Return the offsets as one array (q, d) if all are constant and of one size, and otherwise as a tuple."""
    constants = [offset for offset in offsets if isinstance(offset, np.ndarray)]
    if len(constants) < len(offsets) or len({offset.shape for offset in constants}) != 1:
        return tuple(offsets)
    return checks.array("diffusion_offset", constants)


def _is_entry(value: object) -> bool:
    return isinstance(value, numbers.Number | np.bool_ | str) or (is_symbolic(value) and not hasattr(value, "shape"))
