"""A step of the scheme "product" for one equation: its factors, and the matrices that they are made of."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from ..base.exponential import exponential
from ..equations.algebra import Members, Stack
from ..equations.model import Model
from ..jit import bridge
from ..jit.program import Program
from . import costs
from .scheme import BRIDGE_MODES, Method, SharedCoefficients, StepMatrices, distinct
from .step import Factor, Step, plain_terms

N_FACTORS = 5  # So many match the expansion to order 3, from ΔW and the mean of the bridge.


class ProductTerm(NamedTuple):
    """One matrix of a product. Times are shares of the step."""

    letter: int  # 0 for the drift, or j for noise j
    time: float  # when the coefficient is evaluated
    duration: float  # how long the drift acts, or 0 for a noise


@lru_cache(maxsize=64)
def product_step(n_noises: int, modes: int, is_formed: bool) -> tuple[Step, list[ProductTerm]]:
    """Return the step of the product, and its terms in order.

    With `is_formed`, the members of the drift's factors are their exponentials, which the engine only multiplies by.
    """
    rows: list[list[tuple[float, int, int]]] = []
    terms, product, time = [], [], 0.0
    for value in bridge.products.factors(N_FACTORS):
        first = len(rows)
        if isinstance(value, float):
            rows.append([(1.0 if is_formed else value, 0, 0)])
            terms.append(ProductTerm(0, time + value / 2, value))
            product.append(Factor(range(first, len(rows)), not is_formed, is_shared=True))
            time += value
        elif n_noises:
            rows += [[(c, 1 + j * modes + m, 0) for m, c in enumerate(value[:modes])] for j in range(n_noises)]
            terms += [ProductTerm(j + 1, time, 0.0) for j in range(n_noises)]
            product.append(Factor(range(first, len(rows))))
    n_inputs = 1 + n_noises * modes
    weights = Program(list(enumerate(rows, n_inputs)), n_inputs + len(rows), len(rows))
    return plain_terms(weights, n_noises, modes, tuple(product)), terms


class ProductRecipe(SharedCoefficients):
    """The part of a product's recipe that does not depend on how the matrices are stored."""

    def __init__(self, model: Model, method: Method, is_formed: bool) -> None:
        self.model, self.algebra = model, model.algebra
        self.step, self.terms = product_step(model.n_noises, min(method.modes, BRIDGE_MODES), is_formed)
        self.powers = np.array([0.5 if term.letter else float(not is_formed) for term in self.terms])
        self.shared_cost = costs.shared_letters(len(self.terms), model.n_functions, model.algebra) * (
            not model.is_constant
        )

    @cached_property
    def _constants(self) -> list[Stack]:
        letters = self.model.constant.letters
        return [letters[term.letter] for term in self.terms]

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        if self.model.is_constant:
            (h, rows), stacks = distinct(h), self._constants
        else:
            at = {time: self.model.at(t + time * h).letters for time in {term.time for term in self.terms}}
            rows, stacks = np.arange(len(h)), [at[term.time][term.letter] for term in self.terms]
        return StepMatrices(self._members(stacks, h), h[:, None] ** self.powers, rows)

    def _members(self, stacks: list[Stack], h: np.ndarray) -> Members:
        """Return the members for steps of the lengths `h`, given the coefficient of each term."""
        return self.algebra.gathered(stacks)


class DenseProductRecipe(ProductRecipe):
    """The exponentials of the drift are formed here, once for all paths."""

    only_scales = False

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        super().__init__(model, method, is_formed=True)
        self.shared_cost += 60 * costs.product(x0) * (not model.is_constant)  # the products in three exponentials

    def _members(self, stacks: list[Stack], h: np.ndarray) -> Members:
        formed = [
            stack if term.letter else exponential(np.asarray(stack) * (term.duration * h[:, None, None]))
            for stack, term in zip(stacks, self.terms)
        ]
        return self.algebra.gathered(formed)


class SparseProductRecipe(ProductRecipe):
    """No exponential is formed: the engine applies each one to the state."""

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        super().__init__(model, method, is_formed=False)
        self.only_scales = model.is_constant
