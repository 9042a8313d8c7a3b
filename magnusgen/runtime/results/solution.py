"""What `solve` and `expand` return."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..equations.equation import LinearSDE
from ..noise.brownian import Brownian


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """`xs[i, k]` is path i at `ts[k]`. `brownian` is the noise that drove `sde` from `x0`."""

    ts: np.ndarray
    xs: np.ndarray
    brownian: Brownian
    stats: Mapping[str, Any]
    sde: LinearSDE | None
    x0: np.ndarray
    _logarithms: Callable[[], np.ndarray] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "stats", MappingProxyType(dict(self.stats)))

    @cached_property
    def points(self) -> tuple[np.ndarray, ...] | None:
        """The axes of an SPDE's grid."""
        return self.sde.points if self.sde else None

    @cached_property
    def ys(self) -> np.ndarray | None:
        """From `expand` on a dense equation: the logarithms, (n_paths, len(ts), d, d); d + 1 with offsets."""
        return self._logarithms() if self._logarithms else None

    @cached_property
    def exit_time(self) -> np.ndarray | None:
        """Where there are `ys`: each path's first saved time with ‖Y‖₂ ≥ π, else infinity."""
        if self.ys is None:
            return None
        parts = pieces(range(len(self.ys)), SCRATCH_BYTES // self.ys[0].nbytes)
        outside = np.concatenate([_is_outside(self.ys[part.start : part.stop]) for part in parts])
        return np.where(outside.any(axis=1), self.ts[outside.argmax(axis=1)], np.inf)

    def plot(self, **keywords: Any) -> Any:
        """Draw paths with their mean and a quantile band, or the field of an SPDE. Returns the Matplotlib figure."""
        from .plot import plot

        return plot(self, **keywords)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `mg.load` and plain NumPy open."""
        from .storage import save

        save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stats": dict(self.stats)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, stats=MappingProxyType(state["stats"]))

    def __repr__(self) -> str:
        stats = ", ".join(f"{name}={self.stats[name]!r}" for name in ("order", "n_steps", "backend"))
        return f"Solution(xs {self.xs.shape} {self.xs.dtype}, t from {self.ts[0]:g} to {self.ts[-1]:g}, {stats})"


def _is_outside(ys: np.ndarray) -> np.ndarray:
    """‖Y‖₂ lies between the Frobenius norm over √d and that norm, so few need a singular value."""
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.linalg.norm(ys, axis=(-2, -1))
    unsure = (norms >= np.pi) & (norms < np.pi * np.sqrt(ys.shape[-1]))
    norms[unsure] = np.linalg.norm(ys[unsure], 2, axis=(-2, -1))
    return ~(norms < np.pi)
