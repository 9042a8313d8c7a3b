"""A stationary Gaussian process as the output of a linear filter of white noise, and its exact law on a step.

The outputs of a step are the filter's state at its end, and then the first `MODES` Legendre coefficients
∫ φ_m(s) u(t + hs) ds of the process u. Given the state at the start they are jointly Gaussian, for any length h.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from ...base import legendre
from ...base.grid import pieces
from ...base.limits import SCRATCH_BYTES

MODES = 6  # Saved solutions fix this, and the way in which `_factor` orders the Gaussians of a step.
TERMS, REACH = 14, 0.5  # So many terms of Taylor's series reach full precision on a step with ‖A h‖ up to this.
NEGLIGIBLE = 1e-14  # A direction with less than this share of the outputs' variances gets no Gaussian.
LENGTH_BITS = 36  # Steps whose lengths agree in so many bits, as on an even grid, share their law.


@dataclass(frozen=True, eq=False)
class Markov:
    """The process u = c·x, where dx = A x dt + B dW and A + Aᵀ + B Bᵀ = 0. So a stationary x is standard Gaussian."""

    a: np.ndarray  # (states, states)
    b: np.ndarray
    c: np.ndarray
    misfit: float = 0.0  # the relative error of its spectrum, if that was fitted

    @property
    def n_states(self) -> int:
        return len(self.c)

    @property
    def n_outputs(self) -> int:
        return len(self.c) + MODES

    @property
    def rate(self) -> float:
        """A bound on its fastest rate."""
        return float(abs(self.a).sum(axis=1).max())


class StepLaws(NamedTuple):
    """For each of several lengths, outputs = transition @ (state at the start) + factor @ (standard Gaussians)."""

    lengths: np.ndarray
    transition: np.ndarray  # (length, output, state)
    factor: np.ndarray  # (length, output, Gaussian); a length that needs fewer Gaussians has zeros in its last columns


def rounded(values: np.ndarray, bits: int = LENGTH_BITS) -> np.ndarray:
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.rint(np.ldexp(mantissas, bits)), exponents - bits)


def step_laws(markov: Markov, lengths: np.ndarray) -> tuple[StepLaws, np.ndarray]:
    """Return the laws of the different `lengths`, and for each step its row in them."""
    distinct, rows = np.unique(rounded(lengths), return_inverse=True)
    return _laws(markov, tuple(distinct.tolist())), rows


@lru_cache(maxsize=16)
def _laws(markov: Markov, lengths: tuple[float, ...]) -> StepLaws:
    transitions, factors = [], []
    for some in pieces(range(len(lengths)), SCRATCH_BYTES // (8 * markov.n_outputs**2)):
        transition, covariance = _moments(markov, np.array(lengths[some.start : some.stop]))
        transitions.append(transition)
        factors.append(_factor(covariance))
    factor = np.concatenate(factors)
    return StepLaws(np.array(lengths), np.concatenate(transitions), factor[..., : factor.any(axis=(0, 1)).sum()].copy())


def _moments(markov: Markov, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the transition and the covariance of the outputs: on a short step, which is then doubled."""
    n_doublings = np.ceil(np.log2(np.maximum(markov.rate * h / REACH, 1))).astype(int)
    transition, covariance = _short_moments(markov, np.ldexp(h, -n_doublings))
    for count in range(n_doublings.max()):
        rows = n_doublings > count
        own, spread = transition[rows], covariance[rows]
        first, second = sensitivities([own, own], np.ones(2))
        transition[rows], covariance[rows] = first @ own, first @ spread @ first.mT + second @ spread @ second.mT
    return transition, covariance


def _short_moments(markov: Markov, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariance is the integral, over the time of an impulse, of the products of the outputs' responses to it."""
    terms = [np.broadcast_to(np.eye(markov.n_states), (len(h), *markov.a.shape))]
    for j in range(1, TERMS):
        terms.append(terms[-1] @ markov.a * (h / j)[:, None, None])
    series, (at_end, from_start, from_nodes, weights) = np.stack(terms, axis=1), _integrals_of_powers()
    transition = np.concatenate([series.sum(axis=1), from_start @ (markov.c @ series)], axis=1)
    pushed = series @ markov.b
    responses = np.concatenate([at_end @ pushed, np.einsum("ijm,lj->lim", from_nodes, pushed @ markov.c)], axis=2)
    return transition, responses.mT @ (responses * weights[:, None]) * h[:, None, None]


@cache
def _integrals_of_powers() -> tuple[np.ndarray, ...]:
    """Return (1 − r)ʲ at Gauss nodes r, ∫ φ_m(s) sʲ ds, ∫ φ_m(s) (s − r)ʲ ds from r to 1, and the nodes' weights."""
    (nodes, weights), powers = legendre.gauss(TERMS + MODES), np.arange(TERMS)
    starts = np.append(0, nodes)[:, None]
    lags = (1 - starts) * nodes
    found = (lags[..., None] ** powers).mT @ (legendre.values(starts + lags, MODES) * weights[:, None])
    found *= (1 - starts)[..., None]
    return (1 - nodes[:, None]) ** powers, found[0].T, found[1:], weights


def sensitivities(transitions: Sequence[np.ndarray], lengths: np.ndarray) -> list[np.ndarray]:
    """Return, for each of some consecutive steps, the matrix by which its outputs move those of all of them as one."""
    n_outputs, n_states = transitions[0].shape[-2:]
    widths = lengths / lengths.sum()
    shares = legendre.joining(widths.cumsum() - widths, widths, MODES).mT * np.sqrt(widths)[:, None, None]
    found, of_state = [], np.eye(n_outputs, n_states)
    for transition, share in zip(transitions[::-1], shares[::-1]):
        own = np.zeros((*transition.shape[:-1], n_outputs))
        own[..., :n_states], own[..., n_states:, n_states:] = of_state, share
        found.append(own)
        of_state = own @ transition
    return found[::-1]


def _factor(covariance: np.ndarray) -> np.ndarray:
    """Return L with L Lᵀ = covariance, and with as few columns other than zero as its rank.

    It is Cholesky's factor in a fixed basis that has nothing to do with the process. Unlike eigenvectors, that changes
    little under rounding, so a seed gives the same paths on every machine.
    """
    if not covariance.any():
        return covariance
    sizes = np.sqrt(np.maximum(covariance.diagonal(axis1=1, axis2=2), np.finfo(float).tiny))[..., None]
    variances, directions = np.linalg.eigh(covariance / sizes / sizes.mT)
    is_kept = variances[:, None, ::-1] > NEGLIGIBLE * variances[:, None, -1:]
    root = directions[..., ::-1] * np.sqrt(np.where(is_kept, variances[:, None, ::-1], 0))
    rotation, triangle = np.linalg.qr(root.mT @ _basis(covariance.shape[-1]))
    return sizes * (root @ rotation) * np.sign(triangle.diagonal(axis1=1, axis2=2))[:, None] * is_kept


@cache
def _basis(size: int) -> np.ndarray:
    """Return a matrix whose entries follow no pattern, and come from no library's generator."""
    k = np.arange(1.0, size + 1)
    return np.sin(k[:, None] ** 2 * k + math.e * k[:, None] * k**2)


def coefficient_covariances(markov: Markov, laws: StepLaws) -> np.ndarray:
    """Return the stationary covariance of the Legendre coefficients, with the shape (length, mode, mode)."""
    both = np.concatenate([laws.transition, laws.factor], axis=2)[:, markov.n_states :]
    return both @ both.mT


def missed_wander(markov: Markov, laws: StepLaws, modes: int) -> np.ndarray:
    """Return, for each length, the part of E ∫ V(s)² ds that the first `modes` coefficients miss.

    V(s) is the integral of u(t + hr) over r up to s. The whole is ∫ (1 − s)² C(hs) ds, with the covariance C of u.
    """
    nodes, weights = legendre.gauss(MODES)
    whole = (laws.transition[:, markov.n_states :] @ markov.c) @ (
        (weights * (1 - nodes) ** 2) @ legendre.values(nodes, MODES)
    )
    return whole - (coefficient_covariances(markov, laws)[:, :modes, :modes] * _wander_form(modes)).sum(axis=(1, 2))


def missed_white_wander(modes: int) -> float:
    """Return `missed_wander` for white noise of unit intensity, on a step of length 1."""
    return 0.5 - float(np.trace(_wander_form(modes)))


@cache
def _wander_form(modes: int) -> np.ndarray:
    """Return the matrix of ∫ V(s)² ds as a quadratic form in the Legendre coefficients of V′."""
    integrals = legendre.path_at_nodes(modes + 1, modes)[0]
    return integrals.T @ (integrals * legendre.gauss(modes + 1)[1][:, None])
