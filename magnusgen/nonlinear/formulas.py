"""What the formulas of any step are made from, and what they must provide for the kernel `flows`."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import sympy

from ..codegen.graph import Graph, Node, Scalar
from ..codegen.pointwise import Evaluation, horner
from ..runtime.jit import bridge
from ..symbolic.symbols import t
from .brackets import Word
from .dynamics import MIDDLE, Dynamics, Field

Vector = list[Node]
Slope = Callable[[Vector, Scalar], Vector]  # of a state and a share of the step, in units of the whole step

# Of the size of the state. For dx = λx dt, a step is trusted up to about |λh| = 1.2, well inside its stable range.
TRUSTED_BEND = 0.4


class FlowMethod(NamedTuple):
    """A kind of step with all its settings, apart from its length."""

    scheme: str  # "series", "product" or "exact"
    order: int
    modes: int  # the Legendre weights of each noise that a step may read
    has_areas: bool = False  # whether it also reads the Gaussians for the tails of the Lévy areas


class StepFormulas(NamedTuple):
    """The results of the kernel's functions `step`, `slope` and `kick`."""

    end: Vector
    margin: Node  # negative where the end cannot be trusted
    slope: Vector
    floor: Node
    kicked: Vector


class Ingredients:
    """The inputs of a step as nodes of one graph, and the equation's formulas as functions of nodes."""

    def __init__(self, dynamics: Dynamics, method: FlowMethod) -> None:
        self.dynamics, self.method, self.graph = dynamics, method, Graph()
        self.h, self.time, self.share = map(self.graph.input, ("h", "t", "share"))
        self.root = self.h.apply("sqrt")
        self.start, self.point = (self.inputs(name, len(dynamics.state)) for name in ("start", "point"))
        self.values = self.inputs("parameter", len(dynamics.parameters))
        self.constants: Vector = []  # that the stepper computes for each length of step
        self.gaussians: dict[tuple[int, int], Node] = {}
        self.fixed = _Clamped(
            self.graph, dict(zip(dynamics.parameters, self.values)) | {MIDDLE: self.time + self.h / 2}
        )

    def inputs(self, name: str, count: int) -> Vector:
        return [self.graph.input(f"{name} {k}") for k in range(count)]

    def constant(self) -> Node:
        self.constants.append(self.graph.input(f"constant {len(self.constants)}"))
        return self.constants[-1]

    def gaussian(self, noise: int, mode: int) -> Node:
        """Noises are counted from 0."""
        return self.gaussians.setdefault((noise, mode), self.graph.input(f"gaussian {noise} {mode}"))

    def at(self, x: Vector, share: Scalar) -> Evaluation:
        """Return what evaluates formulas in the state x, at a share of the step."""
        variables = dict(zip(self.dynamics.state, x)) | {t: self.time + self.h * share}
        return _Clamped(self.graph, self.fixed.known | variables)

    def inside(self, x: Vector) -> Vector:
        """Return x with each state that has a sign moved back to 0 if it has passed it."""
        return [entry if sign == "real" else entry.at_least(0) for entry, sign in zip(x, self.dynamics.signs)]

    def weights(self, words: Iterable[Word], ranked: bool = False) -> Vector:
        """Return the derived weight of each bracket on a step of length 1."""
        n_noises, method = len(self.dynamics.diffusion), self.method
        weights, shared = bridge.schemes.polynomials(tuple(words), n_noises, method.modes, method.has_areas, ranked)
        sums: dict[tuple[int, int], Node] = {}

        def value(weight: dict[tuple[tuple[int, int], ...], float]) -> Node:
            factors = (Counter(sums.get((j, m)) or self.gaussian(j - 1, m) for j, m in monomial) for monomial in weight)
            return horner(self.graph, list(zip(map(self.graph.node, weight.values()), factors)))

        sums |= {name: value(weight) for (name,), weight in shared.items()}
        return list(map(value, weights))

    def combination(self, fields: Iterable[tuple[Node, Node, Field]]) -> Slope:
        """Return Σ weight × scale × field, with one coefficient for each product of functions of the state.

        Those coefficients are summed once, so that each stage of a step evaluates only one polynomial.
        """
        graph, variables = self.graph, self.dynamics.variables
        rows: list[dict[tuple[sympy.Expr, ...], dict[Node, Node]]] = [{} for _ in self.start]
        for weight, scale, field in fields:
            for i in field.keys() & range(len(rows)):
                for term in sympy.Add.make_args(field[i]):
                    fixed, moving = sympy.sift(
                        sympy.Mul.make_args(term), lambda f: variables.isdisjoint(f.free_symbols), binary=True
                    )
                    by_weight = rows[i].setdefault(tuple(moving), {})
                    by_weight[weight] = scale * math.prod(map(self.fixed, fixed)) + by_weight.get(weight, 0)
        sums = [[(graph.dot(own, own.values()), _powers(factors)) for factors, own in row.items()] for row in rows]

        def slope(x: Vector, share: Scalar) -> Vector:
            value = self.at(x, share)
            return [horner(graph, [(c, Counter(map(value, bases))) for c, bases in row]) for row in sums]

        return slope

    def margin(self, bends: Sequence[Node], *sizes: Node) -> Node:
        """Return a number that is positive where the `bends` of a step are small beside these squared `sizes`."""
        return self.graph.sum(sizes) * TRUSTED_BEND**2 - self.square(bends)

    def square(self, x: Sequence[Node]) -> Node:
        return self.graph.dot(x, x)


class _Clamped(Evaluation):
    """A root of a number that a step has pushed below 0 is taken to be that of 0."""

    def power(self, base: Node, exponent: sympy.Expr) -> Node:
        return super().power(base.at_least(0) if exponent.is_Rational and exponent.q > 1 else base, exponent)


def _powers(factors: Sequence[sympy.Expr]) -> list[sympy.Expr]:
    """Return the factors with each whole power written out."""
    found = []
    for factor in factors:
        if factor.is_Pow and factor.exp.is_Integer and abs(factor.exp) <= 16:
            found += [factor.base if factor.exp > 0 else 1 / factor.base] * abs(int(factor.exp))
        else:
            found.append(factor)
    return found
