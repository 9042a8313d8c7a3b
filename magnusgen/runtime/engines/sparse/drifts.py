"""The exponential of one sparse drift and its responses to forcing, cached for the steps that share the drift."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .cache import Cache
from .flows import flow_for
from .polynomial import Machine
from .responses import Response, Spectrum, spectrum_of

TYPICAL_FUNCTIONS = 32  # the size of a step's time basis, roughly, and so the fields that a path needs at once


class DriftOperator:
    def __init__(self, machine: Machine, matrix: sparse.csr_array, dtype: np.dtype, is_reused: bool) -> None:
        self.matrix, self.dtype = matrix, dtype
        self._flow = flow_for(machine, [matrix], dtype, 0.0, True, is_reused)
        self._responses = Cache(TYPICAL_FUNCTIONS * 16 * matrix.shape[0])

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.matrix)

    def flow(self, length: float, x: np.ndarray) -> np.ndarray:
        """Return exp(length × drift) applied to each row of x."""
        if not x.any():
            return x
        return self._flow(np.full((len(x), 1), length), np.ascontiguousarray(x, self.dtype))

    def response(self, length: float, modes: int) -> Response:
        """Return the response to forcing in a step of this length, whose Brownian path has `modes` Gaussians."""
        return self._responses.get((length, modes), partial(self.spectrum.response, length, modes))
