"""A step of the moments under coefficients that vary, by collocation at the Radau points.

With s stages the method has the order 2s − 1. Its last stage is the end of the step, so fast modes follow a slowly
changing coefficient with no loss of order (Hairer and Wanner, Solving ODEs II, section IV.5).
"""

from functools import cache

import numpy as np

from ..schemes.collocation import radau
from .generator import MomentCoefficients
from .linear_systems import LyapunovSolver, solve_coupled

N_STAGES = 5


class CollocationStep:
    """A step of the moments from t to t + h. The stages Z solve M (Z − z) = rate(Z), from the value z."""

    def __init__(self, coefficients: MomentCoefficients, t: float, h: float, precision: float) -> None:
        """`precision` is that of the times at which a coefficient was found to jump."""
        nodes, butcher = radau(N_STAGES)
        # A coefficient may jump just where the step ends, and the value before the jump is the one that counts.
        times = np.minimum(t + h * nodes, t + h - min(2 * precision, h / 2))
        self.generators, self.mixing = [coefficients.at(time) for time in times.tolist()], np.linalg.inv(butcher) / h

    def mean(self, means: np.ndarray) -> np.ndarray:
        return self._mean_stages(means)[-1]

    def covariance(self, c: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Advance the covariances of paths whose means go from `before` to `after`."""
        means = self._mean_stages(before) if any(g.diffusion for g in self.generators) else [before] * N_STAGES
        right = [c * share + g.source(mean) for share, g, mean in zip(self.mixing.sum(axis=1), self.generators, means)]
        solver = cache(lambda: LyapunovSolver(self.generators[N_STAGES // 2].drift))
        return solve_coupled(self.mixing, self.generators, np.array(right), solver)[-1]

    def _mean_stages(self, means: np.ndarray) -> np.ndarray:
        """Return the means at the nodes. Their changes are solved for, so that a mean at rest stays there exactly."""
        drifts, d = [g.drift for g in self.generators], means.shape[1]
        rates = np.concatenate([g.drift @ means.T + g.offset[:, None] for g in self.generators], dtype=means.dtype)
        if isinstance(drifts[0], np.ndarray):
            system = self.mixing[:, None, :, None] * np.eye(d, dtype=means.dtype)[:, None]
            system[np.arange(N_STAGES), :, np.arange(N_STAGES)] -= drifts
            changes = np.linalg.solve(system.reshape(len(rates), -1), rates)
        else:
            from scipy import sparse
            from scipy.sparse.linalg import splu

            whole = sparse.kron(self.mixing, sparse.eye_array(d)) - sparse.block_diag(drifts)
            changes = splu(sparse.csc_array(whole, dtype=means.dtype)).solve(rates)
        return means + changes.reshape(N_STAGES, d, -1).mT
