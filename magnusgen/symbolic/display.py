"""Whole terms, as SymPy expressions or as lines of text.

A term arrives as the scalar factor of each bracket or, for a matrix of a given `size`, of each entry.
Text is assembled here because SymPy's printers take minutes over terms that take seconds to derive.
"""

import re
from collections.abc import Callable, Iterator

import sympy

from .lone_noise import marked_text, term_hook
from .notation import Text
from .ordered import ordered
from .process import Combination, Rational
from .symbols import has_lone_noise
from .writer import TextWriter, Writer

Term = dict[tuple, Combination]

_TEXT_WIDTH = 100
_LATEX_WIDTH = 54  # Glyphs that fit in the text width of LaTeX's article class.
_LATEX_COLUMNS = 10  # The most that amsmath's pmatrix takes.
_LATEX_ROWS = 16  # TeX holds an environment in memory, and breaks pages only between two.


class ImmutableDenseMatrix(sympy.ImmutableDenseMatrix):
    """An explicit term, which prints a lone noise as W. It has SymPy's name, by which SymPy hashes it."""

    _sympystr = _latex = _pretty = term_hook(sympy.ImmutableDenseMatrix, has_lone_noise)

    def __str__(self) -> str:
        return f"Matrix({marked_text(self.tolist(), has_lone_noise(self))})"


def as_sympy(term: Term, writer: Writer[sympy.Expr], size: int | None) -> sympy.Expr:
    def total(scalars: Combination) -> sympy.Expr:
        return sympy.Add(*(sympy.Rational(c.numerator, c.denominator) * writer.scalar(x) for x, c in scalars.items()))

    if size is not None:
        entries = {position: total(scalars) for position, scalars in term.items()}
        return ImmutableDenseMatrix(sympy.SparseMatrix(size, size, entries))
    parts = []
    for bracket, scalars in term.items():
        sign, matrix = writer.bracket(bracket).as_coeff_Mul()  # SymPy sorts a commutator's arguments.
        parts.append(sign * total(scalars) * matrix)
    return ordered(sympy.Add(*parts))


def as_text(n: int, term: Term, writer: TextWriter, size: int | None) -> list[str]:
    if size is None or not term:
        equations = [(f"Y{n}", _bracket_pieces(term, writer, "*(", ")"))]
    else:
        equations = [(f"Y{n}[{i + 1},{j + 1}]", [_sum_pieces(term[i, j], writer)]) for i, j in sorted(term)]
    return [
        (" " * len(name) + " " if row else f"{name} =") + " " * (3 if continued else 1) + line
        for name, groups in equations
        for row, (continued, line) in enumerate(_wrap(groups, len, _TEXT_WIDTH - len(name) - 5))
    ]


def as_latex(n: int, term: Term, writer: TextWriter, size: int | None) -> list[str]:
    """Rows for an `align` environment. A matrix too wide for the page is given entry by entry."""
    name = f"Y^{{({n})}}_t"
    if size is None or not term:
        equations = [(name, _bracket_pieces(term, writer, r" \Bigl(", r"\Bigr)"))]
    elif matrix := _pmatrix(term, writer, size):
        equations = [(name, [[matrix]])]
    else:
        equations = [(f"({name})_{{{i + 1},{j + 1}}}", [_sum_pieces(term[i, j], writer)]) for i, j in sorted(term)]
    return [
        (r"&\qquad " if continued else r"&\quad " if row else f"{left} &= ") + line
        for left, groups in equations
        for row, (continued, line) in enumerate(_wrap(groups, _glyphs, _LATEX_WIDTH))
    ]


def aligned(rows: list[str]) -> str:
    blocks = (" \\\\\n".join(rows[start : start + _LATEX_ROWS]) for start in range(0, len(rows), _LATEX_ROWS))
    return "\n".join(f"\\begin{{align*}}\n{block}\n\\end{{align*}}" for block in blocks)


def _signed(c: Rational, parts: list[str], notation: Text) -> str:
    parts = [part for part in parts if part]
    if abs(c) != 1 or not parts:
        parts.insert(0, notation.number(abs(c.numerator), c.denominator))
    return ("- " if c < 0 else "+ ") + notation.product(parts)


def _leading(piece: str) -> str:
    return piece[2:] if piece[0] == "+" else "-" + piece[2:]


def _sum_pieces(scalars: Combination, writer: TextWriter) -> list[str]:
    order = sorted(scalars, key=lambda x: (sum(map(len, x[1])), x[1], x[0]))
    first, *rest = (_signed(scalars[x], [writer.scalar(x)], writer.notation) for x in order)
    return [_leading(first), *rest]


def _bracket_pieces(term: Term, writer: TextWriter, opening: str, closing: str) -> list[list[str]]:
    """For each bracket, the pieces between which a line may break."""
    groups = []
    for bracket in sorted(term, key=lambda b: (-len(b), b)):
        matrix, scalars = writer.bracket(bracket), term[bracket]
        if len(scalars) == 1:
            groups.append([_signed(c, [writer.scalar(x), matrix], writer.notation) for x, c in scalars.items()])
        else:
            first, *middle, last = _sum_pieces(scalars, writer)
            groups.append([f"+ {matrix}{opening}{first}", *middle, last + closing])
    if not groups:
        return [["0"]]
    groups[0][0] = _leading(groups[0][0])
    return groups


def _wrap(groups: list[list[str]], measure: Callable[[str], int], width: int) -> Iterator[tuple[bool, str]]:
    """Yield lines, each with whether it starts inside a group. A group that does not fit whole starts a new line."""
    line: list[str] = []
    used, continued = 0, False
    for group in groups:
        sizes = [measure(piece) + 1 for piece in group]
        for index, (piece, size) in enumerate(zip(group, sizes)):
            if line and used + (size if index else sum(sizes)) > width:
                yield continued, " ".join(line)
                line, used, continued = [], 0, index > 0
            line.append(piece)
            used += size
    yield continued, " ".join(line)


_INVISIBLE = re.compile(r"\\(?:tfrac|frac|left|right|Bigl|Bigr|,)|[{}^_ ]")


def _glyphs(latex: str) -> int:
    return len(_INVISIBLE.sub("", latex).replace(r"\int", "S"))


def _pmatrix(term: Term, writer: TextWriter, size: int) -> str | None:
    if size > _LATEX_COLUMNS or max(map(len, term.values())) > _LATEX_WIDTH:
        return None
    cells = {position: " ".join(_sum_pieces(scalars, writer)) for position, scalars in term.items()}
    rows = [[cells.get((i, j), "0") for j in range(size)] for i in range(size)]
    if sum(max(map(_glyphs, column)) + 2 for column in zip(*rows)) > _LATEX_WIDTH:
        return None
    return r"\begin{pmatrix} " + r" \\ ".join(map(" & ".join, rows)) + r" \end{pmatrix}"
