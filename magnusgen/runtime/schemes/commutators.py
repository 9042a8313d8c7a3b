"""The matrices of a tree: formed once, outside the kernels."""

from typing import Any

import numpy as np

from ..base.limits import check_memory
from ..equations.algebra import Members
from ..equations.model import Model
from .step import Tree, full_tree, plain_letters

# An entry of a bracket that is this small beside the products that made it is rounding error.
NOISE = 32 * np.finfo(float).eps
PROBES = np.array([0.13, 0.47, 0.89])  # shares of the span; no simple fractions, at which a drive might vanish


def members(tree: Tree, letters: list[Any], tidy: bool = True) -> Members:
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


def nonzero(stack: Members) -> np.ndarray:
    """Which members have an entry other than zero."""
    if isinstance(stack, list):
        return np.array([not is_zero(member) for member in stack])
    return np.asarray(stack.reshape(len(stack), -1).any(axis=1))


def is_zero(stack: Any) -> bool:
    return not (stack if isinstance(stack, np.ndarray) else stack.matrix.data).any()


def chosen(stack: Members, keep: np.ndarray) -> Members:
    return [member for member, kept in zip(stack, keep) if kept] if isinstance(stack, list) else stack[keep]


def of_constants(model: Model, order: int) -> Members:
    """The full tree of a constant equation. A lower order's is the start of a higher one's."""
    tree, letters = full_tree(plain_letters(model.n_noises), order), model.constant.letters
    if len(model.known_members) < len(tree.powers):
        what = f"the {len(tree.powers):,} commutators of order {order}"
        check_memory(8 * len(tree.powers) * model.algebra.n_bytes(letters[0]), what, "give a lower order")
        model.known_members = members(tree, letters)
    return model.known_members[: len(tree.powers)]


def typical(model: Model, knots: np.ndarray, order: int) -> Members:
    """The same for any equation, with its coefficients frozen at a few times and at typical values of the noise."""
    if model.is_constant:
        return of_constants(model, order)
    t, z = knots[0] + PROBES * (knots[-1] - knots[0]), None
    if model.in_noise:
        z = np.sqrt(t - t[0] + 1e-3)[None, :, None] * np.cos(np.arange(3 * model.n_noises)).reshape(1, 3, -1)
    return members(full_tree(plain_letters(model.n_noises), order), model.at(t, z, range(1)).letters)
