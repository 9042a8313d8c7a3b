"""Where `expand` cuts its series, and which parts of a constant equation's commutators are kept."""

import math
import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..equations.algebra import Members, Stack
from ..equations.model import Model
from . import commutators
from .step import full_tree, plain_letters


class Truncation(NamedTuple):
    """The series keeps the terms whose degree is at most `order`."""

    order: int
    drift_weight: int  # the degree of B, where each A_j has degree 1
    backend: str = "cpu"


def units(model: Model, cut: Truncation, ends: np.ndarray, alive: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a unit for W, whose square is the unit of time, and the factor that these give each commutator.

    In units near the span, weights and commutators stay within float32's range. A power of 2 causes no rounding.
    """
    root = math.ldexp(1.0, math.frexp(math.sqrt(ends[1] - ends[0]))[1])
    powers = np.array(full_tree(plain_letters(model.n_noises), cut.order).powers)[alive]
    with np.errstate(over="ignore"):
        return root, root ** (2 * powers)


def graded_members(model: Model, cut: Truncation) -> tuple[np.ndarray, Members]:
    """Return the indices of the commutators that survive the cut, and the part of each that does.

    B and −½ΣA_j² may have different degrees, so a commutator with their sum may be kept only in part.
    """
    values, tree = model.constant, full_tree(plain_letters(model.n_noises), cut.order)
    drift = [(cut.drift_weight, values.drift), (2, values.square_correction), (1, values.ito_correction)]
    graded = [_by_degree(terms, cut.order) for terms in (drift, *([(1, a)] for a in values.diffusion))]
    for left, right in tree.pairs:
        pairs = ((m + n, a, b) for m, a in graded[left].items() for n, b in graded[right].items() if m + n <= cut.order)
        graded.append(_by_degree([(n, commutators.bracket(a, b)) for n, a, b in pairs], cut.order))
    alive = np.array([k == 0 or bool(parts) for k, parts in enumerate(graded)])
    members = [
        reduce(operator.add, parts.values(), values.ito_correction) for parts, keep in zip(graded, alive) if keep
    ]
    return np.flatnonzero(alive), model.algebra.gathered(members)


def _by_degree(terms: list[tuple[int, Stack]], order: int) -> dict[int, Stack]:
    """Return the sum of the nonzero terms of each degree up to `order`."""
    parts: dict[int, Stack] = {}
    for n, matrix in terms:
        if n <= order and not commutators.is_zero(matrix):
            parts[n] = parts[n] + matrix if n in parts else matrix
    return parts
