"""The step that needs no derivative: half the flow of the Itô drift, the noise alone, and the other half of the flow.

The noise alone is a martingale, and its step is Platen's, with differences in place of derivatives. That step has the
mean 0 whatever the fields are, so the limit is right even where they jump. Two kinds of state get more care. One whose
noise is a multiple of it moves by its logarithm, and so keeps its sign. One that the noise may take to its wall at 0
is drawn from a nonnegative law with the right mean and variance there, as in Andersen's QE scheme.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import sympy

from ..codegen.graph import Node, Scalar
from .brackets import brackets_of
from .formulas import Ingredients, Slope, StepFormulas, Vector
from .runge_kutta import KUTTA

Column = Mapping[int, Node]  # the components of a vector that are not zero

NEAR_WALL = 0.1  # a state's variance on a step over its square, from which a Gaussian step might cross 0
QUADRATIC_UP_TO = 1.5  # the same ratio, past which the law has an atom at 0 and an exponential tail
KEPT_SHARE = 1e-6  # of a positive state, that such a step leaves at least
NEGLIGIBLE = 1e-4  # of the noise and the jumps on a step. A substep may be off by that, or it could never follow a jump
TINY = 1e-300


class Martingale:
    """The step of dx = Σ g_j dW_j in the middle of a time step. The states in `logs` move by their logarithms."""

    def __init__(self, given: Ingredients, logs: Sequence[int]) -> None:
        self.given, self.graph, self.logs = given, given.graph, set(logs)
        self.noises = [{i: self._relative(i, g) for i, g in noise.items()} for noise in given.dynamics.noises]
        self.reads = list(map(given.dynamics.read_by, self.noises))
        self.increments = [given.root * given.gaussian(j, 0) for j in range(len(self.noises))]
        pairs = brackets_of(given.dynamics).areas if given.method.modes > 1 else []
        self.areas = {
            (i - 1, j - 1): -given.h * weight for ((i, _), (j, _)), weight in zip(pairs, given.weights(pairs))
        }

    def columns(self, x: Vector, share: Scalar = 0.5, which: Sequence[int] | None = None) -> dict[int, Column]:
        value, chosen = self.given.at(x, share), range(len(self.noises)) if which is None else which
        return {j: {i: value(g) for i, g in self.noises[j].items()} for j in chosen}

    def variance(self, x: Vector, share: Scalar) -> Node:
        """Return the squared size of the noise on a whole step."""
        entries = [g * x[i] if i in self.logs else g for own in self.columns(x, share).values() for i, g in own.items()]
        return self.given.h * self.given.square(entries)

    def roughness(self, x: Vector, share: Scalar) -> Node:
        """Return the squared size of the noise and of the drift's jumps on a whole step."""
        value = self.given.at(x := self.given.inside(x), share)
        jumps = [self.given.h * value(entry) for entry in self.given.dynamics.jumping_drift.values()]
        return self.variance(x, share) + self.given.square(jumps)

    def drift(self, length: Node) -> Slope:
        """Return the Itô drift times a length of time, less what moving by the logarithm adds to it."""
        given, one = self.given, self.graph.node(1)
        x = given.dynamics.state
        losses = [{i: -x[i] * g**2 / 2 for i, g in noise.items() if i in self.logs} for noise in self.noises]
        slope = given.combination((one, length, field) for field in (given.dynamics.ito_drift, *losses))
        return lambda x, share: slope(given.inside(x), share)

    def kicked(self, x: Vector) -> Vector:
        x = self.given.inside(x)
        columns = self.columns(x)
        shifts = self.shifts(x, columns, lambda column: column)
        end = self._moved(x, dict(enumerate(self._at_walls(x, columns, shifts))))
        reflected = self.given.dynamics.walls("reflecting")
        return self.given.inside([abs(entry) if i in reflected else entry for i, entry in enumerate(end)])

    def shifts(self, x: Vector, columns: Mapping[int, Column], reach: Callable[[Column], Column]) -> Vector:
        """Return Platen's step of weak order 2. `reach` turns a noise's field into the direction that it moves x in."""
        given, parts = self.given, [list[Node]() for _ in x]
        for k, column in columns.items():
            for i, g in column.items():
                parts[i].append(g * self.increments[k])
        for j, direction in ((j, reach(column)) for j, column in columns.items()):
            changed = [k for k, reads in enumerate(self.reads) if not reads.isdisjoint(direction)]
            ends = (self._moved(x, {i: g * given.root * side for i, g in direction.items()}) for side in (1, -1))
            ahead, behind = (self.columns(given.inside(end), which=changed) for end in ends) if changed else ({}, {})
            for k in changed:
                odd, even = self._double_integral(j, k) * (0.5 / given.root), self.increments[k] * 0.25
                for i, g in columns[k].items():
                    a, b = ahead[k][i] - g, behind[k][i] - g
                    parts[i] += [(a - b) * odd, (a + b) * even]
        return list(map(self.graph.sum, parts))

    def _relative(self, i: int, g: sympy.Expr) -> sympy.Expr:
        x = self.given.dynamics.state[i]
        return sympy.Add(*(term / x for term in sympy.Add.make_args(g))) if i in self.logs else g

    def _double_integral(self, j: int, k: int) -> Node:
        """Return ∫ W_j dW_k on the step."""
        even = (self.increments[j] * self.increments[k] - self.given.h * (j == k)) * 0.5
        return even + self.areas.get((j, k), 0) - self.areas.get((k, j), 0)

    def _moved(self, x: Vector, shifts: Column) -> Vector:
        moved = {i: x[i] * shift.apply("exp") if i in self.logs else x[i] + shift for i, shift in shifts.items()}
        return [moved.get(i, entry) for i, entry in enumerate(x)]

    def _at_walls(self, x: Vector, columns: Mapping[int, Column], shifts: Vector) -> Vector:
        """Return the shifts, with those of states near their walls drawn anew, and the others' made to agree.

        The increments of the noise are split into the parts that drive those states, and the rest. The first are
        replaced by what the new shifts imply. The rest meets the fields at the midpoint, of which it is independent.
        """
        given, graph, dynamics = self.given, self.graph, self.given.dynamics
        shifts, middle, rest = list(shifts), list(x), list(self.increments)
        implied, nearness = [graph.node(0)] * len(rest), {}
        for i in dynamics.walls("absorbing"):
            row = {j: column[i] for j, column in columns.items() if i in column}
            square = given.square(list(row.values()))
            inverse, ratio = 1 / (square + TINY), given.h * square / (x[i] * x[i] + TINY)
            gaussian = graph.dot(row.values(), (given.gaussian(j, 0) for j in row)) * inverse.apply("sqrt")
            drawn = x[i] * (_unit_mean_law(ratio, gaussian) - 1) * (1 - KEPT_SHARE * (dynamics.signs[i] == "positive"))
            along = ratio.below(NEAR_WALL, 0, graph.dot(row.values(), (rest[j] for j in row)) * inverse)
            shifts[i], near = ratio.below(NEAR_WALL, shifts[i], drawn), ratio.below(NEAR_WALL, 0, drawn)
            middle[i], nearness[i] = x[i] + near * 0.5, (ratio, row.keys())
            for j, g in row.items():
                rest[j], implied[j] = rest[j] - g * along, implied[j] + g * near * inverse
        midway = self.columns(middle) if nearness else {}
        for k in (k for k in range(len(x)) if k not in nearness and nearness):
            own = [j for j, column in columns.items() if k in column]
            reads = {i for j in own for i in dynamics.state_of(self.noises[j][k])}
            agreed = graph.sum(columns[j][k] * implied[j] + midway[j][k] * rest[j] for j in own)
            for ratio in (ratio for i, (ratio, noises) in nearness.items() if i in reads or noises & own):
                shifts[k] = ratio.below(NEAR_WALL, shifts[k], agreed)
        return shifts


def _unit_mean_law(variance: Node, gaussian: Node) -> Node:
    """Return a nonnegative number with the mean 1 and this variance, as a function of a standard Gaussian."""
    twice = 2 / variance.at_least(NEAR_WALL).at_most(QUADRATIC_UP_TO)
    square = twice - 1 + (twice * (twice - 1)).apply("sqrt")
    quadratic = (square.apply("sqrt") + gaussian) ** 2 / (1 + square)
    scale = (variance.at_most(1 / TINY) + 1) * 0.5
    tail = scale * (gaussian * math.sqrt(0.5)).apply("erfc") * 0.5
    return variance.below(QUADRATIC_UP_TO, quadratic, tail.below(1, -scale * tail.apply("log"), 0))


def substep_formulas(given: Ingredients, noise: Martingale, end: Vector, margin: Node) -> StepFormulas:
    """Return the formulas of a step whose substeps are the product with each half of the flow taken accurately."""
    floor = noise.roughness(given.point, given.share) * NEGLIGIBLE**2
    return StepFormulas(end, margin, noise.drift(given.h)(given.point, given.share), floor, noise.kicked(given.point))


def product_step(given: Ingredients) -> StepFormulas:
    noise = Martingale(given, given.dynamics.walls("proportional"))
    drift = noise.drift(given.h * 0.5)
    before, first_bend = KUTTA.flow(drift, given.start, 0.0, 0.5)
    after = noise.kicked(before)
    end, second_bend = KUTTA.flow(drift, after, 0.5, 0.5)
    size = given.square(given.start) + noise.variance(given.start, 0.0)
    first, second = given.margin(first_bend, size), given.margin(second_bend, size, given.square(after))
    return substep_formulas(given, noise, end, first.below(0, first, second))
