"""Real formulas in the fields as machine code, which reads and writes each point of the grid once.

LLVM alone compiles the formulas, as for `SDE`. So Numba compiles one kernel, which serves every equation.
"""

from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources import files

import numpy as np
import sympy

from ...codegen import assembly
from ...codegen.graph import Graph, Node
from ...codegen.pointwise import Evaluation
from ...runtime.jit import compiler, launch, routine
from ...runtime.jit.lanes import ALIGNMENT
from .formulas import with_real_roots
from .point_kernel import LANES


@cache
def point_kernel() -> Callable[..., None]:
    source = files(__package__).joinpath("point_kernel.py").read_text("utf-8")
    return compiler.compiled(source, "at_points", np.dtype(float))


def input_nodes(count: int) -> list[Node]:
    """Return the inputs of a new graph, which stand for the fields and then for the values of a `PointFunction`."""
    return list(map(Graph().input, range(count)))


def formula_nodes(formulas: Sequence[sympy.Expr], symbols: Sequence[sympy.Symbol], at: Sequence[Node]) -> list[Node]:
    """Return the formulas with these nodes for their symbols, or raise `NoKernelForm`."""
    value = Evaluation(at[0].graph, dict(zip(symbols, at, strict=True)))
    return [value(with_real_roots(formula)) for formula in formulas]


class PointFunction:
    """Computes `results` at each point, and the sum of each of `summed` over the points of each path."""

    def __init__(self, n_inputs: int, results: Sequence[Node], summed: Sequence[Node] = ()) -> None:
        self.n_results, self.n_sums = len(results), len(summed)
        outputs = dict(enumerate([*results, *summed], n_inputs))
        functions, width = {"routine": assembly.Assignments(outputs, {})}, min(LANES, 4 * launch.run_shape()[0])
        text, n_registers = assembly.module(functions, n_inputs + len(outputs), LANES, width)
        self.code, self.scratch_bytes = routine.compiled(text), 8 * LANES * (n_registers + self.n_sums) + ALIGNMENT

    def __call__(self, x: np.ndarray, values: Sequence[np.ndarray | float]) -> tuple[np.ndarray, np.ndarray]:
        """Return the results (paths, results, points) and the sums (paths, sums).

        `x` has the shape (paths, fields, points), and each of the `values` broadcasts to (paths, points).
        """
        (n_paths, n_fields, n_points), arrays = x.shape, [np.atleast_2d(value) for value in values]
        out, sums = np.empty((n_paths, self.n_results, n_points)), np.empty((n_paths, self.n_sums))
        job = [self.code.address, n_paths, n_points, n_fields, len(arrays), self.n_results, self.n_sums]
        point_kernel()(
            out.ravel(), sums.ravel(), x.ravel(), np.concatenate(arrays, axis=None, dtype=float),
            np.array([*job, *(size for array in arrays for size in array.shape)], np.int64),
            np.zeros(self.scratch_bytes, np.uint8),
        )  # fmt: skip
        return out, sums
