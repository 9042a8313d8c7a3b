"""The kernel IR: programs of rows, each of which sets one register to a sum of scaled products of two others.

Register 0 holds 1, the inputs follow it, and the outputs come last. Registers hold numbers or matrices.
"""

from collections.abc import Iterable
from typing import NamedTuple

Term = tuple[float, int, int]  # factor, left register, right register


class Row(NamedTuple):
    target: int
    terms: tuple[Term, ...]


class Program(NamedTuple):
    rows: tuple[Row, ...]
    n_registers: int
    n_outputs: int


class Builder:
    """Hands out registers, and collects rows."""

    def __init__(self, n_inputs: int) -> None:
        self.n_registers = 1 + n_inputs
        self.rows: list[Row] = []

    def reserve(self) -> int:
        self.n_registers += 1
        return self.n_registers - 1

    def assign(self, terms: Iterable[Term], target: int | None = None) -> int:
        target = self.reserve() if target is None else target
        self.rows.append(Row(target, tuple(terms)))
        return target

    def finish(self, outputs: Iterable[Iterable[Term]]) -> Program:
        """The rows since the last call, and then one for each output."""
        sums = [tuple(terms) for terms in outputs]  # reading them may take registers, and outputs must come last
        for terms in sums:
            self.assign(terms)
        rows, self.rows = tuple(self.rows), []
        return Program(rows, self.n_registers, len(sums))
