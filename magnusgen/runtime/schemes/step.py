"""One step as an engine runs it: weights are computed from Gaussians, and combine matrices into factors."""

import operator
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..equations.algebra import Stack
from ..jit import bridge
from ..jit.program import Letter, Program, Tree


class Factor(NamedTuple):
    """The map x ← exp(Y) x, where Y is the sum of some terms of a step.

    Without `is_exponential` it is x ← Y x, which only dense engines can apply.
    """

    terms: range
    is_exponential: bool = True
    is_shared: bool = False  # whether its weights are constants, so that all paths have the same Y


@dataclass(frozen=True, eq=False)
class Step:
    """Term r is weights[r] Σ_k mix[r, k] member[k]; with no `mix`, each member has its own weight.

    The step is `product`, in the order that its factors act, or else the exponential of all terms.
    """

    tree: Tree
    channels: int
    modes: int
    weights: Program
    mix: np.ndarray | None = None
    cuda_source: str | None = None  # the text of an emitted file that has these weights written out
    is_edited: bool = False  # whether these are the weights of an emitted module that its user has changed
    product: tuple[Factor, ...] = ()
    exponential_tol: float = 0.0  # the relative error that an engine may leave in the exponentials of one step

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """The factors in the order that they act."""
        return self.product or (Factor(range(self.weights.n_outputs)),)

    @cached_property
    def factor_table(self) -> np.ndarray:
        """The factors as a kernel reads them: for each its first term, its last plus one, and `is_exponential`."""
        return np.array([(f.terms.start, f.terms.stop, f.is_exponential) for f in self.factors], np.int64).ravel()

    def weigh(self, xi: np.ndarray) -> np.ndarray:
        """Return the weights, of shape (paths, terms), for Gaussians of shape (paths, channels, modes)."""
        z = dict(enumerate([1.0, *xi.reshape(len(xi), self.channels * self.modes).T]))
        weights = np.empty((len(xi), self.weights.n_outputs))
        for r, column in enumerate(self.weights.run(z)):
            weights[:, r] = column
        return weights

    def logarithm(self, letters: list[Stack], weights: np.ndarray) -> Stack:
        """Return Y for each path, from a stack of each letter and from weights of shape (paths, members)."""
        members = self.tree.program.run(dict(enumerate(letters, 1)), operator.matmul)
        return reduce(operator.add, (member * c[:, None, None] for member, c in zip(members, weights.T)))


@lru_cache(maxsize=64)
def full_tree(letters: tuple[Letter, ...], order: int) -> Tree:
    """Return the tree of all independent commutators of the letters, up to `order`."""
    return bridge.schemes.tree(letters, order)


def plain_letters(n_noises: int) -> tuple[Letter, ...]:
    """Return the letters of an equation with constant coefficients: the drift, and then each noise."""
    return tuple((j, 0) for j in range(n_noises + 1))


@lru_cache(maxsize=256)
def derived_step(
    letters: tuple[Letter, ...], order: int, channels: int, modes: int, zeros: tuple[int, ...], weak: bool, merge: bool,
    ranked: bool = False, coloured: bool = False,
) -> Step:  # fmt: skip
    """Return the step of the series that `codegen.schemes.scheme` derives from the same arguments."""
    step = bridge.schemes.scheme(letters, order, channels, modes, zeros, weak, merge, ranked, coloured)
    return Step(step.tree, step.channels, step.modes, step.weights, None if step.mix is None else np.array(step.mix))


def given_weights(n_terms: int) -> Step:
    """Return a step that takes its weights as inputs, in the place of Gaussians."""
    return Step(Tree([(0, 0)] * n_terms, (), [0.0] * n_terms), 1, n_terms, Program((), 1 + n_terms, n_terms))


def plain_terms(weights: Program, channels: int, modes: int, product: tuple[Factor, ...]) -> Step:
    """Return a step whose members are all given, with no commutators to form."""
    n_terms = weights.n_outputs
    return Step(Tree([(0, 0)] * n_terms, (), [0.0] * n_terms), channels, modes, weights, product=product)


def given_logarithm() -> Step:
    """Return a step whose only letter is the exponent Y itself."""
    return Step(Tree([(0, 0)], (), [0.0]), 0, 1, Program([(1, [(1.0, 0, 0)])], 2, 1))
