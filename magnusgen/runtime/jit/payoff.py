"""Deciding whether a job is large enough to be worth compiling its kernel, or is better left to NumPy.

The work is estimated from constants and never timed, so the same script and cache give the same choices. Only
the call at which a loop of small ones gets its kernel depends on the clock, since that is compiled in the background.
"""

import os
from collections.abc import Callable

from ..base import checks
from . import background, compiler

SWITCH = "MAGNUSGEN_COMPILE"
PRICE = 2.5e9  # nanoseconds in NumPy that justify a kernel: half of what compiling takes, since the kernel is kept
REPEATS = 6  # times that the work of earlier calls counts, since a call that has come again will come more often
LARGE = PRICE / REPEATS  # a job that would have its kernel compiled if it came again
QUICK = LARGE / 4  # a call that takes less goes on in NumPy while its kernel is compiled in the background

_spent: dict[str, float] = {}  # nanoseconds, for want of each kernel
_spent_before: dict[str, float] = {}  # the part of them in earlier calls


def begin_call() -> None:
    """Mark the start of a public call, after which the work done so far counts as that of earlier calls."""
    _spent_before.update(_spent.copy())


def repays(
    fetch: Callable[[], object],
    nanoseconds: Callable[[], float],
    *companions: Callable[[], object],
    keeps_bits: bool = False,
) -> bool:
    """Return whether to use the kernel that `fetch` would compile, for a job that takes `nanoseconds()` in NumPy.

    `companions` fetch small kernels that are compiled with it, so that one call does all the waiting.
    The setting "large" is for results that must not depend on the cache, which is no concern where NumPy `keeps_bits`.
    """
    setting = checks.choice(SWITCH, os.environ.get(SWITCH) or "auto", ("auto", "always", "large", "never"))
    if setting == "large" and not keeps_bits:
        return nanoseconds() > LARGE
    if setting in ("always", "never"):
        return setting == "always"
    if (lack := compiler.missing(fetch)) is None:
        return True
    name = lack.stem
    _spent[name] = _spent.get(name, 0) + nanoseconds()
    if _spent[name] + (REPEATS - 1) * _spent_before.get(name, 0) <= PRICE:
        return False
    is_quick = _spent[name] - _spent_before.get(name, 0) < QUICK
    if is_quick and background.is_compiling([*filter(None, map(compiler.missing, companions)), lack]):
        return False
    background.wait_for(name)
    for kernel in (fetch, *companions):
        kernel()
    return True
