"""Values that contradict what a parameter's symbol assumes. SymPy has simplified the formula on that assumption."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..base.alerts import alert
from .samples import PerPath, Sampled, Value

# For each of SymPy's facts, the values that break it. A formula holds at 0 by continuity, so a sweep may start there.
BREAKS: dict[str, Callable[[np.ndarray | np.number], np.ndarray | np.bool_]] = {
    "real": lambda x: x.imag != 0,
    "imaginary": lambda x: x.real != 0,
    "nonnegative": lambda x: x.real < 0,
    "nonpositive": lambda x: x.real > 0,
    "integer": lambda x: x.real % 1 != 0,
    "even": lambda x: x.real % 2 == 1,
    "odd": lambda x: x.real % 2 == 0,
}


def warn_of_broken(assumed: Iterable[tuple[str, str]], values: Mapping[str, Value]) -> None:
    """`assumed` pairs the name of a parameter with a fact of `BREAKS`."""
    for name, fact in assumed:
        value = values[name]
        if BREAKS[fact](value.values if isinstance(value, PerPath | Sampled) else value).any():
            alert(
                f"params gives {name} a value that is not {fact}, but its symbol assumes that it is, and SymPy may "
                "have simplified the formulas so that they are false there; make the symbol without that assumption"
            )
