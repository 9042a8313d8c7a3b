"""Tables that print as Markdown, in a terminal and in a notebook."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str | float]]
    digits: int = 3

    def __str__(self) -> str:
        cells = [self.header, *([self._text(cell) for cell in row] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells)]
        cells.insert(1, ["-" * width for width in widths])
        lines = ("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)
        return "\n".join([f"**{self.title}**", "", *lines])

    def _repr_markdown_(self) -> str:
        return str(self)

    def __repr__(self) -> str:
        return f"Table({self.title!r})"

    def _text(self, cell: str | float) -> str:
        return cell if isinstance(cell, str) else f"{float(f'{cell:.{self.digits}g}'):g}"


def standard_error(samples: np.ndarray) -> np.ndarray:
    return samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


def mean_row(label: str, samples: np.ndarray) -> list[str | float]:
    """The mean of each column, and then the largest of their standard errors, as a share of its mean."""
    mean = samples.mean(axis=0)
    return [label, *mean, f"{(standard_error(samples) / mean).max():.1%}"]
