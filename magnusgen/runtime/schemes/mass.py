"""The scheme "forced" for M dX = K X dt + C X dW with a large sparse mass matrix M.

Its factors are the same, but the drift's exponential is a rational function, which takes solves with M − γhK. That has
an error of its own, so every choice of steps has a pilot.
"""

import math
from functools import cached_property
from typing import cast

import numpy as np

from ..base.grading import EVEN
from ..equations.mass import Mass
from .forced import ForcedScheme, rate_bound
from .forced_recipe import CoefficientSampler, MultiplicativeNoises, StepCoefficients, only_matrix
from .scheme import BRIDGE_MODES, Convergence, Goal, Method, Problem, Proposal, Recipe

N_POLES = 5  # of the rational function, which is also its order, and the Gaussians of a step that it can use
SEEN_ANGLE = 4.0  # by which a mode may turn in a step. A longer step damps it, and a pilot's shorter ones may too
NOISE_SERIES_TOL = 1e-5  # the last term of the series for a noise's factor, unless `tol` needs a smaller one
MILD_VARIANCE = 30.0  # over the span, up to which a noise counts as a factor, and not as a derivative


class MassSampler(CoefficientSampler):
    """Gives K, the C_j and the offsets as they are, not divided by M. The engine makes Itô's correction."""

    def _multiplying(self, t: np.ndarray) -> MultiplicativeNoises:
        from scipy import sparse

        model, places = self.model, np.flatnonzero(self._multiplies)
        given = (
            sparse.hstack([only_matrix(model.evaluator.value(j, t, None, range(0))), model.offset(j, t).T / model.unit])
            for j in range(1, model.n_noises + 1)
        )
        bordered = [sparse.csr_array(sparse.vstack([own, sparse.csr_array((1, model.rows + 1))])) for own in given]
        noises = [sum(c * a for c, a in zip(model.mixing[:, j], bordered) if c) + 0 * bordered[0] for j in places]
        return MultiplicativeNoises(places, noises)


class MassScheme(ForcedScheme):
    """Judges the rates by the matrices that a lumped mass would give."""

    is_exact = False

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.sampler = MassSampler(problem.model)

    @cached_property
    def _given(self) -> StepCoefficients:
        return self.sampler.over(float(self.problem.knots[0]) + self.problem.span / 3, 0.0)

    @cached_property
    def held(self) -> StepCoefficients:
        held = self._given
        # A row of M⁻¹ is at most a few times the inverse of the row's largest entry.
        inverse = 1 / abs(cast(Mass, self.model.sde.mass).matrix).max(axis=1).toarray().reshape(-1, 1)
        noises = [a.multiply(np.vstack([inverse, 0])).tocsr() for a in held.noises]
        return held._replace(
            drift=held.drift.multiply(inverse).tocsr(), multiplying=held.multiplying._replace(noises=noises)
        )

    @cached_property
    def _rate(self) -> float:
        return 2 * rate_bound(self.held.drift)

    @cached_property
    def _turning(self) -> float:
        """A bound on the rate at which a mode can turn without decaying faster still."""
        drift, mass = self._given.drift, cast(Mass, self.model.sde.mass)
        masses, skew = abs(mass.matrix).max(axis=1).toarray().ravel(), abs(drift - drift.conj().T).sum(axis=1) / 2
        rates = skew / masses + self._rate * (abs(mass.matrix - mass.matrix.conj().T).sum(axis=1) / masses)
        # In a flow with diffusion, a wave that turns at the rate c k decays at D k², which is less only up to c²/D.
        damping = np.maximum(-drift.diagonal().real, 0)
        return min(float((rates * np.minimum(1, 2 * skew / np.maximum(damping, 1e-300))).max()), self._rate)

    def _method(self, is_mean: bool, most_modes: float = math.inf) -> Method:
        return Method(1, int(min(N_POLES if self.held.is_noisy else BRIDGE_MODES, most_modes)), scheme="forced")

    def propose(self, goal: Goal) -> Proposal:
        """Each length of step needs factors of its own, so steps shorten toward saved times only where they must."""
        found, span = super().propose(goal), self.problem.span
        is_mild = sum(float(abs(a[:-1, :-1]).sum(axis=1).max()) ** 2 for a in self.held.noises) * span <= MILD_VARIANCE
        if is_mild and not self.model.has_additive_noise:
            found = found._replace(step=min(span / 4, self._stable), grading=EVEN)
        return found._replace(step=min(found.step, self._longest))

    def exponential_tol(self, step: float) -> float:
        return NOISE_SERIES_TOL

    @property
    def _longest(self) -> float:
        return min(self._stable, SEEN_ANGLE / (self._turning or 1e-300))

    def convergence(self, goal: Goal, proposal: Proposal, recipe: Recipe) -> Convergence:
        found = super().convergence(goal, proposal, recipe)
        return found._replace(longest=min(found.longest, self._longest))
