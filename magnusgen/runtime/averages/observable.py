"""The function whose mean is taken."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..engines.cuda import device
from ..stepping.state import State


class Observable(NamedTuple):
    """The user's f, checked, and where its chunks are made."""

    f: Callable[[np.ndarray], ArrayLike] | None
    shape: tuple[int, ...]  # of x0
    backend: str
    on_device: bool

    def __call__(self, xs: np.ndarray) -> np.ndarray:
        found = xs if self.f is None else self.f(xs)
        values = (device.cupy() if checks.is_on_device(found) else np).asarray(found)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"f must return numbers, got {checks.show(values.tolist())}")
        if values.shape[:1] != xs.shape[:1] or not values.size:
            raise ValueError(f"f must return a row for each path: it got shape {xs.shape}, and returned {values.shape}")
        return values

    def of_run(self, out: State) -> np.ndarray:
        return self(out["x"].reshape(*out["x"].shape[:2], *self.shape))

    def for_pilot(self, xs: np.ndarray) -> np.ndarray:
        """Pilots run on the host, but f always sees one kind of array."""
        return checks.on_host(self(device.cupy().asarray(xs) if self.on_device and self.f else xs))
