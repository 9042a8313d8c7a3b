"""The IR of arithmetic on real numbers: a graph in which equal parts are one node and constants are folded.

A `Program` holds only sums of products. A graph also divides, compares and calls functions, so it can hold a user's
formula and a whole step that is built around it. `pointwise` prints it in the kernel dialect.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

Scalar: TypeAlias = "Node | float"

_FOLDED: dict[str, Callable[..., float]] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "abs": abs}


@dataclass(frozen=True, eq=False, repr=False, slots=True)
class Node:
    """One number. Python's operators make further nodes.

    `op` is "constant", "input", "add", "sub", "mul", "div", "below", "sqrt", "abs", "ceil" or a function of C.
    """

    graph: "Graph"
    index: int  # higher than that of each operand
    op: str
    operands: tuple["Node", ...]
    value: float | int | str | None = None  # of a constant, or the place that an input is read from

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.value == number

    def __add__(self, other: Scalar) -> "Node":
        a, b = self.graph.in_order(self, other)
        return b if a.equals(0) else self.graph.apply("add", a, b)

    def __sub__(self, other: Scalar) -> "Node":
        b = self.graph.node(other)
        if b is self:
            return self.graph.node(0.0)
        return self if b.equals(0) else -b if self.equals(0) else self.graph.apply("sub", self, b)

    def __mul__(self, other: Scalar) -> "Node":
        a, b = self.graph.in_order(self, other)
        return a if a.equals(0) else b if a.equals(1) or b.equals(0) else self.graph.apply("mul", a, b)

    def __truediv__(self, other: Scalar) -> "Node":
        b = self.graph.node(other)
        if isinstance(b.value, float) and b.value:
            return self * (1 / b.value)
        return self if self.equals(0) else self.graph.apply("div", self, b)

    def __rsub__(self, other: float) -> "Node":
        return self.graph.node(other) - self

    def __rtruediv__(self, other: float) -> "Node":
        return self.graph.node(other) / self

    def __neg__(self) -> "Node":
        return self * -1.0

    def __abs__(self) -> "Node":
        return self.apply("abs")

    def __pow__(self, n: int) -> "Node":
        if n < 0:
            return (1 / self) ** -n
        if n < 2:
            return self if n else self.graph.node(1.0)
        half = self ** (n // 2)
        return half * half * self ** (n % 2)

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, function: str, *others: Scalar) -> "Node":
        return self.graph.apply(function, self, *others)

    def below(self, limit: Scalar, if_so: Scalar, if_not: Scalar) -> "Node":
        """Return `if_so` where this number is less than `limit`, and `if_not` elsewhere, as where either is NaN."""
        limit, if_so, if_not = map(self.graph.node, (limit, if_so, if_not))
        if isinstance(self.value, float) and isinstance(limit.value, float):
            return if_so if self.value < limit.value else if_not
        return if_so if if_so is if_not else self.apply("below", limit, if_so, if_not)

    def at_least(self, floor: Scalar) -> "Node":
        """Return the larger of the two. If this number is NaN, so is the result."""
        return self.below(floor, floor, self)

    def at_most(self, ceiling: Scalar) -> "Node":
        return self.graph.node(ceiling).below(self, ceiling, self)


@dataclass(eq=False)
class Graph:
    """The maker of nodes, which gives the same node again for the same operation on the same operands."""

    _known: dict[tuple[object, ...], Node] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self._known)

    def node(self, number: Scalar) -> Node:
        return number if isinstance(number, Node) else self._made("constant", (), float(number))

    def input(self, place: int | str) -> Node:
        """Return the number in a register, or that which an expression of the kernel dialect gives."""
        return self._made("input", (), place)

    def apply(self, op: str, *operands: Scalar) -> Node:
        nodes = tuple(map(self.node, operands))
        if op in _FOLDED and all(node.op == "constant" for node in nodes):
            return self.node(_FOLDED[op](*(node.value for node in nodes)))
        return self._made(op, nodes)

    def in_order(self, a: Scalar, b: Scalar) -> list[Node]:
        """Return the operands of a sum or a product in one order, with a constant first."""
        return sorted(map(self.node, (a, b)), key=lambda node: (node.op != "constant", node.index))

    def sum(self, terms: Iterable[Scalar]) -> Node:
        return sum(map(self.node, terms), self.node(0.0))

    def dot(self, a: Iterable[Scalar], b: Iterable[Scalar]) -> Node:
        return self.sum(self.node(x) * y for x, y in zip(a, b, strict=True))

    def _made(self, op: str, operands: tuple[Node, ...], value: float | int | str | None = None) -> Node:
        key = op, operands, "nan" if isinstance(value, float) and math.isnan(value) else value
        if (node := self._known.get(key)) is None:
            node = self._known[key] = Node(self, len(self._known), op, operands, value)
        return node


def needed(outputs: Iterable[Node], is_given: Callable[[Node], bool] = lambda _: False) -> list[Node]:
    """Return the nodes that the outputs depend on, each after its operands. The search stops at those given."""
    found, waiting = set(), list(outputs)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += () if is_given(node) else node.operands
    return sorted(found, key=lambda node: node.index)


class Instruction(NamedTuple):
    """How a printer computes one node. Besides the operations of a `Node`, `op` may be "fma", for a b + c."""

    result: Node
    op: str
    operands: tuple[Node, ...]


def instructions(outputs: Sequence[Node], is_given: Callable[[Node], bool] = lambda _: False) -> list[Instruction]:
    """Return the instructions that compute the outputs, in which the nodes that are given count as inputs.

    A product that only one sum reads is fused into it here, so that all back ends round alike.
    """
    nodes = needed(outputs, is_given)
    reads = Counter([*outputs, *(operand for node in nodes if not is_given(node) for operand in node.operands)])
    found: dict[Node, Instruction] = {}
    for node in nodes:
        made = Instruction(node, "input", ()) if is_given(node) else Instruction(node, node.op, node.operands)
        for product, other in (made.operands[::-1], made.operands) if made.op == "add" else ():
            if reads[product] == 1 and found[product].op == "mul":
                made = Instruction(node, "fma", (*found.pop(product).operands, other))
                break
        found[node] = made
    return list(found.values())
