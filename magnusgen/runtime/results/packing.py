"""Turning a result into plain arrays and a header of JSON values that names them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..base.grid import Grid
from ..equations.coefficients import Coefficient, Expression, SparseFormula, is_scipy, is_symbolic
from ..equations.equation import LinearSDE
from ..equations.field_noise import FieldNoise
from ..equations.samples import PerPath, Sampled, SampledColumns
from ..jit import bridge
from ..noise.area_sources import JoinedWithAreas, RefinedWithAreas
from ..noise.brownian import Brownian
from ..noise.coloured.processes import ColouredProcess
from ..noise.sources import Drawn, Given, Joined, Refined, Source
from ..parameters import values
from ..parameters.base_study import FrontEnd
from .processes import packed_process

STEPS = ".steps"  # ends the name of an array that compresses well

Node = dict[str, Any]  # of JSON
Stats = Mapping[str, Any]


class Contents(NamedTuple):
    """The members of a `Solution` that a file holds."""

    ts: np.ndarray
    xs: np.ndarray
    brownian: Brownian
    stats: Stats
    sde: LinearSDE | FrontEnd | None
    x0: np.ndarray | PerPath
    params: Mapping[str, values.Given]
    gradients: Mapping[str, np.ndarray]
    log_norms: np.ndarray | None
    log_norm_gradients: Mapping[str, np.ndarray]
    points: tuple[np.ndarray, ...] | None
    ys: np.ndarray | None
    exit_time: np.ndarray | None
    traces: Mapping[str, np.ndarray]


class _NotData(Exception):
    """A coefficient is code, which a file cannot hold."""


class Packer:
    """Each method returns the header's entry for an object, and keeps the object's arrays."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, value: ArrayLike | None) -> str | None:
        if value is None:
            return None
        self.arrays[name] = np.asarray(value.get() if hasattr(value, "get") else value)  # CuPy's way to the host
        return name

    def steps(self, name: str, values: np.ndarray) -> str | None:
        """Store the differences of the values' bit patterns, which are exact and on an even grid compress well."""
        bits = np.ascontiguousarray(values, np.float64 if values.dtype.kind == "f" else np.int64).view(np.int64)
        return self.array(name + STEPS, np.diff(bits, prepend=0))

    def solution(self, solution: Contents) -> Node:
        node: Node = {name: self.array(name, getattr(solution, name)) for name in ("ts", "xs", "ys", "exit_time")}
        node |= {"x0": self.value("x0", solution.x0), "log_norms": self.array("log_norms", solution.log_norms)}
        for name in ("params", "gradients", "log_norm_gradients", "traces"):
            node[name] = self.by_name(name, getattr(solution, name))
        points = solution.points and [self.array(f"points.{k}", axis) for k, axis in enumerate(solution.points)]
        brownian, stated = self.brownian(solution.brownian), solution.sde
        sde = self.sde(stated) if isinstance(stated, LinearSDE) else None
        if isinstance(stated, FrontEnd):
            node["nonlinear_sde"] = stated.as_data()
        return node | {"stats": dict(solution.stats), "points": points, "brownian": brownian, "sde": sde}

    def by_name(self, name: str, held: Mapping[str, values.Given]) -> Node:
        """Store values by parameter. A parameter's name may be any text, so only an identifier names an array."""
        places = (key if key.isidentifier() else k for k, key in enumerate(held))
        return {key: self.value(f"{name}.{place}", value) for place, (key, value) in zip(places, held.items())}

    def value(self, name: str, value: values.Given) -> Node | str | None:
        if isinstance(value, ColouredProcess):
            return packed_process(name, value, self.array)
        if isinstance(value, PerPath):
            return {"kind": "per path", "values": self.array(name, value.values)}
        if isinstance(value, Sampled):
            kind = "sampled columns" if isinstance(value, SampledColumns) else "sampled"
            return {"kind": kind, "t": self.array(f"{name}.t", value.t), "values": self.array(name, value.values)}
        return self.array(name, value)

    def brownian(self, brownian: Brownian) -> Node:
        noise = brownian.noise
        grid, source = self.grid("brownian", noise.grid), self.source("brownian.source", noise.source)
        return {
            "n_paths": noise.n_paths,
            "modes": noise.modes,
            "has_areas": noise.has_areas,
            "ranked": noise.ranked,
            "is_legacy": noise.is_legacy,
            "grid": grid,
            "source": source,
        }

    def grid(self, name: str, grid: Grid) -> Node:
        return {"knots": self.steps(f"{name}.knots", grid.knots), "counts": self.steps(f"{name}.counts", grid.counts)}

    def source(self, name: str, source: Source) -> Node:
        if isinstance(source, Drawn):
            return {"kind": "drawn", "key": source.key, "n_noises": source.n_noises}
        if isinstance(source, Given):
            t, w = self.steps(f"{name}.t", source.t), self.array("brownian.w", source.w)
            return {"kind": "given", "key": source.key, "t": t, "w": w}
        assert isinstance(source, Refined | Joined)
        node = {"parent": self.source(f"{name}.parent", source.parent), "known": source.known}
        areas = " with areas" * isinstance(source, RefinedWithAreas | JoinedWithAreas)
        if isinstance(source, Refined):
            return node | {"kind": "refined" + areas, "k": source.k}
        edges = self.steps(f"{name}.edges", source.edges)
        return node | {"kind": "joined" + areas, "grid": self.grid(name, source.grid), "edges": edges}

    def sde(self, sde: LinearSDE) -> Node | None:
        """Store the whole equation, or nothing of it if a coefficient is code."""
        own = Packer()
        try:
            node: Node = {
                name: own.several(f"sde.{name}", getattr(sde, name)) for name in ("diffusion", "diffusion_offset")
            }
            node["drift"] = own.coefficient("sde.drift", sde.drift)
            node["drift_offset"] = own.coefficient("sde.drift_offset", sde.drift_offset)
            node["mass"] = sde.mass and own.coefficient("sde.mass", sde.mass.matrix)
            node["field_noise"] = sde.field_noise and own.field_noise(sde.field_noise)
        except _NotData:
            return None
        self.arrays |= own.arrays
        return node | {"calculus": sde.calculus, "correlation": self.array("sde.correlation", sde.correlation)}

    def field_noise(self, field: FieldNoise) -> Node:
        node: Node = {name: self.array(f"sde.field.{name}", getattr(field, name)) for name in ("basis", "spectrum")}
        return node | {
            "scale": self.coefficient("sde.field.scale", field.scale),
            "shape": field.shape,
            "driven": field.driven,
        }

    def several(
        self, name: str, parts: np.ndarray | tuple[Coefficient, ...] | None
    ) -> list[Node | str | None] | str | None:
        if isinstance(parts, tuple):
            return [self.coefficient(f"{name}.{j}", c) for j, c in enumerate(parts)]
        return self.array(name, parts)

    def coefficient(self, name: str, c: Coefficient) -> Node | str | None:
        if c is None:
            return None
        if isinstance(c, np.ndarray):
            return {"kind": "dense", "values": self.array(name, c)}
        if isinstance(c, Sampled):
            return self.value(name, c)
        if isinstance(c, SparseFormula):
            axes = [self.array(f"{name}.axes.{k}", values) for k, values in enumerate(c.axes.values())]
            terms = [[_tree(f, list(c.axes)), self.coefficient(f"{name}.{k}", m)] for k, (f, m) in enumerate(c.terms)]
            return {"kind": "sparse formula", "axes": axes, "terms": terms}
        if is_scipy(c):
            parts = [self.array(f"{name}.{part}", getattr(c.tocsr(), part)) for part in ("data", "indices", "indptr")]
            return {"kind": "sparse", "dim": c.shape[0], "columns": c.shape[1], "csr": parts}
        if is_symbolic(c):
            return {"kind": "formula", "rows": [[_tree(entry, []) for entry in row] for row in c.tolist()]}
        raise _NotData


def _tree(x: Expression, axes: list[Expression]) -> list[object]:
    if (tree := bridge.trees.as_tree(x, axes)) is None:
        raise _NotData
    return tree
