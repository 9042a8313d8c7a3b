"""What `solve` and `expand` return."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..equations.equation import LinearSDE
from ..equations.samples import PerPath
from ..noise.brownian import Brownian
from ..noise.noise import Noise
from ..parameters.study import Study
from ..parameters.values import Given, sweep_of
from . import storage
from .packing import Contents, Node, Packer, Stats
from .plot import plot
from .unpacking import Unpacker

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Logarithms = Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """`xs[i, k]` is path i at `ts[k]`, after the axes of a sweep. `brownian` is the noise that drove `sde` from `x0`.

    `gradients[name]` is the derivative of `xs` in that parameter. If there are `log_norms`, each state has been
    divided by its norm, and `log_norm_gradients` holds their derivatives.
    """

    ts: np.ndarray
    xs: np.ndarray
    brownian: Brownian
    stats: Stats
    sde: LinearSDE | None
    x0: np.ndarray | PerPath
    _logarithms: Logarithms | None = None
    params: Mapping[str, Given] = field(default_factory=dict)
    gradients: Mapping[str, np.ndarray] = field(default_factory=dict)
    log_norms: np.ndarray | None = None
    log_norm_gradients: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stats", MappingProxyType(dict(self.stats)))

    @classmethod
    def of(
        cls, study: Study, out: np.ndarray, noise: Noise, stats: Stats, logarithms: Logarithms | None = None
    ) -> "Solution":
        """From what the study's task has filled."""
        log_norms, slopes = None, dict[str, np.ndarray]()
        if study.first.model.normalises:
            out, log_norms, slopes = study.split_normalised(out)
        xs, gradients = study.split(out)
        brownian, params = Brownian.of(noise), study.params.values
        return cls(
            study.first.ts, xs, brownian, stats, study.sde, study.x0, logarithms, params, gradients, log_norms, slopes
        )

    @property
    def sweep(self) -> tuple[int, ...]:
        """The shape to which the arrays in `params` broadcast, and which leads `xs`."""
        return sweep_of(self.params)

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
        ys = self.ys.reshape(-1, *self.ys.shape[-3:])
        parts = pieces(range(len(ys)), SCRATCH_BYTES // ys[0].nbytes)
        outside = np.concatenate([_is_outside(ys[part.start : part.stop]) for part in parts])
        return np.where(outside.any(axis=1), self.ts[outside.argmax(axis=1)], np.inf).reshape(self.ys.shape[:-3])

    def plot(self, **keywords: Any) -> "Figure":
        """Draw paths with their mean and a quantile band, a sweep, or the field of an SPDE. Returns the figure."""
        return plot(self, **keywords)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `mg.load` and plain NumPy open."""
        packer = Packer()
        header = packer.solution(Contents(*(getattr(self, name) for name in Contents._fields)))
        storage.write(path, storage.SOLUTION, header, packer.arrays)

    @classmethod
    def unpacked(cls, header: Node, arrays: storage.Arrays) -> "Solution":
        members = Unpacker(arrays).solution(header)._asdict()
        derived = {name: members.pop(name) for name in ("points", "ys", "exit_time")}
        solution = cls(**members)
        solution.__dict__.update(derived)
        return solution

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"stats": dict(self.stats)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(
            {"params": {}, "gradients": {}, "log_norm_gradients": {}} | state, stats=MappingProxyType(state["stats"])
        )

    def __repr__(self) -> str:
        stats = ", ".join(f"{name}={self.stats[name]!r}" for name in ("order", "n_steps", "backend"))
        stats += f", gradients in {', '.join(self.gradients)}" * bool(self.gradients)
        return f"Solution(xs {self.xs.shape} {self.xs.dtype}, t from {self.ts[0]:g} to {self.ts[-1]:g}, {stats})"


def _is_outside(ys: np.ndarray) -> np.ndarray:
    """‖Y‖₂ lies between the Frobenius norm over √d and that norm, so few need a singular value."""
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.linalg.norm(ys, axis=(-2, -1))
    unsure = (norms >= np.pi) & (norms < np.pi * np.sqrt(ys.shape[-1]))
    norms[unsure] = np.linalg.norm(ys[unsure], 2, axis=(-2, -1))
    return ~(norms < np.pi)
