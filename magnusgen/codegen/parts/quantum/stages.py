"""The stages of a step of a measured system, which `quantum/stages.py` states.

Each matrix comes with a norm. If that is negative, the matrix is applied as it is, and else it is a logarithm.
"""

from typing import Any

from ....runtime.jit.lanes import (
    add_square,
    anywhere,
    cast,
    ceil,
    exponent,
    fma,
    inlined,
    largest,
    magnitude,
    part,
    power_of_two,
    sqrt,
    where,
)
from ..dense.ranges import ROUNDING
from ..sizes import REAL
from .compressed import (
    BLOCKS,
    SIDES,
    expectation,
    normalize_state,
    probability,
    scale_state,
    shared_product,
    turn,
    width_of,
)

MOST_SKEW = 0.25  # as in `quantum.stages`
LONGEST_PIECE = 2.5  # the norm up to which a Taylor series loses under two digits by cancelling
LONGEST_SERIES = 200  # far more than any series here needs, so that none can run for ever


@inlined
def increment(x: Any, xi: Any, h: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """ΔY from the Gaussian xi. `quantum.stages.Channel.increments` is its twin."""
    signal = expectation(x, starts, columns, values, dim)
    mean = expectation(x, starts + dim, columns, values, dim)
    square = expectation(x, starts + 2 * dim, columns, values, dim)
    cube = expectation(x, starts + 3 * dim, columns, values, dim)
    excess = (square - signal * signal) * h
    widening = magnitude(excess) + 1.0
    variance = where(excess < 0.0, h / widening, widening * h)
    most = sqrt(variance) * MOST_SKEW
    skew = (cube - signal * (square * 3.0 - signal * signal * 2.0)) * (h * h * h / 6.0) / variance
    skew = where(magnitude(skew) < most, skew, where(skew < 0.0, 0.0 - most, most))
    return fma(sqrt(variance - skew * skew * 2.0), xi, fma(skew, xi * xi - 1.0, mean * h))


@inlined
def add_term(x: Any, term: Any, factor: Any, size: int) -> Any:
    """Scale a term of a Taylor series and add it to x. Returns whether it was above rounding in some lane."""
    last = cast(REAL, 0.0)
    total = last
    for e in range(size):
        term[e] = term[e] * factor
        x[e] = x[e] + term[e]
        last = last + add_square(term[e], cast(REAL, 0.0))
        total = total + add_square(x[e], cast(REAL, 0.0))
    return anywhere(last > total * (ROUNDING * ROUNDING))


@part
def kick(x: Any, room: Any, y: Any, norm: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """x ← 2⁻ᵏ exp(y c) x for a c of at most this norm, by Taylor series that end as x allows. Returns k."""
    size = dim * width_of(dim)
    pieces = 1 + int(largest(ceil(where(magnitude(y) < 1e9, magnitude(y), 0.0) * (norm / LONGEST_PIECE))) - 0.5)
    twos = cast(REAL, 0.0)
    for _ in range(pieces):
        term = x
        for k in range(1, LONGEST_SERIES):
            following = room + k % 2 * size
            shared_product(following, term, starts, columns, values, dim)
            term = following
            if not add_term(x, term, y * (1.0 / (k * pieces)), size):
                break
        if pieces > 1:
            total = cast(REAL, 0.0)
            for e in range(size):
                total = add_square(x[e], total)
            halvings = ceil(exponent(total) * 0.5)
            scale_state(x, power_of_two(0.0 - halvings), dim)
            twos = twos + halvings
    return twos


@inlined
def move(out: Any, x: Any, room: Any, norm: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """out = 2⁻ᵏ A x, where the matrix is A or its logarithm. Returns k."""
    if norm < 0.0:
        shared_product(out, x, starts, columns, values, dim)
        return cast(REAL, 0.0)
    for e in range(dim * width_of(dim)):
        out[e] = x[e]
    return kick(out, room, cast(REAL, 1.0), norm, starts, columns, values, dim)


@part
def evolve(x: Any, room: Any, norm: float, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """x ← A x, or A x A†. Returns the power of two taken out of its probability."""
    twos = cast(REAL, 0.0)
    for _ in range(SIDES):
        twos = twos + move(room, x, room + dim * width_of(dim), norm, starts, columns, values, dim)
        turn(x, room, dim)
    return twos * (2.0 / SIDES)


@inlined
def condition(x: Any, room: Any, y: Any, norms: Any, starts: Any, columns: Any, values: Any, dim: int) -> Any:
    """x ← K x, or K x K†, with K = E exp(y c) E. Returns the power of two taken out of its probability."""
    twos = cast(REAL, 0.0)
    spare = room + dim * width_of(dim)
    for _ in range(SIDES):
        twos = twos + move(room, x, spare, norms[0], starts, columns, values, dim)
        twos = twos + kick(room, spare, y, norms[1], starts + dim, columns, values, dim)
        twos = twos + move(spare, room, spare + dim * width_of(dim), norms[0], starts, columns, values, dim)
        turn(x, spare, dim)
    return twos * (2.0 / SIDES)


@part
def add_jumps(out: Any, x: Any, room: Any, count: int, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """out += Σ l x l†, over `count` matrices l."""
    size = dim * width_of(dim)
    for m in range(count):
        shared_product(room, x, starts + m * dim, columns, values, dim)
        turn(room + size, room, dim)
        shared_product(room, room + size, starts + m * dim, columns, values, dim)
        for e in range(size):
            out[e] = out[e] + room[e]


@part
def lose(x: Any, room: Any, n_losses: int, norm: float, starts: Any, columns: Any, values: Any, dim: int) -> None:
    """x ← E exp(J)(E x E†) E†, where J x = Σ l x l†. Every term is positive. The l follow E.

    The trace, which only the step's error changes, is restored. So is its derivative.
    """
    size = dim * width_of(dim)
    term = room + 2 * size
    following = room + 3 * size
    slope = probability(x + size // 2, dim) if BLOCKS > 1 else cast(REAL, 0.0)
    evolve(x, room, norm, starts, columns, values, dim)
    for e in range(size):
        term[e] = x[e]
    for k in range(1, LONGEST_SERIES):
        for e in range(size):
            following[e] = 0.0
        add_jumps(following, term, room, n_losses, starts + dim, columns, values, dim)
        for e in range(size):
            term[e] = following[e] * (1.0 / k)
            x[e] = x[e] + term[e]
        if not anywhere(probability(term, dim) > probability(x, dim) * ROUNDING):
            break
    evolve(x, room, norm, starts, columns, values, dim)
    normalize_state(x, dim)
    if BLOCKS > 1:
        excess = probability(x + size // 2, dim) - slope
        for e in range(size // 2):
            x[size // 2 + e] = x[size // 2 + e] - x[e] * excess
