"""One step of a measured system, as mathematics.

The unnormalised ket obeys dψ = (−iH − ½ Σ c†c) ψ dt + Σ c ψ dY. A step splits the generator of the normalised process:

    half of the evolution under H; a stage for each channel; one for all that is lost; the other half.

A channel's stage is K = E exp(c ΔY) E, where ΔY has the mean, variance and skewness that the state at its start
gives it. Odd steps take the stages in reverse. So two steps are a symmetric splitting, which has weak order 2 with no
Lévy area and no covariance between channels. Each stage is completely positive.

The order needs no skewness. But without it a strong measurement's bias is ten times larger, and on all but very short
steps it falls more slowly than the order says, which misleads the search for `tol`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.base.limits import MAX_PATHS
from ..runtime.jit.launch import GRAIN
from ..runtime.jit.program import Program
from ..runtime.noise.sources import Drawn
from ..runtime.schemes.step import Factor, Step, Tree
from ..runtime.stepping.stepper import Block, Stretch
from .operators import Matrices, Operators, dagger, norm_bound

DAMPING = 0.5  # the share of the Stratonovich drift in each E
MOST_SKEW = 0.25  # of ΔY's standard deviation, in its term ξ² − 1; so it grows with ξ at least up to |ξ| = 1.8
SAME_LENGTH = 2.0**-32  # steps whose lengths differ by less than this share, as on an even grid, share matrices
MOST_KNOWN = 8  # sets of such matrices that an engine keeps
# K as an engine runs it, on the members drift, c and drift. Its one Gaussian is ΔY/√h.
KRAUS = Step(
    Tree([(0, 0), (1, 0), (0, 0)], (), [1.0, 0.5, 1.0]), 1, 1,
    Program([(2, [(DAMPING, 0, 0)]), (3, [(1.0, 1, 0)]), (4, [(DAMPING, 0, 0)])], 5, 3),
    product=(Factor(range(1), is_shared=True), Factor(range(1, 2)), Factor(range(2, 3), is_shared=True)),
)  # fmt: skip

# The most of h‖c‖², by the bits of a number and whether the state is a density matrix. The least singular value of E
# is about exp(−h‖c‖²/2), and what a stage leaves of the state must stand clear of rounding.
STRONGEST = {(64, False): 48, (64, True): 16, (32, False): 12, (32, True): 4}


class Channel(NamedTuple):
    """The matrices of one channel's stage."""

    drift: Matrices  # −½ (c†c + c²)
    c: Matrices
    signal: Matrices  # S = c + c†
    mean: Matrices  # of ΔY/h: S, moved on by half a step of the channel's own Lindblad equation
    square: Matrices  # c² + 2c†c + c†², whose excess over ⟨S⟩² is the growth of the variance
    cube: Matrices  # S³ in the same normal order, which gives the third cumulant
    norm: np.ndarray  # at least that of c

    def increments(self, expect: Callable[[Matrices], np.ndarray], h: float, xi: np.ndarray) -> np.ndarray:
        """Return ΔY from the Gaussians `xi`. Its variance is h(1 + excess), kept positive."""
        signal, square = expect(self.signal), expect(self.square)
        excess = h * (square - signal**2)
        variance = h * (1 + abs(excess)) ** np.sign(excess)
        cumulant, most = h**3 * (expect(self.cube) - signal * (3 * square - 2 * signal**2)), MOST_SKEW * variance**0.5
        skew = np.clip(cumulant / (6 * variance), -most, most)
        return h * expect(self.mean) + np.sqrt(variance - 2 * skew**2) * xi + skew * (xi**2 - 1)


def channel(c: Matrices, h: np.ndarray | float) -> Channel:
    adjoint = dagger(c)
    rate, twice, signal = adjoint @ c, c @ c, c + adjoint
    change = adjoint @ signal @ c - (rate @ signal + signal @ rate) * 0.5
    square, half_cube = twice + dagger(twice) + rate * 2, (c + adjoint * 3) @ twice
    law = signal, signal + change * (h / 2), square, half_cube + dagger(half_cube)
    return Channel((rate + twice) * -0.5, c, *law, np.sqrt(norm_bound(rate)))


def loss_rate(losses: list[Matrices]) -> Matrices:
    """Return Σ l†l. The stage of the losses is E exp(h Σ l · l†) E, where E is the exponential of −h/4 times this."""
    first, *others = (dagger(loss) @ loss for loss in losses)
    return sum(others, first)


class Order(NamedTuple):
    """The order of the stages. Blocks of paths begin with opposite orders, which cancels some of their mean's bias."""

    is_reversed: bool = False
    block_size: int = GRAIN

    def of(self, n_stages: int, interval: int, path: int) -> range:
        return range(n_stages)[:: -1 if (interval + self.is_reversed + path // self.block_size) % 2 else 1]


ONE_ORDER = Order(block_size=MAX_PATHS)  # so that a filter's result depends on the record alone


class Increments(NamedTuple):
    """What drives a block of paths on a stretch."""

    xi: np.ndarray | Drawn  # Gaussians of the shape (paths, channels, steps, 1), or where to draw them
    is_record: bool  # whether they are ΔY/√h itself
    order: Order


TakeStages = Callable[[Block, Increments], None]


def length_classes(h: np.ndarray) -> np.ndarray:
    """Return whole numbers that are equal only for lengths that count as the same."""
    return np.rint(np.log(h) / SAME_LENGTH)


def source_slot(stretch: Stretch) -> int:
    """Return the slot that holds the totals so far, or −1 if they start from zero and slot 0 is to be filled."""
    return stretch.first_slot if stretch.intervals.start else -1


def longest_step(operators: Operators, dtype: np.dtype) -> float:
    """Return the step past which a stage could lose the state in rounding."""
    groups = [[c] for c in operators.channels] + [operators.losses] * bool(operators.losses)
    with np.errstate(over="ignore", invalid="ignore"):
        rates = [norm_bound(loss_rate([c.at(t) for c in group])).max() for t in operators.probes for group in groups]
    if not np.isfinite(rates).all():
        raise ValueError("an operator in measured or unmeasured is too large: its square overflows; rescale time")
    return STRONGEST[np.finfo(dtype).bits, operators.is_density] / max(rates) if any(rates) else math.inf


def channels_commute(operators: Operators) -> bool:
    """Two sums of them with unrelated weights commute only if all pairs do."""
    for t in operators.probes if len(operators.channels) > 1 else ():
        found = [c.at(t) for c in operators.channels]
        a, b = (sum((c * wave(k) for k, c in enumerate(found[1:], 1)), found[0]) for wave in (math.cos, math.sin))
        if abs(a @ b - b @ a).max() > 1e-12 * (abs(a) @ abs(b)).max():
            return False
    return True
