"""A scheme's weights as polynomials that a person can read, for the files that stand alone.

`templates/weights.py.j2` and `templates/weights.h.j2` lay out what `written_weights` returns.
"""

import math
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple

from ..runtime.jit.program import DerivedStep, Term
from .weights import MOST_WRITTEN_TERMS, labels, n_terms

Language = Literal["python", "cpp"]

WIDTH = 108  # of a line of summands, which leaves room for an indent or a target
LARGEST_DENOMINATOR = 10**8  # of a factor's square, up to which the factor is written as a root and not in decimals


class WrittenSum(NamedTuple):
    """An assignment of a polynomial, whose summands fill some lines."""

    target: str
    label: str  # the bracket whose weight it is, or nothing for a sum that several weights share
    lines: list[str]


@dataclass(frozen=True)
class WrittenWeights:
    """The weights as `sums`, or as a `table` if they are too long for a compiler.

    A row (k, factor, i, j) of the table adds factor w[i] w[j] to w[k]. The array w then has `n_registers` entries:
    the weights, the number 1, the Gaussians, and the products that the weights share.
    """

    noises: list[str]  # the name of each noise's Gaussians
    n_gaussians: int
    labels: list[str]
    sums: list[WrittenSum]
    table: list[tuple[int, float, int, int]]
    n_registers: int


def written_weights(scheme: DerivedStep, language: Language) -> WrittenWeights:
    """Return the text of the weights of a scheme in which each bracket has its own."""
    program, names = scheme.weights, labels(scheme.tree)
    noises = ["z"] if scheme.channels == 1 else [f"z{j + 1}" for j in range(scheme.channels)]
    if n_terms(scheme) <= MOST_WRITTEN_TERMS:
        return WrittenWeights(noises, scheme.modes, names, _sums(scheme, noises, language), [], program.n_outputs)

    def place(register: int) -> int:
        return (register + program.n_outputs) % program.n_registers

    table = [(place(k), factor, place(i), place(j)) for k, terms in program.rows for factor, i, j in terms]
    return WrittenWeights(noises, scheme.modes, names, [], table, program.n_registers)


def _sums(scheme: DerivedStep, noises: list[str], language: Language) -> list[WrittenSum]:
    """Return an assignment for each row of the program, except that plain products are written where they are used."""
    gaussians = ([f"{noise}[{m}]"] for noise in noises for m in range(scheme.modes))
    factors: dict[int, list[str]] = dict(enumerate([[], *gaussians]))
    first_weight, names = scheme.weights.n_registers - scheme.weights.n_outputs, labels(scheme.tree)
    sums: list[WrittenSum] = []
    for target, terms in scheme.weights.rows:
        if target < first_weight and len(terms) == 1 and terms[0][0] == 1:
            factors[target] = factors[terms[0][1]] + factors[terms[0][2]]
            continue
        k = target - first_weight
        name, label = (f"w[{k}]", names[k]) if k >= 0 else (f"area{len(sums) + 1}", "")
        factors[target] = [name]
        sums.append(WrittenSum(name, label, _filled([_summand(term, factors, language) for term in terms])))
    return sums


def _summand(term: Term, factors: dict[int, list[str]], language: Language) -> str:
    """Return one term after its sign, such as "- sqrt(1 / 12) * z[1]"."""
    number, left, right = term
    product = factors[left] + factors[right]
    if language == "python":
        product = [name + f"**{power}" * (power > 1) for name, power in Counter(product).items()]
    if abs(number) != 1 or not product:
        product = [_number(abs(number), language), *product]
    return f"{'-' if number < 0 else '+'} {' * '.join(product)}"


def _number(value: float, language: Language) -> str:
    """Return a positive factor as the fraction or the root of a fraction that it is, or in decimals if that is long."""
    point = ".0" if language == "cpp" else ""
    ratio, square = (Fraction(x).limit_denominator(LARGEST_DENOMINATOR) for x in (value, value**2))
    if value == int(value):
        text = str(int(value))
    elif _is_short(ratio, value):
        text = f"{ratio.numerator}{point} / {ratio.denominator}"
    elif _is_short(square, value**2):
        text = f"sqrt({square.numerator}{point} / {square.denominator})"
    else:
        text = repr(value)
    return f"Real({text})" if language == "cpp" else text


def _is_short(fraction: Fraction, value: float) -> bool:
    """Return whether `fraction` is `value` to rounding, with too few digits for that to be chance."""
    return fraction.numerator * fraction.denominator < 10**12 and math.isclose(fraction, value, rel_tol=1e-15)


def _filled(summands: list[str]) -> list[str]:
    first, *others = summands or ["+ 0"]
    lines = [first.removeprefix("+ ").replace("- ", "-", 1)]
    for summand in others:
        if len(lines[-1]) + len(summand) < WIDTH:
            lines[-1] += f" {summand}"
        else:
            lines.append(summand)
    return lines
