"""The matrices of a tree: formed once, outside the kernels."""

from typing import Any

import numpy as np

from .step import Tree

# An entry of a bracket that is this small beside the products that made it is rounding error.
NOISE = 32 * np.finfo(float).eps


def members(tree: Tree, letters: list[Any], tidy: bool = True) -> Any:
    """Every member, from the letters. With `tidy`, one that is zero to rounding is exactly zero.

    Dense letters (..., d, d) give one array with the members on its first axis, and `Blocks` give a list.
    """
    if not isinstance(letters[0], np.ndarray):
        found = list(letters)
        for left, right in tree.pairs:
            found.append(bracket(found[left], found[right]))
        return found
    shape = max((letter.shape for letter in letters), key=lambda shape: (len(shape), shape))
    stack = np.empty((len(tree.powers), *shape), np.result_type(*letters))
    for k, letter in enumerate(letters):
        stack[k] = letter
    with np.errstate(all="ignore"):
        for places, halves in tree.levels:
            pair = stack[halves]
            products = pair @ pair[::-1]
            np.subtract(products[0], products[1], out=stack[places])
            if tidy:
                _drop_rounding(stack[places], pair)
    return stack


def bracket(a: Any, b: Any) -> Any:
    with np.errstate(all="ignore"):
        value = a @ b - b @ a
        if isinstance(value, np.ndarray):
            _drop_rounding(value, np.array([a, b]))
            return value
        # Entry by entry, since the rounding error in some would widen the pattern. Each is held against its row.
        left, right, matrix = abs(a).repeated(value.count), abs(b).repeated(value.count), value.matrix
        ones = np.ones(matrix.shape[0])
        sizes = np.repeat(left @ (right @ ones) + right @ (left @ ones), np.diff(matrix.indptr))
        matrix.data[abs(matrix.data) - NOISE / 8 * sizes <= 0] = 0
    matrix.eliminate_zeros()
    return value


def _drop_rounding(brackets: np.ndarray, pair: np.ndarray) -> None:
    sizes = abs(pair) @ abs(pair[::-1])
    excess = abs(brackets) - NOISE * (sizes[0] + sizes[1])  # NaN after an overflow, which is then kept
    brackets[excess.max(axis=(-2, -1)) <= 0] = 0


def nonzero(stack: Any) -> np.ndarray:
    """Which members have an entry other than zero."""
    if isinstance(stack, list):
        return np.array([bool(member.matrix.data.any()) for member in stack])
    return stack.reshape(len(stack), -1).any(axis=1)
