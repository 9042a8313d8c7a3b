"""How many paths meet a target for the standard error, found in rounds that each plan the next."""

import math
from collections.abc import Iterator

from ..base.limits import MAX_PATHS
from ..jit.launch import GRAIN
from . import diagnostics
from .sample import Sample
from .sampling import Sampling

FIRST_NANOSECONDS = 1e8  # the time that the first round aims at
FEWEST_FIRST, MOST_FIRST = 2**7, 2**12  # the limits on its paths
MOST_GROWTH = 16  # from one round to the next, since a small sample may be far off
EXPLORING_GROWTH = 4  # the same where the sample cannot tell how many are needed
SPARE = 1.1  # times the paths that seem to be needed, so that one more round mostly suffices
# The most paths, and the most time, that are spent on exploring a rare event or a heavy tail.
MOST_EXPLORING, EXPLORING_NANOSECONDS = 2**22, 3e10
LONGEST_UNASKED = 1e14  # nanoseconds on one core, about a day; a longer run needs `n_paths`


def sizes(sample: Sample, sampling: Sampling) -> Iterator[int]:
    """Yield the number of paths after each round. The caller grows `sample` to it before asking for the next."""
    assert sampling.target is not None
    most, cost = sampling.n_paths or MAX_PATHS, sample.runner.cost
    yield min(_power_of_two(min(max(FIRST_NANOSECONDS / cost, FEWEST_FIRST), MOST_FIRST)), most)
    while sample.n_paths < most and (wanted := _wanted(sample, sampling.target)):
        if sampling.n_paths is None and (wanted > MAX_PATHS or wanted * cost > LONGEST_UNASKED):
            remedy = "sampling='sobol', " * (sampling.kind == "random")
            raise ValueError(
                f"stderr={sampling.target:g} needs about {wanted:.0e} paths, which would take days; "
                f"give {remedy}a larger stderr, or n_paths as the most to use"
            )
        wanted = min(wanted, MOST_GROWTH * sample.n_paths)
        if sample.n_groups > 1:  # Sobol points are balanced only in powers of two
            wanted = max(_power_of_two(wanted), 2 * sample.n_paths)
        yield min(math.ceil(wanted / GRAIN) * GRAIN, most)


def _wanted(sample: Sample, target: float) -> float:
    """Return how many paths seem to be needed, or 0 if no more should be run."""
    n, excess = sample.n_paths, float(sample.stderr().max()) / target
    if not math.isfinite(excess):
        return 0
    may_explore = n < MOST_EXPLORING and n * sample.runner.cost < EXPLORING_NANOSECONDS
    if len(diagnostics.heavy(sample)):
        return EXPLORING_GROWTH * n if may_explore and excess > 1 else 0
    if excess > 1:  # the error of Sobol points falls about as 1/n, at best
        return n * min(excess, MAX_PATHS) ** (2 if sample.n_groups == 1 else 1) * SPARE
    return EXPLORING_GROWTH * n if may_explore and diagnostics.may_hide(sample, target) else 0


def _power_of_two(n: float) -> int:
    """Return the largest power of two that is at most n."""
    return 1 << int(math.log2(n))
