"""One step of a measured system, as mathematics.

The unnormalised ket obeys dψ = (−iH − ½ Σ c†c) ψ dt + Σ c ψ dY. A step splits the generator of the normalised process:

    half of the evolution under H; a stage for each channel; one for all that is lost; the other half.

A channel's stage is K = E exp(c ΔY) E, where ΔY has the mean, variance and skewness that the state at its start
gives it. That of the losses is E exp(h Σ l · l†) E, where E is the exponential of −h Σ l†l / 4. Odd steps take the
stages in reverse. So two steps are a symmetric splitting, which has weak order 2 with no Lévy area and no covariance
between channels. Each stage is completely positive. Where photons are counted, the two halves hold the clicks and the
losses as well as H; see `counting`.

The order needs no skewness. But without it a strong measurement's bias is ten times larger, and on all but very short
steps it falls more slowly than the order says, which misleads the search for `tol`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.base.limits import MAX_PATHS
from ..runtime.jit.launch import GRAIN
from .algebra import Matrices, dagger, largest_entry
from .evaluation import Operator
from .operators import Operators

MOST_SKEW = 0.25  # of ΔY's standard deviation, in its term ξ² − 1; so it grows with ξ at least up to |ξ| = 1.8
SAME_LENGTH = 2.0**-32  # steps whose lengths differ by less than this share, as on an even grid, share matrices
MOST_EVENTS = 4096  # clicks, or radians of a series, in one step with counting; so a run can be interrupted

# The most of h‖c‖², by the bits of a number and whether the state is a density matrix. The least singular value of E
# is about exp(−h‖c‖²/2), and what a stage leaves of the state must stand clear of rounding.
STRONGEST = {(64, False): 48, (64, True): 16, (32, False): 12, (32, True): 4}


class Law(NamedTuple):
    """The matrices whose expectations give the law of a channel's ΔY, or those expectations."""

    signal: Matrices  # S = c + c†
    mean: Matrices  # of ΔY/h: S, moved on by half a step of the channel's own Lindblad equation
    square: Matrices  # c² + 2c†c + c†², whose excess over ⟨S⟩² is the growth of the variance
    cube: Matrices  # S³ in the same normal order, which gives the third cumulant

    @classmethod
    def of(cls, c: Matrices, h: np.ndarray) -> "Law":
        adjoint = dagger(c)
        rate, twice, signal = adjoint @ c, c @ c, c + adjoint
        change = adjoint @ signal @ c - (rate @ signal + signal @ rate) * 0.5
        square, half_cube = twice + dagger(twice) + rate * 2, (c + adjoint * 3) @ twice
        return cls(signal, signal + change * (h / 2), square, half_cube + dagger(half_cube))

    def increments(self, h: float, xi: np.ndarray) -> np.ndarray:
        """Return ΔY from expectations and the Gaussians `xi`. Its variance is h(1 + excess), kept positive."""
        signal, mean, square, cube = self
        excess = h * (square - signal**2)
        variance = np.where(excess < 0, h / (1 + abs(excess)), h * (1 + excess))
        cumulant, most = h**3 * (cube - signal * (3 * square - 2 * signal**2)), MOST_SKEW * np.sqrt(variance)
        skew = np.minimum(np.maximum(cumulant / (6 * variance), -most), most)
        return h * mean + np.sqrt(variance - 2 * skew**2) * xi + skew * (xi**2 - 1)


class Order(NamedTuple):
    """The order of the stages. Blocks of paths begin with opposite orders, which cancels some of their mean's bias."""

    is_reversed: bool = False
    block_size: int = GRAIN
    period: int = MAX_PATHS  # of paths, after which the noise repeats for the next point of a sweep

    def reversals(self, paths: range) -> np.ndarray:
        """Return 1 for each path that takes its even steps in reverse, and else 0."""
        return (self.is_reversed + np.arange(paths.start, paths.stop) % self.period // self.block_size) % 2


def length_classes(h: np.ndarray) -> np.ndarray:
    """Return whole numbers that are equal only for lengths that count as the same."""
    return np.rint(np.log(h) / SAME_LENGTH)


def fastest_rate(operators: Operators, jumps: list[Operator]) -> float:
    """Return a bound on Σ L†L over the span."""
    if not jumps:
        return 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        rates = (operators.rate([jump.at(t, operators.some_path) for jump in jumps]) for t in operators.probes)
        rate = float(np.max([operators.norm(each).max() for each in rates]))
    if not math.isfinite(rate):
        kind = "counted" if jumps is operators.counted else "measured or unmeasured"
        raise ValueError(f"an operator in {kind} is too large: its square overflows; rescale time")
    return rate


def longest_step(operators: Operators, dtype: np.dtype) -> float:
    """Return the step past which a stage could lose the state in rounding, or a kernel take very long."""
    strongest = STRONGEST[np.finfo(dtype).bits, operators.is_density]
    rates = [fastest_rate(operators, [c]) / strongest for c in operators.channels]
    rates.append(fastest_rate(operators, operators.losses) / (MOST_EVENTS if operators.counted else strongest))
    if operators.counted:
        is_summed = bool(operators.losses) or not operators.is_constant
        rates.append((fastest_rate(operators, operators.counted) + is_summed * operators.sizes[0]) / MOST_EVENTS)
    return 1 / max(rates) if any(rates) else math.inf


def channels_commute(operators: Operators) -> bool:
    """Two sums of them with unrelated weights commute only if all pairs do."""
    for t in operators.probes if len(operators.channels) > 1 else ():
        found = [c.at(t) for c in operators.channels]
        a, b = (sum((c * wave(k) for k, c in enumerate(found[1:], 1)), found[0]) for wave in (math.cos, math.sin))
        if largest_entry(a @ b - b @ a) > 1e-12 * (operators.norm(a) * operators.norm(b)).max():
            return False
    return True
