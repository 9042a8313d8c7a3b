"""Keeping a state within the range of its dtype.

A normalised state stands for exp(log[0]) x. Any other is set to zero once it is denormal, where rounding could hold it
at a wrong value for ever.
"""

from typing import Any

from ....runtime.jit.lanes import (
    cast,
    each,
    everywhere,
    exponent,
    fma,
    inlined,
    larger,
    magnitude,
    part,
    power_of_two,
    sqrt,
    sync,
    total,
    where,
)
from ..matrices import summed_by_rows
from ..sizes import COLUMNS, DIM, DOUBLE, NORMALISED, REAL, SINGLE, STATE

ROUNDING = 1.1920929e-07 if SINGLE else 2.220446049250313e-16
TINY = 1.1754944e-38 if SINGLE else 2.2250738585072014e-308  # the least normal number
WIDEST_POWER = 126.0 if SINGLE else 1022.0  # of two, that is normal with either sign
LOG_TWO = 0.6931471805599453
USUAL = 1048576.0  # the factor by which a normalised state may stray from size 1
SETTLED_EVERY = 8  # steps; so few short series cannot carry a state far


@inlined
def smaller(a: Any, b: Any) -> Any:
    return where(a < b, a, b)


@inlined
def level_of(size: Any) -> Any:
    """The power of two that brings a size near 1."""
    return larger(smaller(exponent(size), WIDEST_POWER), -WIDEST_POWER)


@inlined
def least_kept(size: Any) -> Any:
    """Return the magnitude below which entries are flushed to zero, in a state of this size.

    If the whole state is denormal, that is all of them. Otherwise it is the denormal ones below its rounding error.
    """
    return where(size < TINY, TINY, smaller(size * ROUNDING, TINY))


@inlined
def natural_log(x: Any) -> Any:
    """Return log x for a normal x > 0. With x = m 2ᵉ, it is e log 2 + 2 artanh((m − 1) / (m + 1))."""
    e = exponent(x * 1.4142135623730951)
    m = x * power_of_two(0.0 - e)
    s = (m - 1.0) / (m + 1.0)
    series = cast(DOUBLE, 2.0 / 19.0)
    for k in range(8, -1, -1):
        series = fma(series, s * s, 2.0 / (2 * k + 1))
    return fma(e, LOG_TWO, s * series)


@inlined
def size_of(x: Any) -> Any:
    """The sum of a state's magnitudes."""
    size = cast(REAL, 0.0)
    for i in each(DIM):
        row = magnitude(x[i * COLUMNS])
        for j in range(1, COLUMNS):
            row = row + magnitude(x[i * COLUMNS + j])
        size = size + row
    return total(size)


@part
def settle(x: Any, log: Any) -> None:
    """Scale a normalised state by a power of two to a size near 1, and clear any state of denormals."""
    size = size_of(x)
    if NORMALISED:
        level = level_of(size)
        factor = power_of_two(0.0 - level)
        log[0] = fma(cast(DOUBLE, level), LOG_TWO, log[0])
        for e in each(STATE):
            scaled = x[e] * factor
            x[e] = where(magnitude(scaled) < TINY, 0.0, scaled)
    else:
        least = least_kept(size)
        for e in each(STATE):
            # A plain choice would become a masked store, which is very slow on some processors.
            x[e] = x[e] - where(magnitude(x[e]) < least, x[e], 0.0)
    sync()


@inlined
def keep_in_range(x: Any, log: Any) -> None:
    """Rescale or flush the state if its size has strayed, as it may after a large factor."""
    size = size_of(x)
    if not (everywhere(size > 1.0 / USUAL) and everywhere(size < USUAL) if NORMALISED else everywhere(size > TINY)):
        settle(x, log)


@inlined
def normalise(x: Any, log: Any) -> None:
    """Give a settled state the Frobenius norm 1."""
    square = summed_by_rows(x, COLUMNS)
    factor = 1.0 / sqrt(square)
    log[0] = fma(natural_log(cast(DOUBLE, square)), 0.5, log[0])
    for e in each(STATE):
        x[e] = x[e] * factor
    sync()
