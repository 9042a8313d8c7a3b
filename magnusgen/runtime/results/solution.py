"""What `solve` and `expand` return."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..equations.equation import LinearSDE
from ..equations.inputs import ExecutorLike, GradientLike
from ..equations.samples import PerPath
from ..noise.brownian import Brownian
from ..noise.coloured.values import traces_at
from ..noise.noise import Noise
from ..parameters.base_study import BaseStudy, FrontEnd
from ..parameters.values import Given, sweep_of
from ..reverse.solutions import pull_back
from . import storage
from .drawing import Entries
from .packing import Contents, Node, Packer, Stats
from .plot import plot
from .unpacking import Unpacker

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Logarithms = Callable[[], np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The paths of an SDE at the saved times, as `solve` and `expand` return them.

    Attributes:
        ts: the saved times.
        xs: the states, with shape (*sweep, n_paths, len(ts), *shape of one start).
        brownian: the noise that drove `sde` from `x0`.
        stats: how the paths were computed, such as the scheme, its order and the number of steps.
        sde, x0, params: the equation, the start and the values of the parameters.
        gradients: for each parameter in `gradient`, the derivative of `xs` in it.
        log_norms: with `normalize`, the logarithm of the norm by which each state was divided: (*sweep, n_paths,
            len(ts)).
        log_norm_gradients: the derivatives of `log_norms`.

    Example:
        >>> import magnusgen as mg
        >>> mg.solve(mg.LinearSDE(drift=-1, diffusion=0.5), [0, 0.5, 1], x0=[1], n_paths=4).xs.shape
        (4, 3, 1)
    """

    ts: np.ndarray
    xs: np.ndarray
    brownian: Brownian
    stats: Stats
    sde: LinearSDE | FrontEnd | None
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
        cls, study: BaseStudy, out: np.ndarray, noise: Noise, stats: Stats, logarithms: Logarithms | None = None
    ) -> "Solution":
        """Make a solution from the array `out`, which the steps of a study have filled."""
        log_norms, slopes = None, dict[str, np.ndarray]()
        if study.first.normalises:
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
        """The axes of an SPDE's grid, or None for any other equation."""
        return self.sde.points if self.sde else None

    @cached_property
    def traces(self) -> Mapping[str, np.ndarray]:
        """Each parameter that is an `OU` or a `Spectrum`, at `ts`, with the shape (n_paths, len(ts))."""
        return traces_at(self.params, self.brownian.noise, self.ts)

    @cached_property
    def ys(self) -> np.ndarray | None:
        """The logarithms Y from `expand` on a dense equation, or else None.

        Their shape is (n_paths, len(ts), d, d), with d + 1 in place of d if the equation has offsets.
        """
        return self._logarithms() if self._logarithms else None

    @cached_property
    def exit_time(self) -> np.ndarray | None:
        """The first saved time at which each path has ‖Y‖₂ ≥ π, or infinity. It is None if there are no `ys`."""
        if self.ys is None:
            return None
        ys = self.ys.reshape(-1, *self.ys.shape[-3:])
        parts = pieces(range(len(ys)), SCRATCH_BYTES // ys[0].nbytes)
        outside = np.concatenate([_is_outside(ys[part.start : part.stop]) for part in parts])
        return np.where(outside.any(axis=1), self.ts[outside.argmax(axis=1)], np.inf).reshape(self.ys.shape[:-3])

    def pullback(
        self, c: ArrayLike, *, gradient: GradientLike = None, executor: ExecutorLike = None
    ) -> dict[str, np.ndarray]:
        """Return the derivatives of Re Σ conj(c) · xs, for the price of a few solves however many there are.

        Args:
            c: the cotangent, in the shape of `xs`. For the derivatives of a loss, give ∂loss/∂xs.
            gradient: the parameters in which to differentiate; by default all that have given values.
            executor: a concurrent.futures.Executor or a Dask Client to spread the paths over.

        Returns:
            For each parameter, and for "x0", an array in the shape of its values: an entry for each point of a sweep,
            each sample or each path. The derivative in a complex number is ∂/∂Re + i ∂/∂Im.

        Example:
            >>> import magnusgen as mg, sympy
            >>> sde = mg.LinearSDE(drift=sympy.Symbol("u"))
            >>> sol = mg.solve(sde, [0, 1], x0=[3], params={"u": mg.Sampled([0, 0.25], [3, -1])})
            >>> {name: value.round(6).tolist() for name, value in sol.pullback([[[0], [1]]]).items()}
            {'u': [0.75, 2.25], 'x0': [1.0]}
        """
        return pull_back(self, c, gradient, executor)

    def plot(
        self, *, entries: Entries | None = None, n_paths: int = 10, band: float = 0.9, figure: "Figure | None" = None,
        gradient: str | None = None,
    ) -> "Figure":  # fmt: skip
        """Draw paths with their mean and a quantile band, a sweep, or the field of an SPDE, and return the figure.

        A sweep is drawn at the last time: as curves over its parameter, or with two axes as an image of the mean. Paths
        that overflowed are left out.

        Args:
            entries: indices into X, one for each panel. By default all of a small X is drawn, a corner of a large one,
                and the whole field of an SPDE.
            n_paths: how many single paths to draw.
            band: the share of paths that lie in the band.
            figure: the figure to draw in, in place of a new one from pyplot.
            gradient: the parameter whose gradient to draw, in place of X.
        """
        return plot(self, entries=entries, n_paths=n_paths, band=band, figure=figure, gradient=gradient)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `mg.load` and plain NumPy open."""
        packer = Packer()
        header = packer.solution(Contents(*(getattr(self, name) for name in Contents._fields)))
        storage.write(path, storage.SOLUTION, header, packer.arrays)

    @classmethod
    def unpacked(cls, header: Node, arrays: storage.Arrays) -> "Solution":
        """Rebuild a solution from the header and the arrays that `save` wrote."""
        members = Unpacker(arrays).solution(header)._asdict()
        derived = {name: members.pop(name) for name in ("points", "ys", "exit_time", "traces")}
        solution = cls(**members)
        solution.__dict__.update(derived)
        return solution

    def __getstate__(self) -> dict[str, object]:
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
    """Return where ‖Y‖₂ ≥ π. It lies between ‖Y‖_F / √d and ‖Y‖_F, so few matrices need their singular values."""
    with np.errstate(over="ignore", invalid="ignore"):
        norms = np.linalg.norm(ys, axis=(-2, -1))
    unsure = (norms >= np.pi) & (norms < np.pi * np.sqrt(ys.shape[-1]))
    norms[unsure] = np.linalg.norm(ys[unsure], 2, axis=(-2, -1))
    return ~(norms < np.pi)
