"""The contribution of additive noise to one step: the stochastic convolution ∫ exp(B(h − s)) g dW(s).

The step's own Gaussians give only a part of its variance. The rest comes from "free" Gaussians, which are independent
of the Brownian path's.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...base import legendre, threads
from ...base.exponential import MatrixExponential, halvings, taylor_terms
from ...schemes.forced_recipe import AdditiveNoises
from . import structure
from .coupled_noise import coupled_addition
from .drifts import DriftOperator
from .responses import CoupledSpectrum, ModalSpectrum, Response
from .time_basis import LARGEST_ANGLE, NEGLECTED_SHARE, halving

MOST_DOUBLED = 384  # doubling a table of so many rows takes about a second
QUICKLY_DOUBLED = 32  # up to so many rows, doubling pays even for a single step
MILD_STIFFNESS = 1e6  # up to this rate × step, a series is quicker for a single step
MOST_TABLE, MOST_NARROW_TABLE = 1 << 21, 1 << 25  # entries: of any table, and of one for a few noises
FEW_NOISES = 16
# The norm of the first step that is doubled, and the Gaussians and Taylor terms that make it exact to rounding.
SHORT_NORM, SHORT_MODES, SHORT_TERMS = 0.25, 6, 14

FreeGaussians = Callable[[int, int], np.ndarray]  # from a label and a count to so many free Gaussians, (paths, count)


class Addition(Protocol):
    """A linear map from the Gaussians of one step to the field that additive noise adds in it."""

    def __call__(self, xi: np.ndarray, free: FreeGaussians, label: int) -> np.ndarray:
        """Map Gaussians of shape (paths, noises, modes) to fields of shape (paths, d).

        It may draw free Gaussians under any label whose leading bits are those of `label`.
        """


def addition(added: AdditiveNoises, drift: DriftOperator, length: float, modes: int, is_reused: bool) -> Addition:
    """Return the cheapest exact form of the stochastic convolution for this drift and length of step."""
    d, spectrum = drift.matrix.shape[0], drift.spectrum
    is_plain = isinstance(spectrum, ModalSpectrum) and spectrum.turning * length <= LARGEST_ANGLE
    is_mild = abs(drift.matrix.diagonal()).max() * length < MILD_STIFFNESS and not structure.is_graded(
        drift.matrix.diagonal()
    )
    if isinstance(spectrum, CoupledSpectrum) and (by_modes := coupled_addition(added, spectrum, length, modes)):
        return by_modes
    if not is_plain and d <= (MOST_DOUBLED if is_reused or not is_mild else min(MOST_DOUBLED, QUICKLY_DOUBLED)):
        return _doubled(added, drift.matrix.toarray(), length, modes)
    n_halvings = spectrum.halvings(length)
    piece = length / 2**n_halvings
    response = drift.response(piece, modes)
    found: Addition = DirectAddition(added, response, np.sqrt(piece))
    most = MOST_NARROW_TABLE if added.n_noises <= FEW_NOISES else MOST_TABLE * is_reused
    if added.n_noises * response.n_functions * d <= most:
        rows = response.each(added(np.eye(added.n_noises))) * np.sqrt(piece)
        found = TabulatedAddition(rows[:, :modes].reshape(-1, d), _compressed(rows[:, modes:].reshape(-1, d))).trimmed()
    for k in range(n_halvings):
        found = HalvedAddition(found, drift, piece * 2**k)
    return found


class TabulatedAddition(NamedTuple):
    """A table with the field that each of the step's Gaussians adds, and the field that each free Gaussian adds."""

    own: np.ndarray
    missed: np.ndarray

    def __call__(self, xi: np.ndarray, free: FreeGaussians, label: int) -> np.ndarray:
        found = xi.reshape(len(xi), -1) @ _reals(self.own) + free(label, len(self.missed)) @ _reals(self.missed)
        return found.view(self.own.dtype)

    def trimmed(self) -> "TabulatedAddition":
        """Return the table without its free Gaussians if they add next to nothing, as on a short step."""
        own, missed = (np.linalg.norm(rows, axis=0) for rows in self)
        return TabulatedAddition(self.own, self.missed[:0]) if (missed <= NEGLECTED_SHARE * own).all() else self


class DirectAddition(NamedTuple):
    """Applies the drift's response to each path's noise, for when a table would be too large."""

    added: AdditiveNoises
    response: Response
    root: float  # of the length

    def __call__(self, xi: np.ndarray, free: FreeGaussians, label: int) -> np.ndarray:
        n, n_noises, modes = xi.shape
        w = np.empty((n, self.response.n_functions, n_noises))
        w[:, :modes] = xi.swapaxes(1, 2)
        w[:, modes:] = free(label, w[0, modes:].size).reshape(n, -1, n_noises)
        return self.response.total(self.added(w)) * self.root


class HalvedAddition(NamedTuple):
    """Takes the step as two halves, whose Gaussians are drawn conditionally on those of the whole."""

    half: Addition
    drift: DriftOperator
    length: float  # of each

    def __call__(self, xi: np.ndarray, free: FreeGaussians, label: int) -> np.ndarray:
        threads.checkpoint()
        both = np.concatenate([xi, free(label, xi[0].size).reshape(xi.shape)], axis=2) @ halving(xi.shape[2]).T
        first, second = np.split(both, 2, axis=2)
        carried = self.drift.flow(self.length, self.half(first, free, 2 * label))
        return carried + self.half(second, free, 2 * label + 1)


def _reals(rows: np.ndarray) -> np.ndarray:
    """Return the rows as real numbers, with the two parts of a complex entry side by side."""
    return np.ascontiguousarray(rows).view(float)


def _compressed(rows: np.ndarray) -> np.ndarray:
    """Return rows with the same Gram matrix, whose number is at most their real length."""
    return rows if len(rows) <= _reals(rows).shape[1] else _square_root(_gram(rows)).view(rows.dtype)


def _gram(rows: np.ndarray) -> np.ndarray:
    reals = _reals(rows)
    return reals.T @ reals


def _square_root(gram: np.ndarray) -> np.ndarray:
    """Return an r with rᵀr = gram, from the symmetric root of the correlation matrix.

    Scaling first lets small entries keep their digits. A symmetric root changes continuously with a parameter.
    """
    scales = np.sqrt(abs(gram.diagonal())) + np.finfo(float).tiny ** 0.25
    if not np.isfinite(gram).all():
        return np.full(gram.shape, np.nan)
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scales


def _doubled(added: AdditiveNoises, b: np.ndarray, length: float, modes: int) -> TabulatedAddition:
    """Tabulate the convolution for any small dense drift `b`, by doubling the length of the step.

    The first step is so short that its own Gaussians give all of the variance. Each doubling joins two copies of the
    table, and adds what the joined Gaussians cannot express to the covariance `missed`.
    """
    fields, p = added(np.eye(added.n_noises)), max(modes, SHORT_MODES)
    n_doublings, d = halvings(b * (length / SHORT_NORM)), len(b)
    short = length / 2**n_doublings
    y, (nodes, weights) = b.astype(np.result_type(b, fields)) * short, legendre.gauss(SHORT_TERMS)
    shares = legendre.values(nodes, p).T * weights * np.sqrt(short)
    rows = np.zeros((p, *fields.shape), y.dtype)
    for k, term in zip(range(SHORT_TERMS), taylor_terms(y, fields.T)):
        rows += (shares @ (1 - nodes) ** k)[:, None, None] * term.T
    flow, missed = MatrixExponential.of(y.T), np.zeros((_reals(y).shape[1],) * 2)
    for _ in range(n_doublings):
        threads.checkpoint()
        growth, flow = flow.matrix[0], flow.squared()
        rows, lost = np.split(np.tensordot(halving(p), np.concatenate([rows @ growth, rows]), (0, 0)), 2)
        real = _reals(np.stack([growth, 1j * growth], axis=1).reshape(-1, d)) if y.dtype.kind == "c" else growth
        missed += real.T @ missed @ real + _gram(lost.reshape(-1, d))
    missed += _gram(rows[modes:].reshape(-1, d))
    return TabulatedAddition(rows[:modes].swapaxes(0, 1).reshape(-1, d), _square_root(missed).view(y.dtype)).trimmed()
