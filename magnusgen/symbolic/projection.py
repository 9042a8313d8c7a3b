"""Iterated integrals over one step, as polynomials in a few Gaussians.

On [0, 1], dW_j = Σ_m η_jm P_m(s) ds with the shifted Legendre polynomials P_m and independent η_jm ~ N(0, 2m + 1).
The mean of an iterated Itô integral given the first few η is the same integral along that polynomial path,
with Wick products of the η in place of plain ones.

A letter (j, k) stands for P_k(s) ∘dW_j, or P_k(s) ds when j is 0.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cache
from itertools import product
from math import comb, copysign, factorial, prod, sqrt

from .lyndon import Word
from .series import bracket_integrals

Letter = tuple[int, int]
Monomial = tuple[tuple[int, int], ...]  # sorted factors (j, m), each an η_jm
Polynomial = dict[Monomial, Fraction]
Weight = dict[Monomial, float]  # in plain products of the standard Gaussians ξ_jm = η_jm / √(2m + 1)
Legendre = dict[int, Fraction]  # Σ c_k P_k
ItoWord = tuple[tuple[int, tuple[int, ...]], ...]  # for each integration, its j and the degrees of its P factors

ONE: Legendre = {0: Fraction(1)}

_fullest: dict[tuple[Letter, ...], tuple[int, Polynomial]] = {}  # the most modes that each word has been derived for


def wick_weight(word: tuple[Letter, ...], modes: int) -> Polynomial:
    """The factor of a Lyndon bracket in log X, given `modes` Gaussians of each noise. Monomials are Wick products."""
    plain, noises = _renumbered(word)
    return {tuple((noises[j], m) for j, m in monomial): c for monomial, c in _wick_weight(plain, modes).items()}


def mean_square(word: tuple[Letter, ...]) -> Fraction:
    """The mean square of that factor with nothing left out. Every letter has degree 0."""
    return _mean_square(_renumbered(word)[0])


@cache
def wick_square(monomial: Monomial) -> int:
    """The mean square of a Wick product. Different ones are uncorrelated."""
    return prod(factorial(n) * (2 * m + 1) ** n for (_, m), n in Counter(monomial).items())


def captured(weight: Polynomial) -> Fraction:
    """The mean square of a sum of Wick products."""
    return sum((c * c * wick_square(monomial) for monomial, c in weight.items()), Fraction(0))


def in_gaussians(weight: Polynomial) -> Weight:
    """Rewrite a weight from Wick products of the η to plain products of standard Gaussians, with float coefficients."""
    plain = sorted(in_plain_products(weight).items(), key=lambda item: (len(item[0]), item[0]))
    return {m: copysign(sqrt(c * c * prod(2 * k + 1 for _, k in m)), c) for m, c in plain}


def in_plain_products(weight: Polynomial) -> Polynomial:
    """Expand each Wick power into its Hermite polynomial."""
    terms: list[tuple[Monomial, Fraction]] = []
    for monomial, c in weight.items():
        for choice in product(*(_hermite(eta, n) for eta, n in Counter(monomial).items())):
            terms.append((sum((factors for factors, _ in choice), ()), c * prod(k for _, k in choice)))
    return _collect(terms)


def _hermite(eta: tuple[int, int], n: int) -> list[tuple[Monomial, int]]:
    variance = 2 * eta[1] + 1
    pairings = [comb(n, 2 * k) * prod(range(1, 2 * k, 2)) for k in range(n // 2 + 1)]
    return [((eta,) * (n - 2 * k), count * (-variance) ** k) for k, count in enumerate(pairings)]


def _renumbered(word: tuple[Letter, ...]) -> tuple[tuple[Letter, ...], list[int]]:
    """Return the word with its noises renumbered from 1, so that like words share a cache, and their true numbers."""
    noises = sorted({0, *(j for j, _ in word)})
    return tuple((noises.index(j), k) for j, k in word), noises


def _collect(terms: Iterable[tuple]) -> dict:
    total: dict = {}
    for key, c in terms:
        total[key] = total[key] + c if key in total else c
    return {key: c for key, c in total.items() if c}


@cache
def _ito_weight(word: tuple[Letter, ...]) -> dict[ItoWord, Fraction]:
    letters = sorted(set(word))
    integrals = bracket_integrals(tuple(map(letters.index, word)))
    return _collect((ito, c * k) for u, c in integrals.items() for ito, k in _to_ito([letters[a] for a in u]))


def _to_ito(word: list[Letter]) -> Iterator[tuple[ItoWord, Fraction]]:
    """A Stratonovich integral is the Itô one, plus those with neighbours ∘dW_j ∘dW_j replaced by ½ ds."""
    if not word:
        yield (), Fraction(1)
        return
    j, k = word[0]
    yield from ((((j, (k,)), *rest), c) for rest, c in _to_ito(word[1:]))
    if j and word[1:] and word[1][0] == j:
        yield from ((((0, (k, word[1][1])), *rest), c / 2) for rest, c in _to_ito(word[2:]))


@cache
def _wick_weight(word: tuple[Letter, ...], modes: int) -> Polynomial:
    """Fewer Gaussians only leave terms out, so a weight that is known for more is not derived again."""
    most, weight = _fullest.get(word, (0, {}))
    if most >= modes:
        return {monomial: c for monomial, c in weight.items() if all(m < modes for _, m in monomial)}
    weight = _collect((m, c * k) for ito, c in _ito_weight(word).items() for m, k in _project(ito, modes).items())
    _fullest[word] = modes, weight
    return weight


@cache
def _project(word: ItoWord, modes: int) -> Polynomial:
    """Integrate from both ends towards the last dW, whose Gaussians are then read off by orthogonality."""
    last = max((i for i, (j, _) in enumerate(word) if j), default=-1)
    after = ONE
    for _, degrees in reversed(word[last + 1 :]):
        integral = _integrate(_times(after, degrees))
        after = _collect([(0, sum(integral.values())), *((k, -c) for k, c in integral.items())])
    if last < 0:
        return _collect(((), (-1) ** k * c) for k, c in after.items())
    j, degrees = word[last]
    after = _times(after, degrees)
    return _collect(
        (tuple(sorted((*monomial, (j, m)))), c / (2 * m + 1))
        for monomial, before in _running(word[:last], modes).items()
        for m, c in _product(before, after, modes).items()
    )


@cache
def _running(word: ItoWord, modes: int) -> dict[Monomial, Legendre]:
    """The integral up to time s, as a polynomial in s for each monomial."""
    if not word:
        return {(): ONE}
    j, degrees = word[-1]
    terms: dict[Monomial, list[tuple[int, Fraction]]] = defaultdict(list)
    for monomial, before in _running(word[:-1], modes).items():
        for m in range(modes if j else 1):
            key = tuple(sorted((*monomial, (j, m)))) if j else monomial
            terms[key] += _times(before, (*degrees, m)).items()
    return {monomial: _integrate(_collect(items)) for monomial, items in terms.items()}


def _times(f: Legendre, degrees: tuple[int, ...]) -> Legendre:
    for k in filter(None, degrees):
        f = _collect((n, a * c) for m, a in f.items() for n, c in _adams(m, k))
    return f


def _product(f: Legendre, g: Legendre, end: int) -> Legendre:
    """Return the terms of the product f g whose Legendre degree is below `end`."""
    pairs = ((m, n, a * b) for m, a in f.items() for n, b in g.items() if abs(m - n) < end)
    return _collect((k, factor * c) for m, n, factor in pairs for k, c in _adams(m, n) if k < end)


@cache
def _adams(m: int, n: int) -> list[tuple[int, Fraction]]:
    """P_m P_n as a sum of Legendre polynomials (Adams, 1878)."""

    def a(r: int) -> int:
        return comb(2 * r, r)

    return [
        (
            m + n - 2 * r,
            Fraction(a(m - r) * a(r) * a(n - r) * (2 * (m + n - 2 * r) + 1), a(m + n - r) * (2 * (m + n - r) + 1)),
        )
        for r in range(min(m, n) + 1)
    ]


def _integrate(f: Legendre) -> Legendre:
    """From 0 to s: P_k gives (P_k+1 − P_k−1) / (4k + 2), and P_0 gives (P_1 + P_0) / 2."""
    up = ((k + 1, c / (4 * k + 2)) for k, c in f.items())
    down = ((k - 1, -c / (4 * k + 2)) if k else (0, c / 2) for k, c in f.items())
    return _collect([*up, *down])


@cache
def _mean_square(word: tuple[Letter, ...]) -> Fraction:
    weight = _collect((tuple(j for j, _ in ito), c) for ito, c in _ito_weight(word).items())
    alike = defaultdict(list)  # integrals are uncorrelated unless they meet the same noises in the same order
    for u, c in weight.items():
        alike[tuple(filter(None, u))].append((u, c))
    pairs = (pair for group in alike.values() for pair in product(group, repeat=2))
    return sum((a * b * _covariance(u, v) for (u, a), (v, b) in pairs), Fraction(0))


@cache
def _covariance(u: Word, v: Word) -> Fraction:
    """E[I_u I_v] at time 1. It grows as a power of time, and Itô's product rule gives its derivative."""
    if not u and not v:
        return Fraction(1)
    rate = Fraction(0)
    if u[-1:] == (0,):
        rate += _covariance(u[:-1], v)
    if v[-1:] == (0,):
        rate += _covariance(u, v[:-1])
    if u and u[-1:] == v[-1:] != (0,):
        rate += _covariance(u[:-1], v[:-1])
    return 2 * rate / (len(u + v) + (u + v).count(0))
