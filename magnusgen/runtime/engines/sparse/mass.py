"""The engine of the scheme "forced" for an equation with a large sparse mass matrix M, which it only solves with."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice
from typing import cast

import numpy as np
from scipy import sparse

from ...base import cost_table, threads
from ...base.gershgorin import rough_vector
from ...equations.mass import Mass
from ...jit.factors import LANES
from ...schemes.forced_recipe import AdditiveNoises, ForcedStep, StepCoefficients
from .additions import Addition, DirectAddition
from .drifts import DriftOperator
from .flows import Flow
from .forced import Forced, Stage
from .rational import RationalDrift, noise_weights
from .responses import Response

SERIES_NORM = 3.0  # of one piece of a noise's exponent; its Taylor series then loses about one digit
SERIES_TOL = 1e-10  # of that series, unless the step's tolerance allows more
MOST_TERMS = 60
GENTLE = 0.1  # a noise whose rate on smooth fields has this share of that on rough ones holds no derivative


class MassNoises:
    """The flow exp(Σ w_j A_j − ½ τ Σ A_j²) of the noises A_j = M⁻¹ C_j, by Taylor's series.

    With τ the time that the factor stands for, it holds Itô's correction. If a noise holds a derivative, that
    correction would run a diffusion backward, so it is left to the drift, and τ is 0.
    """

    grain = 1

    def __init__(self, mass: Mass, bordered: list[sparse.csr_array], is_ito: bool, tol: float) -> None:
        self.mass, self.matrices, self.tol = mass, [a[:-1] for a in bordered], tol or SERIES_TOL
        self.norms = np.array([self._norm(a[:, :-1]) for a in self.matrices])
        smooth = np.array([abs(mass.solve(a[:, :-1].sum(axis=1))).mean() for a in self.matrices])
        self.holds_correction = is_ito and bool((smooth >= GENTLE * self.norms).all())

    def _norm(self, matrix: sparse.csr_array) -> float:
        """Estimate the norm of M⁻¹ C by a few powers."""
        probe, growth = rough_vector(matrix.shape[0]), 0.0
        for _ in range(4):
            probe = self.mass.solve(matrix @ (probe / (np.linalg.norm(probe) or 1)))
            growth = max(growth, float(np.linalg.norm(probe)))
        return growth

    @cached_property
    def multiples(self) -> np.ndarray | None:
        """The numbers c_j, if each C_j is c_j M and has no offset."""
        mass = self.mass.matrix
        found = np.array([mass.conj().multiply(a[:, :-1]).sum() for a in self.matrices]) / np.vdot(mass.data, mass.data)
        gaps = (
            abs(a - sparse.hstack([c * mass, np.zeros((mass.shape[0], 1))])).max() for a, c in zip(self.matrices, found)
        )
        return found if all(gap <= 1e-14 * abs(a).max() for gap, a in zip(gaps, self.matrices)) else None

    def __call__(self, weights: np.ndarray, x: np.ndarray, time: float = 0.0) -> np.ndarray:
        time, columns = time * self.holds_correction, x.T.copy()
        if (c := self.multiples) is not None:
            columns[:-1] *= np.exp(weights @ c - time / 2 * (c @ c))
            return columns.T
        norm = float((abs(weights) @ self.norms).max() + time / 2 * (self.norms @ self.norms))
        n_pieces = max(math.ceil(norm / SERIES_NORM), 1)
        terms = self._hermite_terms if len(self.matrices) == 1 else self._taylor_terms
        for _ in range(n_pieces):
            threads.checkpoint()
            least, n_small = self.tol**2 * _squares(columns[:-1]), 0
            for term in islice(terms(weights / n_pieces, time / n_pieces, columns), MOST_TERMS):
                columns = columns + term
                # A Hermite polynomial may vanish by chance, but two in a row do not.
                if (n_small := 0 if (_squares(term) > least).any() else n_small + 1) == 2:
                    break
        return columns.T

    def _hermite_terms(self, weights: np.ndarray, time: float, power: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the terms for one noise, which are Hermite polynomials in w times powers of A, at one solve each."""
        before, factor = np.zeros(len(weights)), np.ones(len(weights))
        for n in count(1):
            before, factor = factor, (weights[:, 0] * factor - time * before) / n
            power = np.vstack([self.mass.solve(self.matrices[0] @ power), 0 * power[-1]])
            yield power * factor

    def _taylor_terms(self, weights: np.ndarray, time: float, term: np.ndarray) -> Iterator[np.ndarray]:
        for n in count(1):
            yield (term := self._exponent(weights / n, time / n, term))

    def _exponent(self, weights: np.ndarray, time: float, columns: np.ndarray) -> np.ndarray:
        total, found = np.zeros((), columns.dtype), np.zeros_like(columns)
        for w, a in zip(weights.T, self.matrices):
            total = total + (pushed := a @ columns) * w
            if time:
                total = total - a[:, :-1] @ self.mass.solve(pushed) * (time / 2)
        found[:-1] = self.mass.solve(total)
        return found


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.vecdot(columns.T, columns.T).real


class MassForced(Forced):
    """Takes the stages of `Forced` with rational functions of the drift."""

    def __init__(self, step: ForcedStep, x0: np.ndarray) -> None:
        super().__init__(step, x0)
        self.mass, self.unit, self.grain = cast(Mass, step.mass), x0[-1, 0].real, LANES
        self.cost *= cost_table.MASS_STEP_RATIO

    def _noises(self, coefficients: StepCoefficients) -> Flow | None:
        noises = coefficients.noises
        return MassNoises(self.mass, noises, self.step.is_ito, self.step.exponential_tol) if noises else None

    def _drift(self, coefficients: StepCoefficients, noises: Flow | None) -> DriftOperator:
        own = cast(MassNoises | None, noises)
        corrected = own.matrices if own and self.step.is_ito and not own.holds_correction else []
        return cast(DriftOperator, RationalDrift(self.mass, coefficients.drift, corrected))

    def _noise_factor(self, stage: Stage, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        n_factors = sum(bool(part.weights) for part in self.step.parts)
        return cast(MassNoises, stage.noises)(weights, x, stage.length / n_factors)

    def _source(self, stage: Stage, start: float, length: float) -> np.ndarray:
        source = stage.coefficients.source + cast(RationalDrift, stage.drift).shift * self.unit
        return super()._source(stage._replace(coefficients=stage.coefficients._replace(source=source)), start, length)

    def _addition(self, stage: Stage, added: AdditiveNoises, modes: int) -> Addition:
        weights = np.pad(noise_weights(), [(0, modes), (0, 0)])[:modes]
        response = cast(RationalDrift, stage.drift).weighted(stage.length, weights)
        return DirectAddition(added, cast(Response, response), math.sqrt(stage.length))
