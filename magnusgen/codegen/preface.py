"""The text that an emitted file starts with: how to call it, the terms of the expansion, and the step."""

import re
import textwrap
from itertools import accumulate

from .rendering import render
from .solver import Solver
from .weights import labels

WIDTH = 116  # leaves room for a comment's mark
MOST_TERM_LINES = 40  # as many as order 4 with one noise, or order 3 with two, would fill on a screen
MOST_SUMMANDS = 16  # of Y on a step; all of them are labelled where their weights are


def preface(solver: Solver, language: str) -> str:
    """Return the opening text of the file with the suffix `language`. Prose is wrapped, and indented lines are kept."""
    terms = [text.splitlines() for text in solver.text]
    shown = [term for term, n_lines in zip(terms, accumulate(map(len, terms))) if n_lines <= MOST_TERM_LINES]
    text = render(
        "preface.txt.j2",
        solver=solver,
        problem=solver.problem,
        language=language,
        terms=[line for term in shown for line in term],
        n_shown=len(shown),
        modes=min(solver.scheme.modes, solver.default_modes),
        step=_step(solver),
        varies=any(k for _, k in solver.scheme.tree.letters),
    )
    lines = (
        line if line.startswith(" ") else _filled(line)
        for line in re.sub(r"\n{3,}", "\n\n", text).rstrip().splitlines()
    )
    return "\n".join(lines).replace("~", " ")


def _step(solver: Solver) -> list[str]:
    """Return the lines of the formula for Y on a step of length h. Each drift in a bracket brings h, and a noise √h."""
    tree = solver.scheme.tree
    halves = [1 if j else 2 for j, _ in tree.letters]
    for left, right in tree.pairs:
        halves.append(halves[left] + halves[right])
    summands = [
        f"w[{k}] h{f'^{n / 2:g}' * (n != 2)} {label}".replace(" ", "~")
        for k, (n, label) in enumerate(zip(halves, labels(tree)))
    ]
    if len(summands) > MOST_SUMMANDS:
        summands[MOST_SUMMANDS - 1 : -1] = ["..."]
    return textwrap.wrap("Y = " + " +~".join(summands), WIDTH - 4, subsequent_indent="    ")


def _filled(paragraph: str) -> str:
    """Wrap a paragraph. A tilde in it stands for a space at which no line may break."""
    return textwrap.fill(paragraph, WIDTH, break_long_words=False, break_on_hyphens=False)
