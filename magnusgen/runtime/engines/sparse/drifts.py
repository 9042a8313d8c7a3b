"""The exponential of one sparse drift and its responses to forcing, cached for the steps that share the drift."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from ...schemes.forced import rate_bound
from .cache import Cache
from .coupled import FEWEST_ROWS, coupled_modes
from .flows import flow_for
from .polynomial import Machine
from .responses import DriftSpectrum, Response, spectrum_of

TYPICAL_FUNCTIONS = 32  # the size of a step's time basis, roughly, and so the fields that a path needs at once
UNBALANCED = 4.0  # times the bound on its rates, past which the norm of a drift is worth lowering


class DriftOperator:
    def __init__(self, machine: Machine, matrix: sparse.csr_array, dtype: np.dtype, is_reused: bool) -> None:
        self.matrix, self.dtype, self._scales = matrix, dtype, _balancing(matrix) if machine.is_host else None
        self._balanced = (
            matrix if self._scales is None else sparse.csr_array(matrix * self._scales / self._scales[:, None])
        )
        self._flow = flow_for(machine, [self._balanced], dtype, 0.0, True, is_reused)
        self._responses = Cache(TYPICAL_FUNCTIONS * 16 * matrix.shape[0])

    @cached_property
    def spectrum(self) -> DriftSpectrum:
        return spectrum_of(self._balanced)

    def flow(self, length: float, x: np.ndarray) -> np.ndarray:
        """Return exp(length × drift) applied to each row of x."""
        if not x.any():
            return x
        weights, x = np.full((len(x), 1), length), np.ascontiguousarray(x, self.dtype)
        return self._flow(weights, x) if self._scales is None else self._flow(weights, x / self._scales) * self._scales

    def response(self, length: float, modes: int) -> Response:
        """Return the response to forcing in a step of this length, whose Brownian path has `modes` Gaussians."""
        found = self._responses.get((length, modes), partial(self.spectrum.response, length, modes))
        return found if self._scales is None else BalancedResponse(found, self._scales)


class BalancedResponse:
    """The response of a drift, from that of the same drift for a state that is divided by `scales`."""

    def __init__(self, inner: Response, scales: np.ndarray) -> None:
        self.inner, self.scales, self.n_functions = inner, scales, inner.n_functions

    def total(self, forces: np.ndarray) -> np.ndarray:
        return self.inner.total(forces / self.scales) * self.scales

    def each(self, fields: np.ndarray) -> np.ndarray:
        return self.inner.each(fields / self.scales) * self.scales


def _balancing(matrix: sparse.csr_array) -> np.ndarray | None:
    """Return scales for the state that bring the norm of a wave from ω² down to ω, or None if none are needed.

    A Chebyshev series costs what the norm says. Fields that are coupled by modes need no series.
    """
    sizes = abs(matrix)
    rows, columns = sizes.sum(axis=1), sizes.sum(axis=0)
    if len(rows) <= FEWEST_ROWS or not (rows * columns).all() or rows.max() <= UNBALANCED * rate_bound(matrix):
        return None
    return None if coupled_modes(matrix) else (rows / columns) ** 0.25
