"""What `moments` returns."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from ..base import checks
from ..covariance.study import UndefinedMoment
from ..parameters.values import Given, sweep_of
from . import drawing, storage
from .moment_plots import draw_moment
from .packing import Node, Packer
from .sweeps import Sweep
from .unpacking import Unpacker

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEMBERS = ("mean", "variance", "covariance", "growth_rate")


@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The exact moments of a linear equation. Each member is computed when it is first used.

    Attributes:
        ts: the saved times.
        params: the values of the parameters. The shape of their sweep leads every member.
        points: the grid of an SPDE along each of its axes, or None.

    Example:
        >>> import magnusgen as mg
        >>> sde = mg.LinearSDE(drift=[[0, 1], [-1, -0.5]], diffusion_offset=[0, 1])
        >>> mg.moments(sde, [0, 1, 2], x0=[1, 0]).covariance.shape
        (3, 2, 2)
    """

    ts: np.ndarray
    _compute: Callable[[str, str | None], np.ndarray]  # a member, or its derivative in a parameter
    params: Mapping[str, Given] = field(default_factory=dict)
    _gradient: tuple[str, ...] = ()
    points: tuple[np.ndarray, ...] | None = None
    _derivative_in: str | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        """E X, of the shape (*sweep, len(ts), *x0.shape)."""
        return self._compute("mean", self._derivative_in)

    @cached_property
    def variance(self) -> np.ndarray:
        """E|X − E X|² for each entry, of the same shape."""
        if "covariance" in vars(self):
            return self.covariance.diagonal(axis1=-2, axis2=-1).real.reshape(self.mean.shape)
        return self._compute("variance", self._derivative_in)

    @cached_property
    def covariance(self) -> np.ndarray:
        """E[(x − E x)(x − E x)†], of the shape (*sweep, len(ts), d, d). It needs a vector as x0."""
        return self._compute("covariance", self._derivative_in)

    @cached_property
    def growth_rate(self) -> np.ndarray:
        """The rate at which E‖X‖² grows from the worst start, offsets aside. Below 0 is mean-square stability."""
        return self._compute("growth_rate", self._derivative_in)

    @cached_property
    def gradients(self) -> Mapping[str, "Moments"]:
        """For each parameter in `gradient`, the derivatives of the members, under the same names."""
        return {name: replace(self, _gradient=(), _derivative_in=name) for name in self._gradient}

    @property
    def sweep(self) -> tuple[int, ...]:
        """The shape to which the arrays in `params` broadcast."""
        return sweep_of(self.params)

    def plot(
        self, *, member: str | None = None, entries: drawing.Entries | None = None, band: float = 0.95,
        gradient: str | None = None, figure: "Figure | None" = None,
    ) -> "Figure":  # fmt: skip
        """Draw a member over time, or over a sweep or the grid of an SPDE at the last time.

        Args:
            member: "mean", "variance" or "growth_rate". The default is the mean, and for a sweep of constant
                coefficients the growth rate, with the border of stability.
            entries: the entries of the state to draw.
            band: the share of a Gaussian law with these moments that is shaded about the mean.
            gradient: a parameter, to draw the derivative in it.
            figure: a Matplotlib figure to draw on.
        """
        if not 0 <= band < 1:
            raise ValueError(f"band must be a share from 0 to below 1, such as 0.95, got {band!r}")
        sweep, (drawn, _) = Sweep.of(self.params), drawing.chosen(self, self.gradients, gradient, "X")
        member = member or ("growth_rate" if sweep.lengths and self.has("growth_rate") else "mean")
        values = getattr(drawn, checks.choice("member", member, ("mean", "variance", "growth_rate")))
        name, figure = member.replace("_", " "), figure or drawing.new_figure()
        name = name if gradient is None else f"∂({name})/∂{gradient}"
        values = np.reshape(values, sweep.lengths + np.shape(values)[len(sweep.shape) :])
        if member == "growth_rate":
            if not sweep.lengths:
                raise ValueError("growth_rate is drawn over a sweep, and params has no array of values")
            sweep.draw_values(figure, values, [()], name, level=0.0)
        elif sweep.lengths:
            last = values.take(-1, len(sweep.lengths))
            sweep.draw_values(figure, last, drawing.entries_of(entries, last.shape[len(sweep.lengths) :]), name)
        else:
            has_band = band and member == "mean" and gradient is None and self.has("variance")
            spread = np.sqrt(self.variance).reshape(values.shape) if has_band else np.zeros(values.shape)
            width = NormalDist().inv_cdf((1 + band) / 2) * spread
            draw_moment(figure, self.ts, self.points, values, width, entries, name)
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Compute every member that this equation has, and write an .npz file that `mg.load` and plain NumPy open."""
        packer, members = Packer(), {}
        for member in reversed(MEMBERS):  # the variance then follows from the covariance
            if self.has(member):
                slopes = {name: getattr(each, member) for name, each in self.gradients.items()}
                own = packer.array(member, getattr(self, member))
                members[member] = {"value": own, "gradients": packer.by_name(f"{member}.gradient", slopes)}
        points = self.points and [packer.array(f"points.{k}", axis) for k, axis in enumerate(self.points)]
        header: Node = {"ts": packer.array("ts", self.ts), "params": packer.by_name("params", self.params)}
        header |= {"members": members, "gradient": self._gradient, "points": points}
        storage.write(path, storage.MOMENTS, header, packer.arrays)

    @classmethod
    def unpacked(cls, header: Node, arrays: storage.Arrays) -> "Moments":
        """Rebuild the moments from the header and the arrays that `save` wrote."""
        unpacker = Unpacker(arrays)
        held = {
            member: {None: unpacker.array(node["value"]), **unpacker.by_name(node["gradients"])}
            for member, node in header["members"].items()
        }

        def stored(member: str, gradient: str | None) -> np.ndarray:
            if member not in held:
                raise UndefinedMoment(f"the file holds no {member}, since there was none or it did not fit in memory")
            return held[member][gradient][()]

        points = header["points"] and tuple(map(unpacker.array, header["points"]))
        params = unpacker.by_name(header["params"])
        return cls(unpacker.array(header["ts"]), stored, params, tuple(header["gradient"]), points)

    def has(self, member: str) -> bool:
        """Compute a member, and return False if this equation has none or there is no room for it."""
        try:
            getattr(self, member)
        except UndefinedMoment:
            return False
        return True

    def __repr__(self) -> str:
        parts = [f"{len(self.ts)} times from {self.ts[0]:g} to {self.ts[-1]:g}"]
        parts += [f"sweep {self.sweep}"] * bool(self.sweep)
        parts += [f"gradients in {', '.join(self._gradient)}"] * bool(self._gradient)
        return f"Moments({', '.join(parts)})"
