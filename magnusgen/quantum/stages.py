"""One step of a measured system, as mathematics.

The unnormalised ket obeys dψ = (−iH − ½ Σ c†c) ψ dt + Σ c ψ dY. A step splits the generator of the normalised process:

    half of the evolution under H; a stage for each channel; one for all that is lost; the other half.

A channel's stage is K = E exp(c ΔY) E, where ΔY has the mean and variance that the state at its start gives it. Odd
steps take the stages in reverse. So two steps are a symmetric splitting, which has weak order 2 with no Lévy area
and no covariance between channels. Each stage is completely positive.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.base.limits import MAX_PATHS
from ..runtime.jit.launch import GRAIN
from ..runtime.jit.program import Program
from ..runtime.schemes.step import Factor, Step, Tree
from .system import Matrices, Operators, dagger, norm_bound

DAMPING = 0.5  # the share of the Stratonovich drift in each E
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
    norm: np.ndarray  # at least that of c

    def increments(self, expect: Callable[[Matrices], np.ndarray], h: float, xi: np.ndarray) -> np.ndarray:
        """ΔY from the Gaussians `xi`. Its variance is h(1 + excess), kept positive."""
        excess = h * (expect(self.square) - expect(self.signal) ** 2)
        return h * expect(self.mean) + np.sqrt(h * (1 + abs(excess)) ** np.sign(excess)) * xi


def channel(c: Matrices, h: np.ndarray | float) -> Channel:
    adjoint = dagger(c)
    rate, twice, signal = adjoint @ c, c @ c, c + adjoint
    change = adjoint @ signal @ c - (rate @ signal + signal @ rate) * 0.5
    square = twice + dagger(twice) + rate * 2
    return Channel((rate + twice) * -0.5, c, signal, signal + change * (h / 2), square, np.sqrt(norm_bound(rate)))


def loss_rate(losses: list[Matrices]) -> Matrices:
    """Σ l†l. The stage of the losses is E exp(h Σ l · l†) E, where E is the exponential of −h/4 times this."""
    first, *others = (dagger(loss) @ loss for loss in losses)
    return sum(others, first)


class Order(NamedTuple):
    """Of the stages. Blocks of paths begin with opposite orders, which cancels a part of the bias in their mean."""

    is_reversed: bool = False
    block_size: int = GRAIN

    def of(self, n_stages: int, interval: int, path: int) -> range:
        return range(n_stages)[:: -1 if (interval + self.is_reversed + path // self.block_size) % 2 else 1]


ONE_ORDER = Order(block_size=MAX_PATHS)  # so that a filter's result depends on the record alone


def longest_step(operators: Operators, dtype: np.dtype) -> float:
    """Past this, a stage could lose the state in rounding."""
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
