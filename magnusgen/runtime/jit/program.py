"""Programs of the kernel IR at run time: packed into tables for a kernel, or run on NumPy and SciPy objects."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Program:
    """Each row is (target, terms), and sets z[target] = Σ factor z[left] z[right]. z[0] is 1; outputs come last."""

    rows: Sequence[Any]
    n_registers: int
    n_outputs: int

    @cached_property
    def table(self) -> np.ndarray:
        packed = []
        for target, terms in self.rows:
            packed += [target, len(terms), *(register for term in terms for register in term[1:])]
        return np.array(packed, np.uint32)

    @cached_property
    def factors(self) -> np.ndarray:
        return np.array([term[0] for _, terms in self.rows for term in terms], float)

    def run(self, z: dict[int, Any], times: Callable[[Any, Any], Any] = operator.mul) -> list[Any]:
        """Update the registers `z`, and return the outputs."""
        for target, terms in self.rows:
            scaled = [(times(z[left], z[right]) if right else z[left]) * factor for factor, left, right in terms]
            z[target] = reduce(operator.add, scaled) if scaled else 0.0
        return [z[register] for register in range(self.n_registers - self.n_outputs, self.n_registers)]


class Sums(NamedTuple):
    """Running sums, which follow the inputs in the registers: a program that extends them, and one that reads them."""

    n_inputs: int
    n_sums: int
    extend: Program
    read: Program
