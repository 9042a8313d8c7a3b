"""A real SymPy formula as a `Graph`, and a graph as lines of the kernel dialect, which serve Numba and CUDA alike.

Only numbers, the caller's names and listed functions are printed, so none of a user's text reaches a kernel.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import sympy

from .graph import Graph, Node, Scalar, instructions, needed

# SymPy's functions that C has under the same name.
LIBM = (
    "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "atan2", "asinh", "acosh",
    "atanh", "erf", "erfc",
)  # fmt: skip
_RECIPROCALS = {"cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh"}
_FORMS = {
    "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "fma": "fma({}, {}, {})",
    "below": "where({} < {}, {}, {})", "sqrt": "sqrt({})", "abs": "magnitude({})", "ceil": "ceil({})",
}  # fmt: skip
_NOT_FINITE = {"inf": "cast({0}, 1.0) / 0.0", "-inf": "cast({0}, -1.0) / 0.0", "nan": "cast({0}, 0.0) / 0.0"}


class NoKernelForm(ValueError):
    """A formula holds something that kernels cannot evaluate."""

    def __init__(self, part: object) -> None:
        super().__init__(
            f"a formula holds {part}, which kernels cannot evaluate; they take real numbers, powers, Abs, sign, Min, "
            f"Max, Heaviside, Piecewise, floor, ceiling, Mod, {', '.join(LIBM)}"
        )


def source(formulas: Mapping[str, sympy.Expr], names: Mapping[sympy.Symbol, str], kind: str = "DOUBLE") -> list[str]:
    """Return lines of the kernel dialect that assign each formula to its key, after all of `names` have been read.

    `names` gives each symbol's expression in the kernel, a scalar or a vector, and `kind` the type of the arithmetic.
    The lines use variables named v0, v1, …, and `cast`, `fma`, `where`, `sqrt`, `magnitude`, `ceil` and `libm`.

    Example:
        >>> u = sympy.Symbol("u")
        >>> source({"out[e]": u**2 + 1}, {u: "x[e]"})
        ['v0 = cast(DOUBLE, x[e])', 'v1 = fma(v0, v0, cast(DOUBLE, 1.0))', 'out[e] = v1']
    """
    graph = Graph()
    value = Evaluation(graph, {symbol: graph.input(text) for symbol, text in names.items()})
    return printed({target: value(formula) for target, formula in formulas.items()}, kind)


def printed(assignments: Mapping[str, Node], kind: str = "DOUBLE", stored: Mapping[Node, int] = {}) -> list[str]:
    """Return the lines that compute these nodes and assign each to its key.

    Register k is read as `z[k]`, for an input with that place and for a node that is `stored` there.
    """
    names: dict[Node, str] = {}
    lines: list[str] = []
    for node, op, operands in instructions(list(assignments.values()), stored.__contains__):
        texts = [names[operand] for operand in operands]
        if op == "constant" and repr(node.value) not in _NOT_FINITE:
            names[node] = f"cast({kind}, {node.value!r})"
            continue
        if op == "constant":
            text = _NOT_FINITE[repr(node.value)].format(kind)
        elif op == "input":
            place = stored.get(node, node.value)
            text = f"z[{place}]" if isinstance(place, int) else f"cast({kind}, {place})"
        elif op in _FORMS:
            text = _FORMS[op].format(*texts)
        else:
            text = f'cast({kind}, libm("{op}", ({"".join(f"cast(DOUBLE, {text}), " for text in texts)})))'
        names[node] = f"v{len(lines)}"
        lines.append(f"{names[node]} = {text}")
    return lines + [f"{target} = {names[node]}" for target, node in assignments.items()]


class Evaluation:
    """Turns formulas into nodes, given the nodes of their symbols."""

    def __init__(self, graph: Graph, values: Mapping[sympy.Basic, Node]) -> None:
        self.graph, self.known = graph, dict(values)

    def __call__(self, formula: sympy.Basic) -> Node:
        if (node := self.known.get(formula)) is None:
            node = self.known[formula] = self.graph.node(self._new(formula))
        return node

    def _new(self, formula: sympy.Basic) -> Scalar:
        if isinstance(formula, sympy.Expr) and formula.is_number:
            if not (formula.is_extended_real or formula is sympy.nan):
                raise NoKernelForm(formula)
            return float(formula)
        if formula.is_Add:
            return self.graph.sum(map(self, formula.args))
        if formula.is_Mul:
            return math.prod(map(self, formula.args))
        if formula.is_Pow:
            return self.power(self(formula.base), formula.exp)
        if isinstance(formula, sympy.Piecewise):
            last: Scalar = math.nan
            for value, condition in reversed(formula.args):
                last = self._chosen(condition, self(value), last)
            return last
        name = type(formula).__name__
        if type(formula) is not getattr(sympy, name, None) or not isinstance(formula, sympy.core.function.Application):
            raise NoKernelForm(formula)
        return self._function(formula, name, *map(self, formula.args))

    def power(self, base: Node, exponent: sympy.Expr) -> Node:
        if exponent.is_number and (twice := 2 * float(exponent)).is_integer():
            return base.apply("sqrt") ** int(twice) if twice % 2 else base ** int(twice // 2)
        return base.apply("pow", self(exponent))

    def _function(self, formula: sympy.Basic, name: str, x: Node, *others: Node) -> Node:
        match name:
            case _ if name in LIBM:
                return x.apply(name, *others)
            case _ if name in _RECIPROCALS:
                return 1 / x.apply(_RECIPROCALS[name])
            case "Abs":
                return abs(x)
            case "Max" | "Min":
                return reduce(Node.at_least if name == "Max" else Node.at_most, others, x)
            case "sign":
                return x.below(0, -1, (-x).below(0, 1, 0))
            case "Heaviside":
                return x.below(0, 0, (-x).below(0, 1, others[0]))
            case "ceiling":
                return x.apply("ceil")
            case "floor":
                return -(-x).apply("ceil")
            case "Mod":
                return x + others[0] * (-x / others[0]).apply("ceil")
        raise NoKernelForm(formula)

    def _chosen(self, condition: sympy.Basic, if_so: Scalar, if_not: Scalar) -> Scalar:
        match condition:
            case sympy.true | sympy.false:
                return if_so if condition else if_not
            case sympy.And():
                return reduce(lambda inner, part: self._chosen(part, inner, if_not), condition.args, if_so)
            case sympy.Or():
                return reduce(lambda inner, part: self._chosen(part, if_so, inner), condition.args, if_not)
            case sympy.Not() | sympy.Ne() | sympy.GreaterThan() | sympy.LessThan():
                return self._chosen(sympy.Not(condition), if_not, if_so)
            case sympy.StrictLessThan() | sympy.StrictGreaterThan():
                return self(condition.lts).below(self(condition.gts), if_so, if_not)
            case sympy.Eq():
                return (-abs(self(condition.lhs) - self(condition.rhs))).below(0, if_not, if_so)
            case sympy.ITE():
                return self._chosen(condition.to_nnf(), if_so, if_not)
        raise NoKernelForm(condition)


def horner(graph: Graph, terms: Sequence[tuple[Node, Counter[Node]]]) -> Node:
    """Return Σ coefficient × Π factor^count, in which the commonest factor is taken out again and again."""
    total = graph.node(0.0)
    while (counts := Counter(factor for _, factors in terms for factor in factors)) and max(counts.values()) > 1:
        common = counts.most_common(1)[0][0]
        inner = [(c, factors - Counter([common])) for c, factors in terms if common in factors]
        total, terms = total + common * horner(graph, inner), [term for term in terms if common not in term[1]]
    return total + graph.sum(c * math.prod(factor**n for factor, n in factors.items()) for c, factors in terms)


def derivatives(outputs: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """Return the derivative of each output, by the chain rule from those of the inputs in `seeds`.

    Where an operand does not move, neither does the result, even if the slope there is infinite, as that of √0 is.
    """
    found = dict(seeds)
    for node in needed(outputs, seeds.__contains__):
        if node not in found:
            slopes = [found[operand] for operand in node.operands]
            is_fixed = all(slope.equals(0) for slope in slopes) or node.op == "ceil"
            found[node] = node.graph.node(0.0) if is_fixed else _derivative(node, slopes)
    return [found[node] for node in outputs]


def _derivative(node: Node, slopes: list[Node]) -> Node:
    a, da, b, db = node.operands[0], slopes[0], node.operands[-1], slopes[-1]
    rules: dict[str, Callable[[], Node]] = {
        "add": lambda: da + db,
        "sub": lambda: da - db,
        "mul": lambda: da * b + a * db,
        "div": lambda: (da - node * db) / b,
        "abs": lambda: a.below(0, -da, da),
        "below": lambda: a.below(node.operands[1], *slopes[2:]),
        "sqrt": lambda: (-node).below(0, 0.5 * da / node, 0),
        "pow": lambda: (-abs(a)).below(0, node * (b * da / a + db * a.apply("log")), 0),
    }
    if node.op in rules:
        return rules[node.op]()
    symbols = sympy.symbols(f"a:{len(slopes)}", real=True)
    value, formula = Evaluation(node.graph, dict(zip(symbols, node.operands))), getattr(sympy, node.op)(*symbols)
    return node.graph.dot((value(formula.diff(symbol)) for symbol in symbols), slopes)
