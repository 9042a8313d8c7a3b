"""The chain rule from the members of a tree of commutators back to its letters."""

import numpy as np

from ..jit.program import Tree


def pull_brackets(tree: Tree, members: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """Return the derivatives in the entries of the letters, from those in all members, which are overwritten.

    Both arrays have the shape (member, ..., d, d). If G is the derivative in [a, b], then a gains [G, bᵀ] and b gains
    [aᵀ, G].
    """
    n_letters = len(tree.letters)
    for k, (left, right) in reversed(list(enumerate(tree.pairs, n_letters))):
        g, a, b = derivatives[k], members[left].mT, members[right].mT
        derivatives[left] += g @ b - b @ g
        derivatives[right] += a @ g - g @ a
    return derivatives[:n_letters]
