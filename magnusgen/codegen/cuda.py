"""Printing kernels as CUDA C++ that needs no header."""

import ast
import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.base.limits import MAX_DENSE
from ..runtime.checksums import weights_checksum
from ..runtime.engines.cuda import shapes
from ..runtime.jit.program import DerivedStep, Program, Tree
from .cuda_expressions import expression
from .cuda_functions import CudaPrinter
from .preface import preface
from .rendering import render
from .solver import Solver
from .source import Definition, gather
from .weights import fixed_scheme

MOST_REGISTERS = 512  # of a scheme that is written out; each thread has a copy of them
_DOUBLE = np.dtype(float)


class CudaSections(NamedTuple):
    """The sections of a CUDA file, which the template `kernels.cu.j2` puts in order."""

    settings: Mapping[str, int]
    constants: list[str]
    functions: list[str]
    n_shared: int


def layout(source: Sequence[Definition], settings: Mapping[str, int]) -> CudaSections:
    """Translate `source` into C++. Annotated constants are left out, since they are types that the prelude defines."""
    printer = CudaPrinter()
    constants = [
        f"constexpr auto {definition.name} = {expression(definition.node.value)};"
        for definition in source
        if isinstance(definition.node, ast.Assign) and definition.name not in settings
    ]
    functions = [printer.function(definition) for definition in source if definition.is_function]
    return CudaSections(settings, constants, functions, printer.n_shared)


def module(kernel: str) -> str:
    """Return a CUDA file with one kernel, which reads its programs from tables."""
    settings = shapes.sparse(2, _DOUBLE) if kernel == "chebyshev" else shapes.dense(2, 2, _DOUBLE)
    return render("kernels.cu.j2", **layout(gather(kernel, {"LANES": 1}), settings)._asdict())


def steps_module(channels: int, modes: int, weights: Program, pathwise: bool, generator: str | None) -> str:
    """Return a CUDA file with the kernel `steps`, in which these weights are written out unless they are too many."""
    scheme = DerivedStep(Tree((), (), ()), channels, modes, weights, None)
    constants, plugged = fixed_scheme(scheme) if weights.n_registers <= MOST_REGISTERS else ({}, "")
    constants |= {"LANES": 1, "PATHWISE": pathwise, "NOISES": channels if generator else 0}
    source = gather("steps", constants, plugged + (generator or ""))
    return render("kernels.cu.j2", **layout(source, shapes.dense(2, 2, _DOUBLE))._asdict())


def kernel_checksum() -> str:
    """Return a digest of the present kernel `steps`. The runtime loads an emitted file only if it has the same."""
    return hashlib.sha256(module("steps").encode()).hexdigest()[:8]


def flows_module(n_registers: int, functions: str) -> str:
    """Return a CUDA file with the kernel `flows`, whose five `functions` are given in the kernel dialect."""
    source = gather("flows", {"LANES": 1, "REGISTERS": n_registers}, functions)
    return render("kernels.cu.j2", **layout(source, shapes.dense(1, 1, _DOUBLE))._asdict())


def solver_module(solver: Solver) -> str:
    """Return the emitted CUDA file. Its kernel is in double precision, and real unless the equation is complex.

    C++ looks up what a template calls when it is used, so weights that are written out can stand before all else.
    """
    dim = solver.dim or 2
    dtype = np.dtype(complex) if solver.problem and solver.problem.is_complex else _DOUBLE
    constants, plugged = fixed_scheme(solver.scheme)
    if dim > MAX_DENSE:  # only a sparse equation is so large
        kernel, settings = "chebyshev", shapes.sparse(dim, dtype)
    else:
        kernel, settings = "steps", shapes.dense(dim, dim, dtype)
    source = gather(kernel, constants | {"LANES": 1}, plugged)
    leading = [definition for definition in source if plugged and definition.name == "weights"]
    return render(
        "solver.cu.j2",
        preface=preface(solver, "cu").splitlines(),
        kernel=kernel,
        solver=solver,
        weights_checksum=weights_checksum(solver.scheme.weights, solver.n_noises * solver.scheme.modes),
        kernel_checksum=kernel_checksum(),
        leading=layout(leading, {}).functions,
        **layout([definition for definition in source if definition not in leading], settings)._asdict(),
    )
