"""Formulas as nested lists [head, *arguments], the form in which a saved solution holds them."""

from functools import cache

import sympy

from ..runtime.base import checks
from ..symbolic.symbols import noise, noise_index, t

# All that a stored formula may hold, by SymPy's names, besides numbers, t, noises, axes and parameters.
_CONSTANTS = {"Pi": "pi", "Exp1": "E", "ImaginaryUnit": "I", "BooleanTrue": "true", "BooleanFalse": "false"}
_FUNCTIONS = (
    "Add", "Mul", "Pow", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh",
    "asinh", "acosh", "atanh", "erf", "erfc", "Abs", "sign", "floor", "ceiling", "Min", "Max", "Heaviside", "re", "im",
    "conjugate", "Piecewise", "And", "Or", "Not", "LessThan", "StrictLessThan", "GreaterThan", "StrictGreaterThan",
)  # fmt: skip
_FACTS = ("real", "integer", "positive", "nonnegative", "negative", "nonpositive")  # that a symbol may assume


def as_tree(x: sympy.Basic, axes: list[sympy.Symbol]) -> list[object] | None:
    """None if `x` holds anything that is not listed."""
    head = type(x).__name__
    if x.is_Rational:
        return ["rational", int(x.p), int(x.q)]
    if x.is_Float:
        return ["float", float(x)]
    if x == t:
        return ["t"]
    if x in axes:
        return ["axis", axes.index(x)]
    if isinstance(x, sympy.Symbol):
        return ["parameter", x.name, [fact for fact in _FACTS if x.assumptions0.get(fact)]]
    if j := noise_index(x):
        return ["noise", j]
    if head in _CONSTANTS:
        return [_CONSTANTS[head]]
    # A user's own class may share a name with one of SymPy's.
    if head == "ExprCondPair" or (head in _FUNCTIONS and type(x) is getattr(sympy, head)):
        branches = [as_tree(argument, axes) for argument in x.args]
        return None if None in branches else [head, *branches]
    return None


@cache
def _axis(k: int) -> sympy.Symbol:
    """It equals no parameter, whatever that is called."""
    return sympy.Dummy(f"x{k + 1}", real=True)


def from_tree(tree: object) -> sympy.Basic:
    """No text reaches SymPy, which would run it: a head only picks from the fixed lists, and a name is a label."""
    match tree:
        case ["rational", int(p), int(q)]:
            return sympy.Rational(p, q)
        case ["float", float(value)]:
            return sympy.Float(value)
        case ["t"]:
            return t
        case ["axis", int(k)]:
            return _axis(k)
        case ["parameter", str(name), list(facts)]:
            return sympy.Symbol(name, **{fact: True for fact in _FACTS if fact in facts})
        case ["noise", int(j)]:
            return noise(j)(t)
        case [str(name)] if name in _CONSTANTS.values():
            return getattr(sympy, name)
        case ["ExprCondPair", value, condition]:
            return from_tree(value), from_tree(condition)
        case [str(name), *arguments] if name in _FUNCTIONS:
            return getattr(sympy, name)(*map(from_tree, arguments), evaluate=False)
    raise ValueError(f"{checks.show(tree)} is no formula")
