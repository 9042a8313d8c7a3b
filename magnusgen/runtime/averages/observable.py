"""The function whose mean is taken."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..engines.cuda import device
from ..stepping.state import State


class Observable(NamedTuple):
    """The user's f, whose results are checked, and the device on which it gets its chunks of paths."""

    f: Callable[[np.ndarray], ArrayLike] | None
    shape: tuple[int, ...]  # of x0
    backend: str
    on_device: bool
    derivative: Callable[[np.ndarray], ArrayLike] | None = None  # ∂f/∂xs, if the user gives it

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
        """Return f of a pilot's chunk on the host. The chunk visits the device if f expects CuPy arrays."""
        return checks.on_host(self(device.cupy().asarray(xs) if self.on_device and self.f else xs))

    def derivative_at(self, xs: np.ndarray) -> np.ndarray:
        """Return the user's derivative for a chunk on the host, after checking it. For real states it is real."""
        assert self.derivative is not None
        found = np.asarray(checks.on_host(self.derivative(device.cupy().asarray(xs) if self.on_device else xs.copy())))
        if found.dtype.kind not in "biufc":
            raise TypeError(f"derivative must return numbers, got {checks.show(found.tolist())}")
        if found.shape != xs.shape:
            raise ValueError(f"derivative must return the shape of xs, which is {xs.shape}, got shape {found.shape}")
        return found if xs.dtype.kind == "c" else found.real
