"""The kernel IR, which `codegen` builds and the runtime packs into tables or runs on NumPy and SciPy objects.

A program is a list of rows, each of which sets one register to a sum of scaled products of two others. Register 0
holds 1, the inputs follow it, and the outputs come last. Registers hold numbers or matrices.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

Term = tuple[float, int, int]  # factor, left register, right register
Assignment = tuple[int, Sequence[Term]]  # the target register, and the terms whose sum it gets
Letter = tuple[int, int]  # (0 for the drift or j for a noise, Legendre degree in time)


@dataclass(frozen=True, eq=False)
class Program:
    """Each row is (target, terms), and sets z[target] = Σ factor z[left] z[right]. z[0] is 1; outputs come last."""

    rows: Sequence[Assignment]
    n_registers: int
    n_outputs: int

    @cached_property
    def table(self) -> np.ndarray:
        """The rows as a kernel reads them: the target, the number of terms, and the two registers of each term."""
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


@dataclass(frozen=True, eq=False)
class Tree:
    """The letters, then the brackets of `pairs` of earlier members. Member k scales as step ** powers[k]."""

    letters: Sequence[Letter]
    pairs: Sequence[Sequence[int]]
    powers: Sequence[float]

    @cached_property
    def lengths(self) -> np.ndarray:
        """The number of letters in each member."""
        lengths = [1] * len(self.letters)
        for left, right in self.pairs:
            lengths.append(lengths[left] + lengths[right])
        return np.array(lengths, int)

    @cached_property
    def areas(self) -> np.ndarray:
        """The places of the brackets of two noises."""
        return np.flatnonzero((self.lengths == 2) & (np.array(self.powers) == 1))

    @cached_property
    def levels(self) -> list[tuple[slice, np.ndarray]]:
        """For each length from 2 on, the places of the members of that length and of their left and right halves."""
        halves = np.array(self.pairs, int).reshape(-1, 2)
        places = [np.flatnonzero(self.lengths == n) for n in range(2, self.lengths.max(initial=1) + 1)]
        return [(slice(at[0], at[-1] + 1), halves[at - len(self.letters)].T) for at in places]

    @cached_property
    def program(self) -> Program:
        """The program that forms the brackets from the letters. Its outputs are all the members."""
        first = 1 + len(self.letters)
        rows = [(k, ((1.0, i + 1, j + 1), (-1.0, j + 1, i + 1))) for k, (i, j) in enumerate(self.pairs, first)]
        return Program(rows, first + len(rows), len(self.powers))


class DerivedStep(NamedTuple):
    """The exponent of one step, Y = Σ_r weights[r] Σ_k mix[r][k] member[k].

    With no `mix`, each member of the tree has a weight of its own. The inputs of `weights` are `modes` standard
    Gaussians for each of `channels` noises.
    """

    tree: Tree
    channels: int
    modes: int
    weights: Program
    mix: tuple[tuple[float, ...], ...] | None


class Sums(NamedTuple):
    """Running sums, with a program that extends them by one interval and a program that reads them.

    They are the `n_sums` registers after the inputs, which start at zero and last from one interval to the next.
    """

    n_inputs: int
    n_sums: int
    extend: Program
    read: Program
