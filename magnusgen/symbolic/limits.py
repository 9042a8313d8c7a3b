"""How large an expansion may be. Past these sizes a derivation fills the memory of a laptop."""

from functools import cache
from math import comb

MAX_ORDER = 12
MAX_NOISES = 64
MAX_DIM = 256
MAX_SIZE = 5_000_000
MAX_MONOMIALS = 10_000  # in one entry of an explicit matrix
MAX_EMITTED_EFFORT = 50_000  # for the explicit terms in emitted files: some seconds, in the units of `effort.py`


def bidegrees(n: int, weighting: str) -> list[tuple[int, int]]:
    """The (r, k) that make up Yⁿ."""
    weight = 2 if weighting == "brownian" else 1
    return [(n - weight * k, k) for k in range(n // weight + 1)]


def highest_order(n_noises: int, weighting: str, kind: str) -> int:
    """Return the highest order within the limits, for the `kind` "constant", "general" or "explicit"."""
    orders = range(1, MAX_ORDER + 1)
    return max(n for n in orders if sum(_size(n_noises, r, k, kind) for r, k in bidegrees(n, weighting)) <= MAX_SIZE)


def highest_class_order(n_summands: int, weighting: str) -> int:
    """Return the highest order for coefficients with so many products of matrix symbols in all."""
    return highest_order(max(n_summands - 1, 1), weighting, "general")


def _size(n_noises: int, r: int, k: int, kind: str) -> int:
    """A measure of the work in Y^(r,k)."""
    if kind == "constant":  # Each matrix word pairs with each integral that has the same letters.
        return comb(r + k, k) ** 2 * _pairs(n_noises, r)
    words = comb(r + k, k) * n_noises**r
    # The ways to nest integrals and brackets over a word grow about fourfold with each letter.
    return words * 4 ** (r + k - 1) if kind == "general" else words


@cache
def _pairs(n_noises: int, r: int) -> int:
    """How many pairs of words in r noises are rearrangements of each other."""
    if n_noises == 0:
        return int(r == 0)
    return sum(comb(r, m) ** 2 * _pairs(n_noises - 1, r - m) for m in range(r + 1))
