"""The nested commutators of the coefficients, which are formed once, outside the kernels.

A tree's letters are the coefficients themselves, and its members are the letters followed by their commutators.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast
from weakref import WeakKeyDictionary

import numpy as np

from ..base.limits import check_memory
from ..equations.algebra import Members, Stack
from ..equations.model import CoefficientValues, Model
from .step import Tree, full_tree, plain_letters

if TYPE_CHECKING:
    from ..equations.blocks import Blocks

# An entry of a bracket that is this small beside the products that made it is rounding error.
BRACKET_ROUNDING = 32 * np.finfo(float).eps
# Changing coefficients are sampled at these shares of the span. They are no simple fractions, since a drive might
# vanish at those.
PROBE_SHARES = np.array([0.13, 0.47, 0.89])

# The commutators of constant coefficients that have been formed, for as long as those coefficients exist.
_formed: WeakKeyDictionary[CoefficientValues, Members] = WeakKeyDictionary()


def members(tree: Tree, letters: Sequence[Stack], tidy: bool = True) -> Members:
    """Return every member of the tree, given its letters. With `tidy`, one that is zero to rounding is exactly zero.

    Dense letters of shape (..., d, d) give one array with the members on its first axis, and `Blocks` give a list.
    """
    if not isinstance(letters[0], np.ndarray):
        found = list(letters)
        for left, right in tree.pairs:
            found.append(bracket(found[left], found[right]))
        return cast("list[Blocks]", found)
    arrays = cast(Sequence[np.ndarray], letters)
    shape = max((letter.shape for letter in arrays), key=lambda shape: (len(shape), shape))
    stack = np.empty((len(tree.powers), *shape), np.result_type(*arrays))
    for k, letter in enumerate(arrays):
        stack[k] = letter
    with np.errstate(all="ignore"):
        for places, halves in tree.levels:
            pair = stack[halves]
            products = pair @ pair[::-1]
            np.subtract(products[0], products[1], out=stack[places])
            if tidy:
                _drop_rounding(stack[places], pair)
    return stack


def bracket(a: Stack, b: Stack) -> Stack:
    """Return the commutator ab − ba, with what is only rounding error set to zero."""
    with np.errstate(all="ignore"):
        value = a @ b - b @ a
        if isinstance(value, np.ndarray):
            _drop_rounding(value, np.array([a, b]))
        else:
            _drop_sparse_rounding(*cast("tuple[Blocks, Blocks, Blocks]", (value, a, b)))
    return value


def _drop_sparse_rounding(value: "Blocks", a: "Blocks", b: "Blocks") -> None:
    """Remove each entry of `value` = [a, b] that is rounding error beside its row, lest it widen the pattern."""
    left, right, matrix = abs(a).repeated(value.count), abs(b).repeated(value.count), value.matrix
    ones = np.ones(matrix.shape[0])
    sizes = np.repeat(left @ (right @ ones) + right @ (left @ ones), np.diff(matrix.indptr))
    matrix.data[abs(matrix.data) - BRACKET_ROUNDING / 8 * sizes <= 0] = 0
    matrix.eliminate_zeros()


def _drop_rounding(brackets: np.ndarray, pair: np.ndarray) -> None:
    """Set to zero each dense bracket whose entries are all rounding error beside the products of its `pair`."""
    sizes = abs(pair) @ abs(pair[::-1])
    excess = abs(brackets) - BRACKET_ROUNDING * (sizes[0] + sizes[1])  # NaN after an overflow, which is then kept
    brackets[excess.max(axis=(-2, -1)) <= 0] = 0


def nonzero(stack: Members) -> np.ndarray:
    """Return, for each member, whether it has an entry other than zero."""
    if isinstance(stack, list):
        return np.array([not is_zero(member) for member in stack])
    return np.asarray(stack.reshape(len(stack), -1).any(axis=1))


def is_zero(stack: Stack) -> bool:
    return not (stack if isinstance(stack, np.ndarray) else cast("Blocks", stack).matrix.data).any()


def chosen(stack: Members, keep: np.ndarray) -> Members:
    """Return the members for which `keep` is true."""
    return [member for member, kept in zip(stack, keep) if kept] if isinstance(stack, list) else stack[keep]


def of_constants(model: Model, order: int) -> Members:
    """Return all members up to `order` for an equation with constant coefficients.

    They are formed once, and those of a lower order are the first of those of a higher one.
    """
    tree, letters = full_tree(plain_letters(model.n_noises), order), model.constant.letters
    known = _formed.get(model.constant, [])
    if len(known) < len(tree.powers):
        what = f"the {len(tree.powers):,} commutators of order {order}"
        check_memory(8 * len(tree.powers) * model.algebra.n_bytes(letters[0]), what, "give a lower order")
        known = _formed[model.constant] = members(tree, letters)
    return known[: len(tree.powers)]


def typical(model: Model, knots: np.ndarray, order: int) -> Members:
    """Return all members up to `order`, with coefficients that change frozen at a few times and typical values of W."""
    if model.is_constant:
        return of_constants(model, order)
    t, z = knots[0] + PROBE_SHARES * (knots[-1] - knots[0]), None
    if model.in_noise:
        z = np.sqrt(t - t[0] + 1e-3)[None, :, None] * np.cos(np.arange(3 * model.n_noises)).reshape(1, 3, -1)
    return members(full_tree(plain_letters(model.n_noises), order), model.at(t, z, range(1)).letters)
