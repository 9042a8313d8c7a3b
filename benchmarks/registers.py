"""Registers, spills and occupancy of the CUDA kernels, as a Markdown table. Needs the extra `cuda`, but no GPU."""

import argparse

import numpy as np

import magnusgen as mg
from magnusgen.codegen import cuda, emit
from magnusgen.runtime.engines.cuda import shapes
from magnusgen.runtime.engines.cuda.usage import SHARED_BYTES, usage

# Order, noises, dimension and dtype.
STEPS = [
    (3, 1, 2, "float64"), (5, 1, 2, "float64"), (5, 1, 3, "float64"), (3, 1, 4, "float64"), (5, 1, 4, "float64"),
    (3, 2, 4, "float64"), (4, 1, 2, "complex128"), (4, 1, 4, "float32"), (4, 1, 8, "float64"), (4, 1, 16, "float64"),
    (4, 1, 26, "float64"), (4, 1, 100, "float64"),
]  # fmt: skip


def kernels():
    double = np.dtype(float)
    for order, n_noises, dim, dtype in STEPS:
        source = cuda.solver_module(emit.describe(mg.derive(order, n_noises=n_noises), None, None))
        name = f"`steps`, order {order}, {n_noises} noise{'s' * (n_noises > 1)}, d = {dim}, {dtype}"
        yield name, source, shapes.dense(dim, dim, np.dtype(dtype))
    yield "`series`, constant coefficients", cuda.module("series"), shapes.dense(1, 1, double)
    yield "`series`, d = 4", cuda.module("series"), shapes.dense(4, 4, double)
    yield "`noise`", cuda.module("noise"), shapes.dense(1, 1, double)
    yield "`chebyshev`, d = 10,000", cuda.module("chebyshev"), shapes.sparse(10_000, double)


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print(
        "| Kernel | Threads a path | Shared bytes | Registers | Spilled bytes | Occupancy |\n|---|---|---|---|---|---|"
    )
    for name, source, settings in kernels():
        found = [usage(source, settings, architecture) for architecture in SHARED_BYTES]
        cells = zip(*((each.registers, each.spilled, f"{each.occupancy:.0%}") for each in found))
        pairs = " | ".join(" / ".join(map(str, cell)) for cell in cells)
        print(f"| {name} | {settings['TEAM']} | {found[0].shared:,} | {pairs} |", flush=True)


if __name__ == "__main__":
    main()
