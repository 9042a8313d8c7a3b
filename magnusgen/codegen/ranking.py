"""Weights for one noise, whose terms are chosen by their variance instead of by the Gaussians that they use.

Most of the error of a long step lies in what the weights miss. Plain weights of degree 3 and more read only the first
few Gaussians, and then miss more than all else together. Ranked ones keep each term that is large beside the variance
that the step must miss anyway, so about three steps do the work of five.

Saved solutions are replayed with these weights, so the constants here are part of their format.
"""

from collections import Counter
from fractions import Fraction
from functools import cache

from ..runtime.jit.program import Program, Term
from ..symbolic.projection import Letter, Monomial, Polynomial, Weight, captured, mean_square, wick_square, wick_weight
from .ir import Builder

Bracket = tuple[Letter, ...]

LEADING: Bracket = ((0, 0), (1, 0), (1, 0))  # [[C, A], A], whose missed variance no weight can make up for
PRODUCTS = 2  # for each Gaussian, that a step costs about; one more pays if it removes its share of that variance
STEP = Fraction(1, 3)  # of an equation with matrices of size 1, at which brackets of different powers are compared
# The Gaussians that are searched, by the counts of C and of A. Deriving takes their number to the power of the second.
SEARCHED = {(1, 3): 14, (1, 4): 6, (2, 2): 10}
FEWEST_SEARCHED = 5


def ranked_weight(word: Bracket, modes: int) -> Polynomial:
    """Return the terms of a bracket's weight whose variance is worth their cost.

    Constant and linear terms are always kept, since they cost nothing and dominate where the noise is small.
    """
    degree = sum(j for j, _ in word)
    if degree < 2 or word == LEADING:
        return wick_weight(word, modes)
    least = _missed_variance(modes) / (PRODUCTS * modes)
    return {m: c for m, c, size in _terms(word, degree) if (len(m) < 2 or size > least) and (not m or m[-1][1] < modes)}


def nested_program(weights: list[Weight], modes: int) -> Program:
    """Return a program that evaluates the weights by Horner's rule.

    The commonest Gaussian is factored out of the terms of degree 3 and more, until no such term is left.
    """
    builder = Builder(modes)

    def terms(weight: Weight) -> list[Term]:
        counts = Counter(factor for m in weight if len(m) > 2 for factor in sorted(set(m)))
        if not counts:
            return [(c, *([1 + mode for _, mode in m] + [0, 0])[:2]) for m, c in weight.items()]  # type: ignore[misc]
        common = counts.most_common(1)[0][0]
        inner = {m[: m.index(common)] + m[m.index(common) + 1 :]: c for m, c in weight.items() if common in m}
        rest = {m: c for m, c in weight.items() if common not in m}
        return [*terms(rest), (1.0, builder.assign(terms(inner)), 1 + common[1])]

    return builder.finish(map(terms, weights))


@cache
def _missed_variance(modes: int) -> Fraction:
    return mean_square(LEADING) - captured(wick_weight(LEADING, modes))


@cache
def _terms(word: Bracket, degree: int) -> list[tuple[Monomial, Fraction, Fraction]]:
    """Return each monomial with its coefficient, and its variance on a typical step relative to `LEADING`'s scale."""
    scale = STEP ** (2 * len(word) - degree - 4)
    weight = wick_weight(word, SEARCHED.get((len(word) - degree, degree), FEWEST_SEARCHED))
    return [(m, c, scale * c * c * wick_square(m)) for m, c in weight.items()]
