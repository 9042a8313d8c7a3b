"""What `trajectories` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..parameters.values import Given


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories:
    """Entry [i, k] of each array is path i at `ts[k]`. The shape of a sweep comes before both.

    `states` are normalised kets or density matrices. `record` is Y, with an entry for each channel, and
    `log_likelihood` is the log density of the record so far, against pure noise.
    """

    ts: np.ndarray
    states: np.ndarray | None
    expectations: np.ndarray | None
    record: np.ndarray
    log_likelihood: np.ndarray
    stats: Mapping[str, Any]
    params: Mapping[str, Given]

    @property
    def sweep(self) -> tuple[int, ...]:
        """The shape of the sweep in `params`."""
        return self.log_likelihood.shape[:-2]

    def __repr__(self) -> str:
        arrays = {"states": self.states, "expectations": self.expectations, "record": self.record}
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array is not None)
        return f"Trajectories({shapes}, t from {self.ts[0]:g} to {self.ts[-1]:g}, n_steps={self.stats['n_steps']})"
