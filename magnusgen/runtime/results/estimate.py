"""What `estimate` returns."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from ..averages.average import Average
from ..parameters.values import Given, Params, sweep_of
from . import drawing, storage
from .packing import Node, Packer, Stats
from .sweeps import Sweep
from .unpacking import Unpacker

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """The mean of a quantity over paths, with its standard error, as `estimate` and `lyapunov` return it.

    Attributes:
        mean, stderr: each has the shape of the sweep, followed by that of the quantity on one path.
        bias: a bound on what the steps may add to each entry of `mean`, as the pilot found it. It is None with `dt`.
        n_paths: the number of paths in the mean.
        stats: how the paths were computed, such as the scheme and the number of steps.
        params: the values of the parameters.
        gradients: for each parameter in `gradient`, the `Estimate` of the mean's derivative in it.

    Example:
        >>> import magnusgen as mg
        >>> sde = mg.LinearSDE(drift=-1, diffusion=0.5)
        >>> mg.estimate(sde, [0, 1], lambda xs: xs[:, -1] ** 2, x0=[1], n_paths=100, rng=1).mean.shape
        (1,)
    """

    mean: np.ndarray
    stderr: np.ndarray
    n_paths: int
    stats: Stats
    params: Mapping[str, Given] = field(default_factory=dict)
    gradients: Mapping[str, "Estimate"] = field(default_factory=dict)
    bias: np.ndarray | None = None

    @classmethod
    def of(
        cls, params: Params, mean: np.ndarray, stderr: np.ndarray, n_paths: int, stats: Stats,
        bias: np.ndarray | None = None,
    ) -> "Estimate":  # fmt: skip
        """Make an estimate from flat averages, whose axes are the value and its gradients, and then the sweep."""
        if not params.shape and not params.gradient:
            return cls(mean, stderr, n_paths, stats, params.values, bias=bias)
        shape = (len(mean), *params.shape, *mean.shape[2:])
        biases = [None] * len(mean) if bias is None else list(bias.reshape(shape))
        parts = zip(mean.reshape(shape), stderr.reshape(shape), biases)
        own, *slopes = (cls(m, s, n_paths, stats, params.values, bias=b) for m, s, b in parts)
        return replace(own, gradients=dict(zip(params.gradient, slopes)))

    @classmethod
    def of_parts(cls, params: Params, value: Average, gradients: Mapping[str, Average]) -> "Estimate":
        """Make an estimate from averages that have their shapes already."""
        values = params.values
        own, *slopes = (
            cls(a.mean, a.stderr, a.n_paths, a.stats, values, bias=a.bias) for a in (value, *gradients.values())
        )
        return replace(own, gradients=dict(zip(gradients, slopes)))

    @property
    def sweep(self) -> tuple[int, ...]:
        """The shape to which the arrays in `params` broadcast, and which leads `mean` and `stderr`."""
        return sweep_of(self.params)

    @property
    def shows_bias(self) -> bool:
        """Whether `bias` exceeds `stderr` in some entry, so that the error bar alone would mislead."""
        return self.bias is not None and bool((self.bias > self.stderr).any())

    def plot(
        self, *, entries: drawing.Entries | None = None, band: float = 0.95, gradient: str | None = None,
        figure: "Figure | None" = None,
    ) -> "Figure":  # fmt: skip
        """Draw a sweep: the mean with its confidence `band`, or an image of it. The keywords are as for a solution."""
        sweep, (drawn, name) = Sweep.of(self.params), drawing.chosen(self, self.gradients, gradient, "f")
        if not sweep.lengths:
            raise ValueError("plot draws an Estimate over a sweep, and this one has no array of values in params")
        if not 0 <= band < 1:
            raise ValueError(f"band must be a confidence from 0 to below 1, such as 0.95, got {band!r}")
        shape = drawn.mean.shape[len(sweep.shape) :]
        indices, figure = drawing.entries_of(entries, shape), figure or drawing.new_figure()
        mean, stderr = (array.reshape(sweep.lengths + shape) for array in (drawn.mean, drawn.stderr))
        sweep.draw_means(figure, mean, stderr, indices, band, name)
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file that `mg.load` and plain NumPy open."""
        packer = Packer()
        header = {"n_paths": self.n_paths, "stats": dict(self.stats), "params": packer.by_name("params", self.params)}
        for key in ("mean", "stderr"):
            slopes = {name: getattr(gradient, key) for name, gradient in self.gradients.items()}
            header |= {key: packer.array(key, getattr(self, key)), f"{key}s": packer.by_name(f"{key}.gradient", slopes)}
        if self.bias is not None:
            biases = {name: slope.bias for name, slope in self.gradients.items() if slope.bias is not None}
            header |= {"bias": packer.array("bias", self.bias), "biases": packer.by_name("bias.gradient", biases)}
        storage.write(path, storage.ESTIMATE, header, packer.arrays)

    @classmethod
    def unpacked(cls, header: Node, arrays: storage.Arrays) -> "Estimate":
        """Rebuild an estimate from the header and the arrays that `save` wrote."""
        unpacker = Unpacker(arrays)
        rest = header["n_paths"], header["stats"], unpacker.by_name(header["params"])
        means, stderrs = unpacker.by_name(header["means"]), unpacker.by_name(header["stderrs"])
        bias = unpacker.array(header["bias"])[()] if "bias" in header else None
        biases = {name: each[()] for name, each in unpacker.by_name(header.get("biases", {})).items()}
        gradients = {name: cls(means[name][()], stderrs[name][()], *rest, bias=biases.get(name)) for name in means}
        return cls(unpacker.array(header["mean"])[()], unpacker.array(header["stderr"])[()], *rest, gradients, bias)

    def __repr__(self) -> str:
        rest = f"n_paths={self.n_paths}" + f", gradients in {', '.join(self.gradients)}" * bool(self.gradients)
        bias = self.bias if self.shows_bias else None
        if np.size(self.mean) <= 4:
            if bias is not None:
                rest = f"bias up to [{' '.join(f'{x:.2g}' for x in np.ravel(bias))}], {rest}"
            mean = " ".join(f"{x:.6g}" for x in np.ravel(self.mean))
            stderr = " ".join(f"{x:.2g}" for x in np.ravel(self.stderr))
            return f"Estimate([{mean}] ± [{stderr}], {rest})"
        if bias is not None:
            rest = f"bias up to {bias.max():.2g}, {rest}"
        return f"Estimate(shape {self.mean.shape}, largest stderr {self.stderr.max():.2g}, {rest})"
