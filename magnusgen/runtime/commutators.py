"""The matrices of a tree: formed once, outside the kernels."""

from dataclasses import replace
from typing import Any

import numpy as np

from .scheme import Tree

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
    shape = np.broadcast_shapes(*(letter.shape for letter in letters))
    stack = np.zeros((len(tree.powers), *shape), np.result_type(*letters))
    for k, letter in enumerate(letters):
        stack[k] = letter
    for places, lefts, rights in tree.levels:
        alive = nonzero(stack[: places[0]])
        keep = alive[lefts] & alive[rights]
        a, b = stack[lefts[keep]], stack[rights[keep]]
        with np.errstate(all="ignore"):
            stack[places[keep]] = bracket(a, b) if tidy else a @ b - b @ a
    return stack


def bracket(a: Any, b: Any) -> Any:
    with np.errstate(all="ignore"):
        value, size = a @ b - b @ a, abs(a) @ abs(b) + abs(b) @ abs(a)
        if not isinstance(
            value, np.ndarray
        ):  # entry by entry, since what is left of the others would widen the pattern
            kept = value.matrix.multiply(abs(value.matrix) > size.matrix * NOISE).tocsr()
            kept.eliminate_zeros()
            return replace(value, matrix=kept)
        is_zero = ((abs(value) <= NOISE * size) & np.isfinite(size)).all(axis=(-2, -1), keepdims=True)
    return np.where(is_zero, 0, value)


def nonzero(stack: Any) -> np.ndarray:
    """Which members have an entry other than zero."""
    if isinstance(stack, list):
        return np.array([bool(member.matrix.data.any()) for member in stack])
    return stack.reshape(len(stack), -1).any(axis=1)
