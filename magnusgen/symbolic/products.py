"""Products of exponentials that match terms of the expansion, with no commutator in them.

Let time and the noises move in turn, each along a straight line. The equation's flow along that path is a product:
exp(B̃ Δt) where time moves, with B̃ = B − ½ ΣA_j², and exp(Σ A_j ΔW_j) where the noises do, which is called a kick.
So the product's logarithm is the Lie series of `series.py`, with the iterated integrals taken along that path.
Its conditions say that the factor of a bracket is the one that Brownian motion gives. The idea is from Foster,
dos Reis and Strange, "High order splitting methods for SDEs satisfying a commutativity condition".

The step has length 1, and the η_jm are those of `projection.py`. A bracket is a Lyndon word: 0 is B̃, and j is A_j.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache
from itertools import pairwise
from math import factorial, prod
from typing import NamedTuple, TypeAlias

from .lyndon import Word
from .projection import Monomial, captured, in_plain_products, mean_square, wick_weight
from .series import bracket_integrals
from .surds import Surd

Number: TypeAlias = Fraction | Surd  # SymPy's expressions serve too, and leave the conditions as equations
Polynomial = dict[Monomial, Number]


class Drift(NamedTuple):
    share: Number


class Kick(NamedTuple):
    """Each W_j moves by Σ_m weights[m] η_jm."""

    weights: tuple[Number, ...]


Factor = Drift | Kick


class KickSchedule(NamedTuple):
    """When the kicks come, and the brackets whose factors are then right: given the Gaussians drawn, or on average."""

    times: tuple[Number, ...]
    given_gaussians: tuple[Word, ...]
    on_average: tuple[Word, ...]


_HALF = Fraction(1, 2)
_SECOND_ORDER = ((0,), (1,), (0, 1))
_TWO_KICKS = ((0, 1, 1), (0, 1, 2), (0, 2, 1))

RECIPES = {  # by the number of factors: kicks at the ends, or at the nodes of a Gauss rule
    3: KickSchedule((Fraction(0), Fraction(1)), _SECOND_ORDER, ()),
    5: KickSchedule(tuple(Surd(_HALF, Fraction(k, 6), 3) for k in (-1, 1)), (*_SECOND_ORDER, (0, 0, 1)), _TWO_KICKS),
    7: KickSchedule(
        tuple(Surd(_HALF, Fraction(k, 10), 15) for k in (-1, 0, 1)),
        (*_SECOND_ORDER, (0, 0, 1), (0, 0, 0, 1)),
        (*_TWO_KICKS, (0, 0, 1, 1)),
    ),
}


@cache
def product(n_factors: int) -> tuple[Factor, ...]:
    """The factors in the order that they act, once their conditions have been found to hold exactly."""
    if n_factors not in RECIPES:
        raise ValueError(f"a product has one of {sorted(RECIPES)} factors, got {n_factors!r}")
    times, given_gaussians, on_average = RECIPES[n_factors]
    factors = with_kicks_at(times)
    unmet = [word for word in given_gaussians if defect(word, factors)]
    unmet += [word for word in on_average if mean(defect(word, factors))]
    if unmet:
        raise ArithmeticError(f"the product of {n_factors} factors does not match the brackets {unmet}")
    return factors


def with_kicks_at(times: Sequence[Number]) -> tuple[Factor, ...]:
    """Kick i is ∫ ℓ_i dW, with the Lagrange polynomials ℓ of `times`, so that ∫ q dW is exact for q of their degree."""
    shares = [later - earlier for earlier, later in pairwise([Fraction(0), *times, Fraction(1)])]
    factors: list[Factor] = [Drift(shares[0])]
    for i, share in enumerate(shares[1:]):
        powers = _lagrange(times, i)
        weights = (_total(c * _moment(k, m) for k, c in powers.items()) for m in range(len(times)))
        factors += [Kick(tuple(weights)), Drift(share)]
    return tuple(factor for factor in factors if isinstance(factor, Kick) or factor.share)


def weight(word: Word, factors: Sequence[Factor]) -> Polynomial:
    """The factor of a bracket in the logarithm of the product."""
    integrals = bracket_integrals(word).items()
    return _collect((m, c * k) for u, c in integrals for m, k in _integral(u, factors).items())


def defect(word: Word, factors: Sequence[Factor]) -> Polynomial:
    """`weight`, less the mean of the expansion's own factor given the Gaussians that the product uses."""
    own = in_plain_products(wick_weight(tuple((j, 0) for j in word), _modes(factors)))
    return _collect([*weight(word, factors).items(), *((m, -c) for m, c in own.items())])


def mean_square_error(word: Word, factors: Sequence[Factor]) -> Number:
    """Return the mean square by which the product's factor of a bracket differs from that of Brownian motion.

    It is the sum of two uncorrelated parts: the `defect`, and what the product's Gaussians do not determine.
    """
    letters, known = tuple((j, 0) for j in word), defect(word, factors)
    undetermined = mean_square(letters) - captured(wick_weight(letters, _modes(factors)))
    return mean(_times(known, known, Fraction(1))) + undetermined


def mean(polynomial: Polynomial) -> Number:
    """The η_jm are independent, and E ηⁿ = (n − 1)!! (2m + 1)^(n/2) for even n."""

    def moment(monomial: Monomial) -> int:
        counts = Counter(monomial).items()
        return prod(0 if n % 2 else prod(range(1, n, 2)) * (2 * m + 1) ** (n // 2) for (_, m), n in counts)

    return _total(c * moment(monomial) for monomial, c in polynomial.items())


def _modes(factors: Sequence[Factor]) -> int:
    return max((len(factor.weights) for factor in factors if isinstance(factor, Kick)), default=1)


def _integral(word: Word, factors: Sequence[Factor]) -> Polynomial:
    """J_word by Chen's rule. Along a straight piece, n integrations give the product of the moves over n!."""
    prefixes: list[Polynomial] = [{(): Fraction(1)}, *({} for _ in word)]
    for factor in factors:
        for start in reversed(range(len(word))):  # longest first, so that each is read before this piece adds to it
            term = prefixes[start]
            for n, j in enumerate(word[start:], 1):
                term = _times(term, _move(factor, j), Fraction(1, n))
                prefixes[start + n] = _collect([*prefixes[start + n].items(), *term.items()])
    return prefixes[-1]


def _move(factor: Factor, j: int) -> Polynomial:
    if isinstance(factor, Drift):
        return {} if j else {(): factor.share}
    return {((j, m),): c for m, c in enumerate(factor.weights)} if j else {}


def _lagrange(times: Sequence[Number], i: int) -> dict[int, Number]:
    """The factor of each power in the polynomial that is 1 at `times[i]` and 0 at the others."""
    powers: dict[int, Number] = {0: Fraction(1)}
    for other in [*times[:i], *times[i + 1 :]]:
        scale = 1 / (times[i] - other)
        powers = {k: (powers.get(k - 1, 0) - other * powers.get(k, 0)) * scale for k in range(len(powers) + 1)}
    return powers


def _moment(k: int, m: int) -> Fraction:
    """∫ sᵏ P_m(s) ds over [0, 1]."""
    return Fraction(factorial(k) ** 2, factorial(k - m) * factorial(k + m + 1)) if k >= m else Fraction(0)


def _times(f: Polynomial, g: Polynomial, scale: Fraction) -> Polynomial:
    return _collect((tuple(sorted(u + v)), a * b * scale) for u, a in f.items() for v, b in g.items())


def _total(terms: Iterable[Number]) -> Number:
    return sum(terms, Fraction(0))


def _collect(terms: Iterable[tuple[Monomial, Number]]) -> Polynomial:
    total: Polynomial = {}
    for monomial, c in terms:
        total[monomial] = total.get(monomial, 0) + c
    return {monomial: c for monomial, c in total.items() if c}
