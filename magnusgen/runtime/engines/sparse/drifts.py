"""All that the scheme "forced" makes of one drift, kept for the steps that share it."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .flows import flow_for
from .kept import Kept
from .polynomial import Machine
from .responses import Response, Spectrum, spectrum_of

FUNCTIONS = 32  # of time in a step, about, and so the fields that a path needs at once


class Drift:
    def __init__(self, machine: Machine, matrix: sparse.csr_array, dtype: np.dtype, is_reused: bool) -> None:
        self.matrix, self.dtype = matrix, dtype
        self._flow = flow_for(machine, [matrix], dtype, 0.0, True, is_reused)
        self._responses = Kept[Response](FUNCTIONS * 16 * matrix.shape[0])

    @cached_property
    def spectrum(self) -> Spectrum:
        return spectrum_of(self.matrix)

    def flow(self, length: float, x: np.ndarray) -> np.ndarray:
        """exp(length × drift) on rows."""
        if not x.any():
            return x
        return self._flow(np.full((len(x), 1), length), np.ascontiguousarray(x, self.dtype))

    def response(self, length: float, modes: int) -> Response:
        return self._responses.get((length, modes), partial(self.spectrum.response, length, modes))
