"""The tails of the Lévy areas in the weights of a step. `runtime.noise.areas` says what their Gaussians are.

The high modes of an area also enter each bracket of three noises, times the mean of the third noise's bridge. Their
sum is at hand, so one more product there removes over a third of the variance that the bracket's few modes miss.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

from ..runtime.noise import areas
from ..symbolic.projection import Letter, Monomial, Polynomial, Weight, captured, mean_square, wick_square, wick_weight

Bracket = tuple[Letter, ...]

LOW_MODES = 3  # of a bracket of three noises that are not all the same
FITTED_MODES = 5  # on which the factor of that product is found; it hardly changes with more


def with_tails(
    words: Sequence[Bracket], weights: Sequence[Weight], modes: int, n_noises: int
) -> tuple[list[Weight], dict[Monomial, Weight]]:
    """Return the weights with the areas' tails added, and the sums of high modes that they now share as factors."""
    names = {word: ((n_noises + 1 + k, 0),) for k, word in enumerate(words) if len(word) == 2 and _is_noise(word)}
    found: list[Weight] = []
    shared: dict[Monomial, Weight] = {}
    for word, weight in zip(words, weights):
        if word in names:
            high = {m: c for m, c in weight.items() if _is_high(m)}
            shared[names[word]] = high | _tail(word, modes, n_noises)
            weight = {m: c for m, c in weight.items() if m not in high} | {names[word]: 1.0}
        for (j, area), factor in _products(word, modes).items():
            if area in names:  # or else its noises commute
                weight = weight | {((j, 1), *names[area]): factor}
        found.append(weight)
    return found, shared


def captured_by_tails(word: Bracket, modes: int) -> float:
    """The variance of a bracket's weight that its products with areas capture."""
    return sum(factor**2 * _missed(area, LOW_MODES) for (_, area), factor in _products(word, modes).items())


def _is_noise(word: Bracket) -> bool:
    return all(j and not degree for j, degree in word)


def _is_high(monomial: Monomial) -> bool:
    return any(m >= LOW_MODES for _, m in monomial)


def _missed(area: Bracket, modes: int) -> float:
    return float(mean_square(area) - captured(wick_weight(area, modes)))


def _tail(area: Bracket, modes: int, n_noises: int) -> Weight:
    """Return the area's own Gaussian, scaled to the variance that the modes miss.

    It is negative because the weight of [A_i, A_j] is minus the area.
    """
    noise, slot = areas.place(area[0][0] - 1, area[1][0] - 1, n_noises)
    return {((noise + 1, modes + slot),): -math.sqrt(_missed(area, modes))}


def _products(word: Bracket, modes: int) -> dict[tuple[int, Bracket], float]:
    """For each noise j and area: the factor of ξ_j1 times the high modes of the area, in the weight of `word`."""
    if len(word) != 3 or not _is_noise(word) or modes < LOW_MODES:
        return {}
    splits = {(word[k][0], tuple(sorted(word[:k] + word[k + 1 :]))) for k in range(3)}
    factors = {(j, area): _projection(word, j, area) for j, area in sorted(splits) if area[0] != area[1]}
    return {key: math.sqrt(3) * factor for key, factor in factors.items() if factor}  # η_j1 is √3 ξ_j1


@cache
def _projection(word: Bracket, j: int, area: Bracket) -> Fraction:
    high = ((m, c) for m, c in wick_weight(area, FITTED_MODES).items() if _is_high(m))
    product: Polynomial = {tuple(sorted((*m, (j, 1)))): c for m, c in high}
    weight = wick_weight(word, FITTED_MODES)
    return sum(c * weight.get(m, 0) * wick_square(m) for m, c in product.items()) / captured(product)
