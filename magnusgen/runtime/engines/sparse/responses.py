"""The response of a linear drift B to forcing within one step, as in an exponential integrator.

A force Σ_k v_k ψ_k(s) adds Σ_k f_k(hB) v_k to the state, where f_k(z) = ∫ exp(z(1 − s)) ψ_k(s) ds. The ψ_k are the
functions of `time_basis`.
"""

import math
from functools import reduce
from itertools import islice
from typing import Protocol

import numpy as np
from scipy import sparse

from ...base.gershgorin import rough_vector
from ...base.grid import pieces
from ...base.limits import SCRATCH_BYTES
from . import axes, chebyshev, structure
from .bases import Eigenbasis, basis_of
from .coupled import CoupledModes, coupled_modes
from .layout import box_of
from .polynomial import series_for
from .time_basis import LARGEST_ANGLE, time_basis

LAST_TERM = 1e-11  # a series on a rough vector ends at a term below this share of the largest coefficient
MOST_HALVINGS = 20


class Response(Protocol):
    """The functions f_k(hB), for one length of step h."""

    n_functions: int

    def total(self, forces: np.ndarray) -> np.ndarray:
        """Return Σ_k f_k(hB) forces[:, k], with shape (n, d). `forces` is (n, k, d), and may omit the last k."""

    def each(self, fields: np.ndarray) -> np.ndarray:
        """Return each f_k(hB) applied to each of the fields (n, d), with shape (n, k, d)."""


class DriftSpectrum(Protocol):
    """What is known of a drift's eigenvalues, from which its responses are made."""

    def halvings(self, length: float) -> int:
        """Return how often a step must be halved before `response` can serve it."""

    def response(self, length: float, modes: int) -> Response: ...


def spectrum_of(drift: sparse.csr_array) -> DriftSpectrum:
    """Use eigenvectors if the drift is a sum along axes or couples fields by modes, else Chebyshev series."""
    diagonal = drift.diagonal()
    if drift.count_nonzero() == np.count_nonzero(diagonal):
        return ModalSpectrum([Eigenbasis(diagonal, None, None)], drift.dtype.kind == "f")
    parts = [] if structure.is_graded(diagonal) else structure.along_axes(drift)
    if len(parts) == 1 and (modes := coupled_modes(drift)):
        return CoupledSpectrum(modes)
    found = list(map(basis_of, parts))
    kept = [axis for axis in found if axis is not None]
    return (
        ModalSpectrum(kept, drift.dtype.kind == "f") if kept and len(kept) == len(found) else ChebyshevSpectrum(drift)
    )


class ModalSpectrum:
    """A drift that is a sum of one-dimensional operators, described by the eigenbasis of each."""

    def __init__(self, found: list[Eigenbasis], is_real: bool) -> None:
        self.axes, self.is_real, self.shape = found, is_real, [len(axis.rates) for axis in found]
        self.outer = reduce(np.add.outer, [axis.rates for axis in found[:-1]], np.zeros(1)).ravel()
        rates = np.add.outer(self.outer, found[-1].rates)
        self.fastest, self.turns = float(abs(rates).max()), bool(rates.imag.any())
        self.turning = _turning(rates)

    def halvings(self, length: float) -> int:
        return _halvings(self.turning * length)

    def response(self, length: float, modes: int) -> "ModalResponse":
        (lags, weights), last = time_basis(self.fastest * length, self.turns, modes), self.axes[-1].rates
        with np.errstate(all="ignore"):
            outer = np.exp(np.outer(self.outer, length * lags))
            values = np.empty((len(weights), len(outer), len(last)), np.result_type(outer, last))
            for some in pieces(range(len(last)), SCRATCH_BYTES // lags.nbytes):
                inner = np.exp(np.outer(length * lags, last[some]))
                for k, row in enumerate(weights):
                    values[k, :, some.start : some.stop] = (outer * row) @ inner
        return ModalResponse(self, values.reshape(len(weights), -1))


class ModalResponse:
    """Applies f_k(hB) by multiplying each eigenmode by f_k of its eigenvalue."""

    def __init__(self, modes: ModalSpectrum, values: np.ndarray) -> None:
        self.modes, self.values, self.n_functions = modes, values, len(values)

    def _analysed(self, fields: np.ndarray) -> np.ndarray:
        return axes.along([axis.analyse for axis in self.modes.axes], self.modes.shape, fields)

    def _composed(self, sizes: np.ndarray, like: np.ndarray) -> np.ndarray:
        fields = axes.along([axis.compose for axis in self.modes.axes], self.modes.shape, sizes)
        return fields.real if self.modes.is_real and like.dtype.kind == "f" else fields

    def total(self, forces: np.ndarray) -> np.ndarray:
        return self._composed(np.einsum("nkd,kd->nd", self._analysed(forces), self.values[: forces.shape[1]]), forces)

    def each(self, fields: np.ndarray) -> np.ndarray:
        return self._composed(self._analysed(fields)[:, None] * self.values, fields)


class CoupledSpectrum:
    """A drift that has a small matrix for each mode of its grid."""

    def __init__(self, modes: CoupledModes) -> None:
        self.modes, rates = modes, np.linalg.eigvals(modes.matrices)
        self.fastest, self.turning = float(abs(rates).max()), _turning(rates)

    def halvings(self, length: float) -> int:
        return _halvings(self.turning * length)

    def response(self, length: float, modes: int) -> "CoupledResponse":
        lags, weights = time_basis(self.fastest * length, True, modes)
        each = pieces(range(len(lags)), SCRATCH_BYTES // self.modes.matrices.nbytes)
        values = sum(np.tensordot(weights[:, some], self.modes.exponentials(length * lags[some]), 1) for some in each)
        return CoupledResponse(self.modes, np.asarray(values))


class CoupledResponse:
    """Applies f_k(hB) mode by mode. `values` has the shape (functions, fields, fields, modes)."""

    def __init__(self, modes: CoupledModes, values: np.ndarray) -> None:
        self.modes, self.values, self.n_functions = modes, values, len(values)

    def total(self, forces: np.ndarray) -> np.ndarray:
        sizes = np.einsum("kabd,nkbd->nad", self.values[: forces.shape[1]], self.modes.analysed(forces))
        return self.modes.composed(sizes, forces)

    def each(self, fields: np.ndarray) -> np.ndarray:
        return self.modes.composed(np.einsum("kabd,nbd->nkad", self.values, self.modes.analysed(fields)), fields)


class ChebyshevSpectrum:
    """Any drift, described by a box around its numerical range."""

    def __init__(self, drift: sparse.csr_array) -> None:
        self.drift, self.bounds = drift, box_of(drift)

    def _series(self, length: float) -> chebyshev.ChebyshevSeries:
        return series_for(self.bounds * length, 0.0)

    def halvings(self, length: float) -> int:
        count = max(self._series(length).pieces, abs(self.bounds[1]).max() * length / LARGEST_ANGLE, 1)
        return _checked(math.ceil(math.log2(count)), abs(self.bounds).max() * length)

    def response(self, length: float, modes: int) -> "SeriesResponse":
        return SeriesResponse(self.drift * length, self._series(length), self.bounds * length, modes)


class SeriesResponse:
    """Applies f_k(hB) as a Chebyshev series, whose coefficients are integrals of those of exp(u hB) over u."""

    def __init__(self, y: sparse.csr_array, series: chebyshev.ChebyshevSeries, bounds: np.ndarray, modes: int) -> None:
        self.basis = chebyshev.ChebyshevBasis(y, series)
        lags, weights = time_basis(abs(bounds).max(), bool(bounds[1].any()), modes)
        self.factors = self.basis.coefficients(lags, self._length(series)) @ weights.T
        self.n_functions = len(weights)

    def _length(self, series: chebyshev.ChebyshevSeries) -> int:
        """Return the number of terms that a vector with all wavelengths needs."""
        rough, first = rough_vector(self.basis.z.shape[0]), abs(series.factors).max()
        for n, (factor, term) in enumerate(zip(series.factors, self.basis.terms(rough))):
            if n >= series.least and abs(factor) * abs(term).max() < LAST_TERM * first:
                break
        return n + 1

    def total(self, forces: np.ndarray) -> np.ndarray:
        return self.basis.sum(self.factors[:, : forces.shape[1]], forces.transpose(1, 2, 0)).T

    def each(self, fields: np.ndarray) -> np.ndarray:
        terms = self.basis.terms(np.ascontiguousarray(fields.T))
        found = sum(
            np.tensordot(self.factors[some], list(islice(terms, len(some))), (0, 0))
            for some in pieces(range(len(self.factors)), chebyshev.TERMS_AT_ONCE)
        )
        return np.transpose(found, (2, 0, 1))


def _turning(rates: np.ndarray) -> float:
    """Return the highest rate at which a mode turns or grows, beyond that at which it decays."""
    return float((abs(rates.imag) + rates.real).max())


def _halvings(angle: float) -> int:
    return _checked(math.ceil(math.log2(max(angle / LARGEST_ANGLE, 1))), angle)


def _checked(halvings: int, size: float) -> int:
    """Return `halvings`, or raise a ValueError if the step would need too many."""
    if halvings > MOST_HALVINGS:
        raise ValueError(
            f"one step's drift has a norm of about {size:.1e}, too large to apply to sources and additive noise; "
            "give a smaller dt or an earlier last time"
        )
    return halvings
