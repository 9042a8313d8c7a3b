"""What additive noise adds in one step, from the step's Gaussians and free ones for the variance that they miss."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...base import legendre, threads
from ...base.exponential import MatrixExponential, halvings, taylor_terms
from ...schemes.forced_recipe import AdditiveNoises
from . import structure
from .drifts import Drift
from .instants import NEGLECTED, TURN, halving
from .responses import Modes, Response

MOST_DOUBLED = 384  # rows, for which doubling a table takes about a second
QUICKLY_DOUBLED = 32  # rows, for which that is worth doing for a single step
MILD = 1e6  # rate × step, up to which a series serves a single step sooner
MOST_TABLE, MOST_NARROW_TABLE = 1 << 21, 1 << 25  # entries: of any table, and of one for a few noises
FEW_NOISES = 16
SHORT_NORM, SHORT_MODES, SHORT_TERMS = 0.25, 6, 14  # the step that is doubled, and what gives it to rounding

Free = Callable[[int, int], np.ndarray]  # from a label and a count to so many free Gaussians, (paths, count)
Flow = Callable[[float, np.ndarray], np.ndarray]  # exp(length × drift) on rows


class Addition(Protocol):
    def __call__(self, xi: np.ndarray, free: Free, label: int) -> np.ndarray:
        """From Gaussians (paths, noises, modes) to (paths, d). It may use the labels that start with these bits."""


def addition(added: AdditiveNoises, drift: Drift, length: float, modes: int, is_reused: bool) -> Addition:
    d, spectrum = drift.matrix.shape[0], drift.spectrum
    is_plain = isinstance(spectrum, Modes) and spectrum.turning * length <= TURN
    is_mild = abs(drift.matrix.diagonal()).max() * length < MILD and not structure.is_graded(drift.matrix.diagonal())
    if not is_plain and d <= (MOST_DOUBLED if is_reused or not is_mild else min(MOST_DOUBLED, QUICKLY_DOUBLED)):
        return _doubled(added, drift.matrix.toarray(), length, modes)
    n_halvings = spectrum.halvings(length)
    piece = length / 2**n_halvings
    response = drift.response(piece, modes)
    found: Addition = Direct(added, response, np.sqrt(piece))
    most = MOST_NARROW_TABLE if added.n_noises <= FEW_NOISES else MOST_TABLE * is_reused
    if added.n_noises * response.n_functions * d <= most:
        rows = response.each(added(np.eye(added.n_noises))) * np.sqrt(piece)
        found = Table(rows[:, :modes].reshape(-1, d), _fewest(rows[:, modes:].reshape(-1, d))).trimmed()
    for k in range(n_halvings):
        found = Halves(found, drift.flow, piece * 2**k)
    return found


class Table(NamedTuple):
    """A row for each of the step's Gaussians, and for each free one."""

    own: np.ndarray
    missed: np.ndarray

    def __call__(self, xi: np.ndarray, free: Free, label: int) -> np.ndarray:
        found = xi.reshape(len(xi), -1) @ _reals(self.own) + free(label, len(self.missed)) @ _reals(self.missed)
        return found.view(self.own.dtype)

    def trimmed(self) -> "Table":
        """A short step needs no free Gaussians."""
        own, missed = (np.linalg.norm(rows, axis=0) for rows in self)
        return Table(self.own, self.missed[:0]) if (missed <= NEGLECTED * own).all() else self


class Direct(NamedTuple):
    added: AdditiveNoises
    response: Response
    root: float  # of the length

    def __call__(self, xi: np.ndarray, free: Free, label: int) -> np.ndarray:
        n, n_noises, modes = xi.shape
        w = np.empty((n, self.response.n_functions, n_noises))
        w[:, :modes] = xi.swapaxes(1, 2)
        w[:, modes:] = free(label, w[0, modes:].size).reshape(n, -1, n_noises)
        return self.response.total(self.added(w)) * self.root


class Halves(NamedTuple):
    """The step as two, whose Gaussians are drawn given those of the whole."""

    half: Addition
    flow: Flow
    length: float  # of each

    def __call__(self, xi: np.ndarray, free: Free, label: int) -> np.ndarray:
        threads.checkpoint()
        both = np.concatenate([xi, free(label, xi[0].size).reshape(xi.shape)], axis=2) @ halving(xi.shape[2]).T
        first, second = np.split(both, 2, axis=2)
        return self.flow(self.length, self.half(first, free, 2 * label)) + self.half(second, free, 2 * label + 1)


def _reals(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows).view(float)


def _fewest(rows: np.ndarray) -> np.ndarray:
    """Rows with the same Gram matrix, and no more than they are long."""
    return rows if len(rows) <= _reals(rows).shape[1] else _root(_gram(rows)).view(rows.dtype)


def _gram(rows: np.ndarray) -> np.ndarray:
    reals = _reals(rows)
    return reals.T @ reals


def _root(gram: np.ndarray) -> np.ndarray:
    """Symmetric but for each entry's scale, so that small entries keep their digits and it follows a parameter."""
    scales = np.sqrt(abs(gram.diagonal())) + np.finfo(float).tiny ** 0.25
    if not np.isfinite(gram).all():
        return np.full(gram.shape, np.nan)
    values, vectors = np.linalg.eigh(gram / scales / scales[:, None])
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * scales


def _doubled(added: AdditiveNoises, b: np.ndarray, length: float, modes: int) -> Table:
    """For any small drift: from a step so short that its Gaussians miss nothing, each twice as long."""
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
    return Table(rows[:modes].swapaxes(0, 1).reshape(-1, d), _root(missed).view(y.dtype)).trimmed()
