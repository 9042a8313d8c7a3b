"""The series from time 0 in kernel IR: a program that extends running sums by one interval, and one that reads Y.

Both are exact for a noise that is straight on each interval.
"""

from itertools import product

from ..runtime.jit.program import Sums
from ..symbolic.lyndon import Word, lyndon_words
from ..symbolic.series import bracket_integrals
from .ir import Builder


def signature(n_noises: int, order: int) -> Sums:
    """Return the sums for constant coefficients, which are the iterated integrals of (t, W_1, ...).

    The inputs are the increments (Δt, ΔW_1, ...), and the outputs are the weights of the Lyndon brackets.
    """
    n_inputs = n_noises + 1
    words = [word for n in range(1, order + 1) for word in product(range(n_inputs), repeat=n)]
    builder = Builder(n_inputs)
    sums: dict[Word, int] = {(): 0} | {word: builder.reserve() for word in words}
    step: dict[Word, int] = {(): 0}
    for word in words:
        step[word] = builder.assign([(1 / len(word), 1 + word[-1], step[word[:-1]])])
    for word in reversed(words):  # Chen's rule; longest first, so that each row reads old values
        cuts = [(1.0, step[word[k:]], sums[word[:k]]) for k in range(len(word))]
        builder.assign([(1.0, sums[word], 0), *cuts], sums[word])
    extend = builder.finish([])
    weights = map(bracket_integrals, lyndon_words((1,) * n_inputs, order))
    read = builder.finish([(float(c), sums[u], 0) for u, c in weight.items()] for weight in weights)
    return Sums(n_inputs, len(words), extend, read)


def picard(order: int) -> Sums:
    """Return the sums for any coefficients, whose inputs are the parts of degree 1 and 2 of an interval's logarithm.

    The sums are the terms X¹ … Xⁿ of the Picard series, whose logarithm has the paper's Yᵏ as its part of degree k.
    """
    builder = Builder(2)
    sums = {n: builder.reserve() for n in range(1, order + 1)}
    powers = _powers(builder, {1: 1, 2: 2}, order, factorial=True)
    step = {n: builder.assign((1.0, power[n], 0) for power in powers if n in power) for n in sums}
    for n in reversed(sums):
        cuts = [(1.0, step[k], sums.get(n - k, 0)) for k in range(1, n + 1)]
        builder.assign([(1.0, sums[n], 0), *cuts], sums[n])
    extend = builder.finish([])
    powers = _powers(builder, sums, order, factorial=False)
    logarithm = [((-1) ** k / (k + 1), part, 0) for k, power in enumerate(powers) for part in power.values()]
    return Sums(2, order, extend, builder.finish([logarithm]))


def _powers(builder: Builder, x: dict[int, int], order: int, factorial: bool) -> list[dict[int, int]]:
    """Return the registers of x, x², ... by degree up to `order`. With `factorial`, xᵏ is divided by k!."""
    powers = [{n: register for n, register in x.items() if n <= order}]
    for k in range(2, order + 1):
        last, factor = powers[-1], 1 / k if factorial else 1.0
        terms = {n: [(factor, x[g], last[n - g]) for g in x if n - g in last] for n in range(k, order + 1)}
        powers.append({n: builder.assign(row) for n, row in terms.items() if row})
    return powers
