"""The weights of one noise, with the terms that carry their variance, whichever Gaussians those take.

Most of the error of a long step lies in what the weights miss. Plain weights of degree 3 and more read only the first
few Gaussians, and then miss more than all else together. Ranked ones keep each term that is large beside the variance
that the step must miss anyway, so about three steps do the work of five.

Saved solutions are replayed with these weights, so the constants here are part of their format.
"""

from fractions import Fraction
from functools import cache

from ..symbolic.projection import Letter, Monomial, Polynomial, captured, mean_square, wick_square, wick_weight

Bracket = tuple[Letter, ...]

LEADING: Bracket = ((0, 0), (1, 0), (1, 0))  # [[C, A], A], whose missed variance no weight can make up for
SHARE = Fraction(1, 150)  # of that variance, for which one more product pays
STEP = Fraction(1, 3)  # of an equation with matrices of size 1, at which brackets of different powers are compared
# The Gaussians that are searched, by the counts of C and of A. Deriving takes their number to the power of the second.
SEARCHED = {(1, 3): 14, (1, 4): 6, (2, 2): 10}
FEWEST_SEARCHED = 5


def ranked_weight(word: Bracket, modes: int) -> Polynomial:
    """Constant and linear terms all stay: they cost nothing, and are all that counts where the noise is small."""
    degree = sum(j for j, _ in word)
    if degree < 2 or word == LEADING:
        return wick_weight(word, modes)
    least = SHARE * _unmet(modes)
    return {m: c for m, c, size in _terms(word, degree) if (len(m) < 2 or size > least) and (not m or m[-1][1] < modes)}


@cache
def _unmet(modes: int) -> Fraction:
    return mean_square(LEADING) - captured(wick_weight(LEADING, modes))


@cache
def _terms(word: Bracket, degree: int) -> list[tuple[Monomial, Fraction, Fraction]]:
    """Each monomial, its factor, and its variance on a typical step, relative to the power of the leading bracket."""
    scale = STEP ** (2 * len(word) - degree - 4)
    weight = wick_weight(word, SEARCHED.get((len(word) - degree, degree), FEWEST_SEARCHED))
    return [(m, c, scale * c * c * wick_square(m)) for m, c in weight.items()]
