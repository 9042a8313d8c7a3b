"""An equation as vector fields in symbols of our own, and the facts about them that decide which steps suit it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import sympy
from sympy.core.relational import Relational

from ..symbolic.symbols import t

Field: TypeAlias = Mapping[int, sympy.Expr]  # the components that are not zero
Sign: TypeAlias = Literal["real", "nonnegative", "positive"]

# The middle of the present step. Switches in time read it, so that no stage at an end falls on their other side.
MIDDLE = sympy.Symbol("middle", real=True)
STAIRS = (sympy.sign, sympy.Heaviside, sympy.floor, sympy.ceiling)
KINKS = (*STAIRS, Relational, sympy.Mod, sympy.Abs, sympy.Max, sympy.Min, sympy.asin, sympy.acos, sympy.acosh)


def exact(number: float) -> sympy.Rational:
    """Return the shortest decimal that rounds to `number`, so that terms which should cancel do so exactly."""
    return sympy.Rational(repr(float(number)))


def terms(formula: sympy.Expr, variables: frozenset[sympy.Symbol]) -> Iterator[sympy.Expr]:
    """Yield the terms of a formula. A product or a power of sums stays whole, since its terms could cancel badly."""
    for term in sympy.Add.make_args(formula):
        factors = sympy.Mul.make_args(term)
        sums = [f for f in factors if f.is_Add and not variables.isdisjoint(f.free_symbols)]
        if len(sums) == 1:
            rest = sympy.Mul(*(f for f in factors if f is not sums[0]))
            yield from (rest * inner for inner in terms(sums[0], variables))
        elif term != 0:
            yield term


@dataclass(frozen=True)
class Dynamics:
    """dx = drift dt + Σ diffusion[j] dW_j, with independent noises. All symbols are real, and assume nothing more."""

    state: tuple[sympy.Symbol, ...]
    parameters: tuple[sympy.Symbol, ...]
    drift: tuple[sympy.Expr, ...]
    diffusion: tuple[tuple[sympy.Expr, ...], ...]
    is_ito: bool
    declared: tuple[Sign, ...]

    def __hash__(self) -> int:
        return hash((self.drift, self.is_ito, len(self.diffusion)))

    @cached_property
    def variables(self) -> frozenset[sympy.Symbol]:
        """What changes within a step."""
        return frozenset([*self.state, t])

    @cached_property
    def places(self) -> dict[sympy.Symbol, int]:
        """The component of each variable. Time is the last."""
        return {symbol: i for i, symbol in enumerate((*self.state, t))}

    @cached_property
    def noises(self) -> list[Field]:
        return [self._field(vector) for vector in self.diffusion]

    @cached_property
    def ito_drift(self) -> Field:
        return self._field(self.drift) if self.is_ito else self._corrected(sympy.S.Half)

    @cached_property
    def stratonovich_drift(self) -> Field:
        return self._corrected(-sympy.S.Half) if self.is_ito else self._field(self.drift)

    @cached_property
    def signs(self) -> tuple[Sign, ...]:
        """What each state is kept to. One whose root is taken must be nonnegative, whether declared so or not."""
        rooted = set(self.radicands)
        return tuple("nonnegative" if s == "real" and x in rooted else s for x, s in zip(self.state, self.declared))

    def walls(self, kind: Literal["proportional", "absorbing", "reflecting"]) -> list[int]:
        """Return the states whose noise is a multiple of them, vanishes more slowly at their wall at 0, or does not."""
        return [i for i, own in self._noise_kinds.items() if own == kind]

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the fields have derivatives wherever the state may go, so that their brackets can be used."""
        has_walls = self.walls("absorbing") or self.walls("reflecting")
        return not has_walls and not any(map(self._is_rough, self._parts))

    def jumps_with(self, symbols: Sequence[sympy.Symbol]) -> bool:
        """Return whether a formula may jump as one of these symbols changes."""
        return any(_jumps(part, symbols) for part in self._parts)

    @cached_property
    def has_jumping_noise(self) -> bool:
        return any(_jumps(part, self.state) for part in sympy.preorder_traversal(sympy.Tuple(*self.diffusion)))

    @cached_property
    def jumping_drift(self) -> Field:
        """The terms of the drift that may jump with the state."""

        def jumps(term: sympy.Expr) -> bool:
            return any(_jumps(part, self.state) for part in sympy.preorder_traversal(term))

        entries = self.drift if self.jumps_with(self.state) else ()
        return self._field([sympy.Add(*filter(jumps, terms(entry, self.variables))) for entry in entries])

    @cached_property
    def radicands(self) -> tuple[sympy.Expr, ...]:
        """The functions of the state whose roots are taken, other than in one case of a `Piecewise`."""
        cases = {part for part in self._parts if isinstance(part, sympy.Piecewise)}
        guarded = sympy.Tuple(*cases).atoms(sympy.Pow)
        roots = (part for part in self._parts - guarded if part.is_Pow and part.exp.is_Rational and part.exp.q > 1)
        return tuple(sorted({root.base for root in roots if self.state_of(root.base)}, key=str))

    @cached_property
    def reads_time(self) -> bool:
        return any(part.args.count(t) or part.args.count(MIDDLE) for part in self._parts)

    def state_of(self, formula: sympy.Basic) -> list[int]:
        """Return the components of the state that a formula reads."""
        return sorted(self.places[symbol] for symbol in formula.free_symbols & self.variables if symbol != t)

    def read_by(self, field: Field) -> set[int]:
        """Return the components of the state and the time that a field reads."""
        return {self.places[symbol] for entry in field.values() for symbol in entry.free_symbols & self.variables}

    def along(self, field: Field, direction: Field) -> dict[int, list[sympy.Expr]]:
        """Return the terms of each component of the derivative of `field` in a direction."""
        found: dict[int, list[sympy.Expr]] = {}
        for i, formula in field.items():
            for k, slope in self.slopes(formula).items():
                if k in direction:
                    found.setdefault(i, []).extend(a * b for a in slope for b in sympy.Add.make_args(direction[k]))
        return found

    def slopes(self, formula: sympy.Expr) -> dict[int, list[sympy.Expr]]:
        """Return the terms of each partial derivative of a formula."""
        if (found := self._slopes.get(formula)) is None:
            found = self._slopes[formula] = {}
            for term in sympy.Add.make_args(formula):
                for symbol in sorted(term.free_symbols & self.variables, key=self.places.__getitem__):
                    found.setdefault(self.places[symbol], []).extend(terms(_slope(term, symbol), self.variables))
        return found

    @cached_property
    def _slopes(self) -> dict[sympy.Expr, dict[int, list[sympy.Expr]]]:
        return {}

    @cached_property
    def _parts(self) -> set[sympy.Basic]:
        formulas = {*self.drift, *(entry for vector in self.diffusion for entry in vector)}
        return {part for formula in formulas for part in sympy.preorder_traversal(formula) if not part.is_Atom}

    @cached_property
    def _noise_kinds(self) -> dict[int, str]:
        found = {}
        for i, (x, sign) in enumerate(zip(self.state, self.signs)):
            entries = [noise[i] for noise in self.noises if i in noise]
            if entries and all(_has_factor(term, x) for entry in entries for term in sympy.Add.make_args(entry)):
                found[i] = "proportional"
            elif entries and sign != "real":
                found[i] = "absorbing" if all(_vanishes(entry, x) for entry in entries) else "reflecting"
        return found

    def _field(self, vector: Sequence[sympy.Expr]) -> Field:
        sums = {i: sympy.Add(*terms(entry, self.variables)) for i, entry in enumerate(vector) if entry != 0}
        return {i: entry for i, entry in sums.items() if entry != 0}

    def _corrected(self, factor: sympy.Rational) -> Field:
        """Return the drift plus `factor` times Σ Dg g."""
        found = [[entry] for entry in self.drift]
        for noise in self.noises:
            for i, products in self.along(noise, noise).items():
                found[i] += [factor * product for product in products]
        return self._field([sympy.Add(*parts) for parts in found])

    def _is_rough(self, part: sympy.Basic) -> bool:
        if part.is_Pow:
            return not part.exp.is_Integer and bool(self.state_of(part.base)) and not part.base.is_positive
        return isinstance(part, KINKS) and bool(self.state_of(part))


def _slope(term: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Differentiate a product factor by factor, which is many times quicker than SymPy's general rule."""
    factors = sympy.Mul.make_args(term)
    own = ((k, _slope_of_factor(f, symbol)) for k, f in enumerate(factors) if symbol in f.free_symbols)
    return sympy.Add(*(sympy.Mul(*factors[:k], slope, *factors[k + 1 :]) for k, slope in own))


@sympy.cacheit
def _slope_of_factor(factor: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    return factor.diff(symbol)


def _has_factor(term: sympy.Expr, x: sympy.Symbol) -> bool:
    powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(term))
    return any(base == x and exponent.is_Rational and exponent >= 1 for base, exponent in powers)


def _vanishes(formula: sympy.Expr, x: sympy.Symbol) -> bool:
    """An exponent that is a parameter is taken to be positive."""
    powers = {power: 0 for power in formula.atoms(sympy.Pow) if power.base == x and not power.exp.is_number}
    return bool(formula.xreplace(powers).subs(x, 0) == 0)


def _jumps(part: sympy.Basic, symbols: Sequence[sympy.Symbol]) -> bool:
    if isinstance(part, sympy.Piecewise):
        return not _is_continuous(part, symbols)
    return isinstance(part, (*STAIRS, sympy.Mod)) and part.args[0].has(*symbols)


def _is_continuous(cases: sympy.Piecewise, symbols: Sequence[sympy.Symbol]) -> bool:
    """Return whether the cases are seen to agree wherever a condition that holds one of `symbols` changes."""
    for test in sympy.Tuple(*(condition for _, condition in cases.args)).atoms(Relational):
        if not test.has(*symbols):
            continue
        gap = test.lhs - test.rhs
        unknown = next((s for s in sorted(gap.free_symbols, key=str) if gap.diff(s).is_number), None)
        if unknown is None:
            return False
        edge = unknown - gap / gap.diff(unknown)
        sides = [cases.xreplace({test: truth}).subs(unknown, edge) for truth in (sympy.true, sympy.false)]
        if sympy.simplify(sides[0] - sides[1]) != 0:
            return False
    return True
