"""Rebuilding a result from the arrays and the header that `packing` made, in any version of the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks
from ..base.grid import Grid
from ..base.limits import MAX_PATHS, MAX_STEPS
from ..equations.coefficients import Coefficient, Expression, SparseFormula
from ..equations.equation import LinearSDE
from ..equations.field_noise import FieldNoise
from ..equations.samples import PerPath, Sampled, SampledColumns
from ..jit import bridge
from ..noise.area_sources import JoinedWithAreas, RefinedWithAreas
from ..noise.brownian import MAX_CHANNELS, Brownian
from ..noise.noise import Noise
from ..noise.sources import Drawn, Given, Joined, Refined, Source
from ..parameters import values
from ..parameters.base_study import FrontEnd
from .packing import Contents, Node
from .processes import unpacked_process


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

    def solution(self, node: Node) -> Contents:
        ts, xs, x0 = checks.times("ts", self.array(node["ts"])), self.array(node["xs"]), self.value(node["x0"])
        laid_for = (node["stats"]["scheme"], node["stats"]["order"]) if "scheme" in node["stats"] else None
        brownian, log_norms = self.brownian(node["brownian"], laid_for), self.array(node.get("log_norms"))
        params, gradients = self.by_name(node.get("params", {})), self.by_name(node.get("gradients", {}))
        log_norm_gradients = self.by_name(node.get("log_norm_gradients", {}))
        lead = (*values.sweep_of(params), brownian.n_paths, len(ts))
        shape = lead + (x0.values.shape[1:] if isinstance(x0, PerPath) else x0.shape)
        _check_shapes({"xs": xs} | {f"the gradient in {name}": array for name, array in gradients.items()}, shape)
        _check_shapes({} if log_norms is None else {"log_norms": log_norms}, lead)
        points = node["points"] and tuple(map(self.array, node["points"]))
        sde = self.sde(node["sde"], points) if node["sde"] else _nonlinear_sde(node.get("nonlinear_sde"))
        return Contents(
            ts, xs, brownian, node["stats"], sde, x0, params, gradients,
            log_norms, log_norm_gradients, points, self.array(node["ys"]), self.array(node["exit_time"]),
            self.by_name(node.get("traces", {})),
        )  # fmt: skip

    def by_name(self, node: Node) -> dict[str, Any]:
        return {key: self.value(value) for key, value in node.items()}

    def value(self, node: Node | str) -> Any:
        match node:
            case str():
                array = self.array(node)
                return array[()] if node.startswith("params.") else array
            case {"kind": "ou" | "spectrum"}:
                return unpacked_process(node, self.array)
            case {"kind": "per path", "values": held}:
                return PerPath(self.array(held))
            case {"kind": "sampled", "t": t, "values": held}:
                return Sampled(self.array(t), self.array(held))
            case {"kind": "sampled columns", "t": t, "values": held}:
                checked, columns = Sampled(self.array(t), self.array(held)[..., 0]), self.array(held)
                return SampledColumns(checked.t, checked.values.reshape(columns.shape))
        raise ValueError(f"{checks.show(node)} is no coefficient or value")

    def brownian(self, node: Node, laid_for: tuple[str, int] | None) -> Brownian:
        n_paths, modes = checks.integer("n_paths", node["n_paths"], 1, MAX_PATHS), _count(node, "modes")
        grid, source = self.grid(node["grid"]), self.source(node["source"])
        has_areas, ranked = (node.get(name) is True for name in ("has_areas", "ranked"))
        return Brownian.of(
            Noise(grid, source, n_paths, modes, laid_for, has_areas, ranked, node.get("is_legacy") is not False)
        )

    def grid(self, node: Node) -> Grid:
        knots, counts = checks.times("knots", self.steps(node["knots"]).view(np.float64)), self.steps(node["counts"])
        if len(counts) != len(knots) - 1 or counts.min() < 1:
            raise ValueError("the counts of a grid do not fit its knots")
        return Grid(knots, counts)

    def source(self, node: Node) -> Source:
        match node:
            case {"kind": "drawn", "key": [int(low), int(high)]}:
                return Drawn((low, high), checks.integer("n_noises", node["n_noises"], 0, MAX_CHANNELS))
            case {"kind": "given", "key": [int(low), int(high)]}:
                w = checks.array("w", self.array(node["w"]), real=True)
                return Given(self.steps(node["t"]).view(np.float64), w, (low, high))
            case {"kind": "refined" | "refined with areas" as kind, "parent": parent}:
                refined = Refined if kind == "refined" else RefinedWithAreas
                return refined(self.source(parent), _count(node, "k"), _count(node, "known"))
            case {"kind": "joined" | "joined with areas" as kind, "parent": parent, "grid": grid, "edges": edges}:
                joined = Joined if kind == "joined" else JoinedWithAreas
                return joined(self.source(parent), self.grid(grid), self.steps(edges), _count(node, "known"))
        raise ValueError(f"{checks.show(node)} is no source of noise")

    def sde(self, node: Node, points: tuple[np.ndarray, ...] | None) -> LinearSDE:
        parts: Node = {name: self.several(node[name]) for name in ("diffusion", "diffusion_offset")}
        parts |= {name: self.coefficient(node[name]) for name in ("drift", "drift_offset")}
        parts["mass"] = self.coefficient(node.get("mass"))
        if field := node.get("field_noise"):
            arrays = self.array(field["basis"]), self.array(field["spectrum"])
            driven = tuple(map(bool, field.get("driven", [True])))
            parts["field_noise"] = FieldNoise(self.coefficient(field["scale"]), tuple(field["shape"]), *arrays, driven)
        sde = LinearSDE(calculus=node["calculus"], correlation=self.array(node["correlation"]), **parts)
        sde.__dict__["points"] = points
        return sde

    def several(self, node: list[Node] | str | None) -> list[Coefficient] | np.ndarray | None:
        return (list(map(self.coefficient, node)) or None) if isinstance(node, list) else self.array(node)

    def coefficient(self, node: Node | None) -> Coefficient:
        match node:
            case None:
                return None
            case {"kind": "dense", "values": held}:
                return self.array(held)
            case {"kind": "sparse formula", "axes": axes, "terms": terms}:
                pairs = tuple((_expression(factor), self.coefficient(matrix)) for factor, matrix in terms)
                return SparseFormula(pairs, {_expression(["axis", k]): self.array(x) for k, x in enumerate(axes)})
            case {"kind": "sparse", "dim": d, "csr": parts}:
                from scipy.sparse import csr_array

                matrix = csr_array(tuple(map(self.array, parts)), shape=(d, node.get("columns", d)))
                matrix.check_format()  # kernels trust the indices
                return matrix
            case {"kind": "formula", "rows": rows}:
                return [[_expression(entry) for entry in row] for row in rows]
        return self.value(node)


def _nonlinear_sde(node: Node | None) -> FrontEnd | None:
    if node is None:
        return None
    import magnusgen  # whose `SDE` stands above the runtime

    vectors = (node["state"], node["drift"], *node["diffusion"])
    state, drift, *diffusion = ([_expression(tree).doit() for tree in vector] for vector in vectors)
    return magnusgen.SDE(state, drift, diffusion, calculus=node["calculus"], correlation=node["correlation"])


def _check_shapes(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> None:
    for name, array in arrays.items():
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, and the rest of the file implies {shape}")


def _count(node: Node, name: str) -> int:
    return checks.integer(name, node[name], 1, MAX_STEPS)


def _expression(tree: list[object]) -> Expression:
    return bridge.trees.from_tree(tree)
