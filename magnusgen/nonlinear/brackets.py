"""The Lie brackets of an equation's vector fields, which take the place of the commutators of matrices."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import sympy

from ..runtime.jit.program import Letter
from ..symbolic.lyndon import split
from .dynamics import Dynamics, Field

Word = tuple[Letter, ...]

MOST_PRODUCTS = 40_000  # of terms in all brackets, which SymPy takes some seconds to form
SLOPE_PRODUCTS = 4  # that differentiating one term in one symbol counts as

DRIFT: Word = ((0, 0),)


class Swollen(ValueError):
    """The brackets have too many terms to be worth forming."""


class Brackets:
    """The members of the Lyndon basis that do not vanish, with [u, v] = Du v − Dv u. Time moves with the drift."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.n_products = dynamics, 0
        self.noises: dict[Word, Field] = {((j, 0),): noise for j, noise in enumerate(dynamics.noises, 1) if noise}
        self._levels: dict[int, dict[Word, Field]] = {}  # by length
        self._known: dict[Word, Field] = {}

    def up_to(self, order: int) -> dict[Word, Field]:
        """Return the members with up to so many letters, by length and then in the order of their words."""
        if not self._levels:
            clock = {len(self.dynamics.state): sympy.S.One}
            self._levels[1] = {DRIFT: {**self.dynamics.stratonovich_drift, **clock}, **self.noises}
        for length in (length for length in range(2, order + 1) if length not in self._levels):
            halves = [(self._levels[k], self._levels[length - k]) for k in range(1, length)]
            try:
                self._levels[length] = self._formed([pair for both in halves for pair in self._pairs(*both)])
            except Swollen:
                raise Swollen(
                    f"the brackets of order {length} have more than the limit of {MOST_PRODUCTS:,} terms; "
                    "give a lower order, or none"
                ) from None
        return {word: field for length in range(1, order + 1) for word, field in self._levels[length].items()}

    @cached_property
    def areas(self) -> list[Word]:
        """The pairs of noises that do not commute, or all that may not if that is too dear to find out."""
        pairs = list(self._pairs(self.noises, self.noises))
        try:
            return list(self._formed(pairs))
        except Swollen:
            return [word for word, _, _ in pairs]

    def _pairs(self, lefts: dict[Word, Field], rights: dict[Word, Field]) -> Iterator[tuple[Word, Field, Field]]:
        """Yield each Lyndon word whose standard halves are among these, unless neither moves what the other reads."""
        reads = {word: self.dynamics.read_by(field) for word, field in (lefts | rights).items()}
        for left, u in lefts.items():
            for right, v in rights.items():
                is_standard = left < right and (len(left) == 1 or split(left)[1] >= right)
                if is_standard and not (reads[left].isdisjoint(v) and reads[right].isdisjoint(u)):
                    yield left + right, u, v

    def _formed(self, pairs: list[tuple[Word, Field, Field]]) -> dict[Word, Field]:
        new = [pair for pair in pairs if pair[0] not in self._known]
        fields = {id(field): field for _, *both in new for field in both}.values()
        n_slopes = sum(
            len(_symbols(term)) for field in fields for g in field.values() for term in sympy.Add.make_args(g)
        )
        if n_slopes * SLOPE_PRODUCTS > MOST_PRODUCTS:
            raise Swollen
        total = self.n_products
        for _, u, v in new:
            if (total := total + self._count(u, v) + self._count(v, u)) > MOST_PRODUCTS:
                raise Swollen
        self.n_products = total
        for word, u, v in new:
            plus, minus = self.dynamics.along(u, v), self.dynamics.along(v, u)
            sums = {i: sympy.Add(*plus.get(i, ()), *(-term for term in minus.get(i, ()))) for i in sorted(plus | minus)}
            self._known[word] = {i: entry for i, entry in sums.items() if entry != 0}
        return {word: self._known[word] for word in sorted(word for word, _, _ in pairs) if self._known[word]}

    def _count(self, field: Field, direction: Field) -> int:
        """Return about how many products the derivative of a field in a direction has, without forming any."""
        sizes = {s: len(sympy.Add.make_args(direction[k])) for s, k in self.dynamics.places.items() if k in direction}
        each = (term for entry in field.values() for term in sympy.Add.make_args(entry))
        return sum(sizes.get(symbol, 0) for term in each for symbol in _symbols(term))


@lru_cache(maxsize=MOST_PRODUCTS)
def _symbols(term: sympy.Expr) -> frozenset[sympy.Symbol]:
    return frozenset(term.free_symbols)


@lru_cache(maxsize=32)
def brackets_of(dynamics: Dynamics) -> Brackets:
    return Brackets(dynamics)
