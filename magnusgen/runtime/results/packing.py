"""A `Solution` as plain arrays and a header of JSON values that names them, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.grid import Grid
from ..base.limits import MAX_NOISES, MAX_PATHS, MAX_STEPS
from ..equations.coefficients import Sampled, SparseFormula, is_scipy, is_symbolic
from ..equations.equation import LinearSDE
from ..jit.bridge import codegen
from ..noise.brownian import Brownian
from ..noise.noise import Noise
from ..noise.sources import Drawn, Given, Joined, Refined, Source
from .solution import Solution

STEPS = ".steps"  # ends the name of an array that compresses well
_EXTRAS = ("drift_offset", "diffusion_offset", "correlation")

Node = dict[str, Any]


class _NotData(Exception):
    """A coefficient is code, which a file cannot hold."""


class Packer:
    """Each method returns the header's entry for an object, and keeps the object's arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, value: Any) -> str | None:
        if value is None:
            return None
        self.arrays[name] = np.asarray(value.get() if hasattr(value, "get") else value)  # CuPy's way to the host
        return name

    def steps(self, name: str, values: np.ndarray) -> str | None:
        """Differences of the bit patterns. They are exact, and on an even grid so few that they compress well."""
        bits = np.ascontiguousarray(values, np.float64 if values.dtype.kind == "f" else np.int64).view(np.int64)
        return self.array(name + STEPS, np.diff(bits, prepend=0))

    def solution(self, solution: Solution) -> Node:
        node: Node = {name: self.array(name, getattr(solution, name)) for name in ("ts", "xs", "x0", "ys", "exit_time")}
        points = solution.points and [self.array(f"points.{k}", axis) for k, axis in enumerate(solution.points)]
        brownian = self.brownian(solution.brownian)
        return node | {"stats": dict(solution.stats), "points": points, "brownian": brownian, "sde": self.sde(solution)}

    def brownian(self, brownian: Brownian) -> Node:
        grid, source = self.grid("brownian", brownian.noise.grid), self.source("brownian.source", brownian.noise.source)
        return {"n_paths": brownian.n_paths, "modes": brownian.noise.modes, "grid": grid, "source": source}

    def grid(self, name: str, grid: Grid) -> Node:
        return {"knots": self.steps(f"{name}.knots", grid.knots), "counts": self.steps(f"{name}.counts", grid.counts)}

    def source(self, name: str, source: Source) -> Node:
        if isinstance(source, Drawn):
            return {"kind": "drawn", "key": source.key, "n_noises": source.n_noises}
        if isinstance(source, Given):
            t, w = self.steps(f"{name}.t", source.t), self.array("brownian.w", source.w)
            return {"kind": "given", "key": source.key, "t": t, "w": w}
        node = {"parent": self.source(f"{name}.parent", source.parent), "known": source.known}
        if isinstance(source, Refined):
            return node | {"kind": "refined", "k": source.k}
        edges = self.steps(f"{name}.edges", source.edges)
        return node | {"kind": "joined", "grid": self.grid(name, source.grid), "edges": edges}

    def sde(self, solution: Solution) -> Node | None:
        """The equation whole, or nothing of it."""
        sde, own = solution.sde, Packer()
        if sde is None:
            return None
        try:
            drift = own.coefficient("sde.drift", sde.drift)
            diffusion = [own.coefficient(f"sde.diffusion.{j}", a) for j, a in enumerate(sde.diffusion)]
        except _NotData:
            return None
        self.arrays |= own.arrays
        extras = {name: self.array(f"sde.{name}", getattr(sde, name)) for name in _EXTRAS}
        return {"drift": drift, "diffusion": diffusion, "calculus": sde.calculus, **extras}

    def coefficient(self, name: str, c: Any) -> Node | None:
        if c is None:
            return None
        if isinstance(c, np.ndarray):
            return {"kind": "dense", "values": self.array(name, c)}
        if isinstance(c, Sampled):
            return {"kind": "sampled", "t": self.array(f"{name}.t", c.t), "values": self.array(name, c.values)}
        if isinstance(c, SparseFormula):
            axes = [self.array(f"{name}.axes.{k}", values) for k, values in enumerate(c.axes.values())]
            terms = [[_tree(f, list(c.axes)), self.coefficient(f"{name}.{k}", m)] for k, (f, m) in enumerate(c.terms)]
            return {"kind": "sparse formula", "axes": axes, "terms": terms}
        if is_scipy(c):
            parts = [self.array(f"{name}.{part}", getattr(c.tocsr(), part)) for part in ("data", "indices", "indptr")]
            return {"kind": "sparse", "dim": c.shape[0], "csr": parts}
        if is_symbolic(c):
            return {"kind": "formula", "rows": [[_tree(entry, []) for entry in row] for row in c.tolist()]}
        raise _NotData


class Unpacker:
    """Each method undoes its namesake in `Packer`."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays = arrays

    def array(self, name: str | None) -> Any:
        if name is None:
            return None
        array = self.arrays[name]
        return array.astype(array.dtype.newbyteorder("="), copy=False)

    def steps(self, name: str) -> np.ndarray:
        return self.array(name).cumsum(dtype=np.int64)

    def solution(self, node: Node) -> Solution:
        ts, xs, x0 = checks.times("ts", self.array(node["ts"])), self.array(node["xs"]), self.array(node["x0"])
        laid_for = (node["stats"]["scheme"], node["stats"]["order"]) if "scheme" in node["stats"] else None
        brownian, ys = self.brownian(node["brownian"], laid_for), self.array(node["ys"])
        if xs.shape != (shape := (brownian.n_paths, len(ts), *x0.shape)):
            raise ValueError(f"xs has shape {xs.shape}, and the rest of the file implies {shape}")
        points = node["points"] and tuple(map(self.array, node["points"]))
        solution = Solution(ts, xs, brownian, node["stats"], node["sde"] and self.sde(node["sde"], points), x0)
        solution.__dict__.update(points=points, ys=ys, exit_time=self.array(node["exit_time"]))
        return solution

    def brownian(self, node: Node, laid_for: tuple[str, int] | None) -> Brownian:
        n_paths, modes = checks.integer("n_paths", node["n_paths"], 1, MAX_PATHS), _count(node, "modes")
        return Brownian.of(Noise(self.grid(node["grid"]), self.source(node["source"]), n_paths, modes, laid_for))

    def grid(self, node: Node) -> Grid:
        knots, counts = checks.times("knots", self.steps(node["knots"]).view(np.float64)), self.steps(node["counts"])
        if len(counts) != len(knots) - 1 or counts.min() < 1:
            raise ValueError("the counts of a grid do not fit its knots")
        return Grid(knots, counts)

    def source(self, node: Node) -> Source:
        match node:
            case {"kind": "drawn", "key": [int(low), int(high)]}:
                return Drawn((low, high), checks.integer("n_noises", node["n_noises"], 0, MAX_NOISES))
            case {"kind": "given", "key": [int(low), int(high)]}:
                w = checks.array("w", self.array(node["w"]), real=True)
                return Given(self.steps(node["t"]).view(np.float64), w, (low, high))
            case {"kind": "refined", "parent": parent}:
                return Refined(self.source(parent), _count(node, "k"), _count(node, "known"))
            case {"kind": "joined", "parent": parent, "grid": grid, "edges": edges}:
                return Joined(self.source(parent), self.grid(grid), self.steps(edges), _count(node, "known"))
        raise ValueError(f"{checks.show(node)} is no source of noise")

    def sde(self, node: Node, points: tuple[np.ndarray, ...] | None) -> LinearSDE:
        drift, *diffusion = map(self.coefficient, [node["drift"], *node["diffusion"]])
        extras = {name: self.array(node[name]) for name in _EXTRAS}
        sde = LinearSDE(drift=drift, diffusion=diffusion or None, calculus=node["calculus"], **extras)
        sde.__dict__["points"] = points
        return sde

    def coefficient(self, node: Node | None) -> Any:
        match node:
            case None:
                return None
            case {"kind": "dense", "values": values}:
                return self.array(values)
            case {"kind": "sampled", "t": t, "values": values}:
                return Sampled(self.array(t), self.array(values))
            case {"kind": "sparse formula", "axes": axes, "terms": terms}:
                pairs = tuple((_expression(factor), self.coefficient(matrix)) for factor, matrix in terms)
                return SparseFormula(pairs, {_expression(["axis", k]): self.array(x) for k, x in enumerate(axes)})
            case {"kind": "sparse", "dim": d, "csr": parts}:
                from scipy.sparse import csr_array

                matrix = csr_array(tuple(map(self.array, parts)), shape=(d, d))
                matrix.check_format()  # kernels trust the indices
                return matrix
            case {"kind": "formula", "rows": rows}:
                return [[_expression(entry) for entry in row] for row in rows]
        raise ValueError(f"{checks.show(node)} is no coefficient")


def _count(node: Node, name: str) -> int:
    return checks.integer(name, node[name], 1, MAX_STEPS)


def _tree(x: Any, axes: list[Any]) -> list[Any]:
    if (tree := codegen("trees").as_tree(x, axes)) is None:
        raise _NotData
    return tree


def _expression(tree: Any) -> Any:
    return codegen("trees").from_tree(tree)
