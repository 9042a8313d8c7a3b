"""The saved times that a pilot needs: none after the system has forgotten its start."""

import math

import numpy as np

from .algebra import dense, norm_bound
from .operators import Operators

SETTLED = 8.0  # of the slowest decay times, after which neither the mean nor its bias changes any more
LONG = 50.0  # of the fastest decay times, in a span that may be worth cutting
MOST_LEVELS = 24  # up to which the spectrum of the Lindblad equation takes under a second
STILL = 1e-12  # of its largest rate, an eigenvalue that belongs to a steady state


def piloted_times(operators: Operators, ts: np.ndarray) -> np.ndarray:
    """Return times such that steps that serve them also serve `ts`."""
    return np.append(ts[ts < end], end) if (end := ts[0] + _settling_time(operators)) < ts[-1] else ts


def _settling_time(operators: Operators) -> float:
    """Return the time after which the start is forgotten, or infinity if it never is or that is too dear to learn."""
    if not operators.is_all_constant or not operators.jumps or operators.dim > MOST_LEVELS:
        return math.inf
    hamiltonian, *jumps = (dense(operators.typical(o)) for o in (operators.hamiltonian, *operators.jumps))
    rate, one = operators.rate(jumps), np.eye(operators.dim)
    if norm_bound(rate)[0] * (operators.span[1] - operators.span[0]) < max(LONG, operators.dim**2):
        return math.inf
    drift = -1j * hamiltonian[0] - rate[0] / 2
    lindbladian = np.kron(drift, one) + np.kron(one, drift.conj()) + sum(np.kron(c[0], c[0].conj()) for c in jumps)
    rates = np.linalg.eigvals(lindbladian)
    decays = -rates.real[abs(rates) > STILL * abs(rates).max()]
    return SETTLED / decays.min() if len(decays) and decays.min() > 0 else math.inf
