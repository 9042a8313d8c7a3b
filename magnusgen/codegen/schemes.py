"""One step of the expansion in kernel IR: which commutators to form, and how to get their weights from Gaussians."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

from ..runtime.jit.program import DerivedStep, Program, Term, Tree
from ..runtime.noise import areas
from ..symbolic.lyndon import lyndon_words, split
from ..symbolic.projection import Letter, Monomial, Polynomial, Weight, captured, in_gaussians, mean_square, wick_weight
from . import tails as area_tails
from .ir import Builder
from .ranking import nested_program, ranked_weight

Bracket = tuple[Letter, ...]


@cache
def brackets(letters: tuple[Letter, ...], order: int) -> list[Bracket]:
    """The Lyndon basis up to `order`, where the letter for the Legendre degree k of a coefficient counts k + 1."""
    words = lyndon_words(tuple(k + 1 for _, k in letters), order)
    return [tuple(letters[a] for a in word) for word in words]


def tree(letters: tuple[Letter, ...], order: int) -> Tree:
    return tree_of(brackets(letters, order))


def tree_of(words: Sequence[Bracket]) -> Tree:
    place = {word: k for k, word in enumerate(words)}
    pairs = tuple((place[split(word)[0]], place[split(word)[1]]) for word in words if len(word) > 1)
    return Tree(tuple(word[0] for word in words if len(word) == 1), pairs, tuple(map(_power, words)))


def _power(word: Bracket) -> float:
    return sum(k + (0.5 if j else 1) for j, k in word)


def _is_area(word: Bracket) -> bool:
    return len(word) == 2 and _power(word) == 1


def _modes_for(word: Bracket, modes: int, has_areas: bool) -> int:
    """Return how many Gaussians of each noise a bracket's weight uses.

    A weight of degree n has about modesⁿ⁻¹ terms, so the brackets that matter less get fewer.
    """
    degree, power = sum(j > 0 for j, _ in word), _power(word)
    if degree < 2 or _is_area(word):
        return modes
    if degree == 2:  # next to the error in an area, these count for little
        return min(modes, 3 if has_areas else modes if power <= 2 else 6)
    several = len({j for j, _ in word if j}) > 1
    return min(modes, (4 if degree == 3 else 3) - several)


@cache
def _weight(word: Bracket, modes: int, has_areas: bool, ranked: bool) -> Polynomial:
    return ranked_weight(word, modes) if ranked else wick_weight(word, _modes_for(word, modes, has_areas))


def scheme(
    letters: tuple[Letter, ...], order: int, channels: int, modes: int, zeros: tuple[int, ...], weak: bool, merge: bool,
    ranked: bool = False, coloured: bool = False,
) -> DerivedStep:  # fmt: skip
    """Derive one step of the expansion, leaving out the members of the full tree at the places `zeros`.

    `weak` gives each Lévy area one more Gaussian for its tail. These follow the modes of each noise.
    `merge` lets members share their constant and linear weights, where that leaves fewer.
    `ranked` is for one noise and constant coefficients: see `ranking`.
    `coloured` gives each noise one more input after its modes: the intensity of the white noise that they leave out.
    """
    dropped = set(zeros)
    words = [word for k, word in enumerate(brackets(letters, order)) if k not in dropped]
    has_areas = any(map(_is_area, words))
    weights = [in_gaussians(_weight(word, modes, has_areas and not coloured, ranked)) for word in words]
    if coloured:
        weights = [_with_intensities(word, weight, modes) for word, weight in zip(words, weights)]
    shared: dict[Monomial, Weight] = {}
    if has_areas and weak:
        weights, shared = area_tails.with_tails(words, weights, modes, channels)
        modes += areas.n_slots(channels)
    elif any(j for j, _ in letters):  # draw no more than the weights use
        modes = 1 + max((m for weight in weights for monomial in weight for _, m in monomial), default=0)
    mix = None
    if merge and len((merged := _merged(weights, shared))[0]) < len(weights):
        weights, mix = merged
    program = nested_program(weights, modes) if ranked else _program(weights, shared, channels, modes)
    return DerivedStep(tree_of(words), channels, modes, program, mix)


def _with_intensities(word: Bracket, weight: Weight, place: int) -> Weight:
    """Multiply each term by the input `place` of a noise, once for each pair of its letters that was averaged out."""
    found = {}
    for monomial, c in weight.items():
        missing = Counter(j for j, _ in word if j) - Counter(j for j, _ in monomial)
        found[tuple(sorted([*monomial, *((j, place) for j, n in missing.items() for _ in range(n // 2))]))] = c
    return found


def polynomials(
    words: tuple[Bracket, ...], channels: int, modes: int, has_tails: bool, ranked: bool
) -> tuple[list[Weight], dict[Monomial, Weight]]:
    """Return the weights of just these brackets as polynomials in Gaussians, and the sums that they share."""
    has_areas = any(map(_is_area, words))
    weights = [in_gaussians(_weight(word, modes, has_areas, ranked)) for word in words]
    return area_tails.with_tails(words, weights, modes, channels) if has_areas and has_tails else (weights, {})


def step_of(words: Sequence[Bracket], channels: int, modes: int, has_tails: bool, ranked: bool) -> DerivedStep:
    """Return the step with the weights of `polynomials`. The halves of each bracket must be among the words."""
    weights, shared = polynomials(tuple(words), channels, modes, has_tails, ranked)
    used = (m for weight in (*weights, *shared.values()) for monomial in weight for _, m in monomial)
    modes = modes + areas.n_slots(channels) if shared else 1 + max(used, default=0)
    return DerivedStep(tree_of(words), channels, modes, _program(weights, shared, channels, modes), None)


def _merged(
    weights: list[Weight], shared: dict[Monomial, Weight]
) -> tuple[list[Weight], tuple[tuple[float, ...], ...]]:
    """Return a shorter list of weights, and the matrix that gives the members' weights from them.

    The list has the constant 1, each Gaussian, and the nonlinear remainder of each member's weight.
    """
    simple = sorted({m for weight in weights for m in weight if len(m) < 2 and m not in shared})
    lefts = ({m: c for m, c in weight.items() if len(m) > 1 or m in shared} for weight in weights)
    rest = {k: left for k, left in enumerate(lefts) if left}
    mix = [tuple(weight.get(m, 0.0) for weight in weights) for m in simple]
    mix += [tuple(float(k == own) for k in range(len(weights))) for own in rest]
    return [*({m: 1.0} for m in simple), *rest.values()], tuple(mix)


def _program(weights: list[Weight], shared: dict[Monomial, Weight], channels: int, modes: int) -> Program:
    """Return a program for the weights. `shared` defines the sums that several of them use as factors."""
    builder = Builder(channels * modes)

    @cache
    def register(monomial: Monomial) -> int:
        if monomial in shared:
            return builder.assign([term(c, part) for part, c in shared[monomial].items()])
        if len(monomial) > 1:
            return builder.assign([term(1.0, monomial)])
        return sum(1 + (j - 1) * modes + m for j, m in monomial)

    def term(factor: float, monomial: Monomial) -> Term:
        middle = (len(monomial) + 1) // 2
        return factor, register(monomial[:middle]), register(monomial[middle:])

    return builder.finish([term(c, monomial) for monomial, c in weight.items()] for weight in weights)


def survey(n_noises: int, order: int, options: tuple[tuple[int, int, bool], ...], has_areas: bool) -> dict[str, object]:
    """Return the sizes, errors and costs of all weights, from which the runtime chooses an order and the Gaussians.

    An option is the number of modes and of tail Gaussians for each noise, and whether the weights are ranked. The
    members of the top order only count as error, so they have no entry under `captured` and `terms`.
    """
    words = brackets(tuple((j, 0) for j in range(n_noises + 1)), order)
    inner = [word for word in words if len(word) < order]
    for modes, _, ranked in sorted(options, reverse=True):  # the fullest first, from which the others are read off
        for word in inner:
            _weight(word, modes, has_areas, ranked)
    return {
        "lengths": [len(word) for word in words],
        "means": [float(wick_weight(word, 1).get((), 0)) for word in words],
        "squares": [float(mean_square(word)) for word in words],
        "captured": [[_captured(word, *option, n_noises, has_areas) for word in inner] for option in options],
        "terms": [[len(_weight(word, modes, has_areas, ranked)) for word in inner] for modes, _, ranked in options],
    }


def _captured(word: Bracket, modes: int, n_tails: int, ranked: bool, n_noises: int, has_areas: bool) -> float:
    """Return the variance that the weight accounts for: its mean square, less its mean square error."""
    if n_tails and _is_area(word):
        return float(mean_square(word)) - areas.unmet_variance(modes, n_noises)
    by_tails = area_tails.captured_by_tails(word, modes) if n_tails else 0
    return float(captured(_weight(word, modes, has_areas, ranked))) + by_tails
