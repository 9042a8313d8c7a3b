"""The kernel `flows` with one program: as machine code that a compiled kernel calls, or written out for CUDA."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..codegen import assembly, cuda, pointwise
from ..runtime.engines.cuda import shapes
from ..runtime.engines.cuda.launch import CudaKernel
from ..runtime.jit import launch, routine
from .dynamics import Dynamics
from .formulas import FlowMethod
from .program import Carried, flow_program

DOUBLE = np.dtype(float)
LANES = launch.GRAIN  # on every processor, so that the count of substeps, on which choices rest, is the same on all
SMALL_STEP = 1500  # nodes, up to which a function works on several vector registers at once to hide their latency


class FlowKernel(NamedTuple):
    kernel: launch.Kernel
    n_registers: int  # of scratch
    addresses: Sequence[int]
    code: routine.Routine  # which must live as long as the addresses are used


@lru_cache(maxsize=64)
def flow_kernel(dynamics: Dynamics, method: FlowMethod, carried: Carried, backend: str) -> FlowKernel:
    program = flow_program(dynamics, method, carried)
    if backend == "cuda":
        source = cuda.flows_module(
            program.n_registers, "".join(_written_out(*pair) for pair in program.functions.items())
        )
        device_kernel = CudaKernel("flows", shapes.dense(1, 1, DOUBLE), DOUBLE, source).for_engine()
        return FlowKernel(device_kernel, 0, [0] * len(program.functions), routine.Routine(0))
    step, width = program.functions["step"], launch.run_shape()[0]
    is_small = len(next(iter(step.outputs.values())).graph) <= SMALL_STEP
    # The first function must be called "routine". The others get names that no library has.
    names = ["routine", *(f"flows.{name}" for name in list(program.functions)[1:])]
    functions = dict(zip(names, program.functions.values()))
    text, n_registers = assembly.module(
        functions, program.n_registers, LANES, min(LANES, 4 * width) if is_small else width
    )
    code = routine.compiled(text)
    assert code.owner is not None
    kernel = launch.kernel("flows", 2, 1, DOUBLE, LANES=LANES, WORDS=2)
    return FlowKernel(kernel, n_registers, [code.owner.get_function_address(name) for name in names], code)


def _written_out(name: str, work: assembly.Assignments) -> str:
    lines = pointwise.printed({f"z[{k}]": node for k, node in work.outputs.items()}, stored=work.stored) or ["return"]
    return f"@inlined\ndef {name}(z: Any, job: Any) -> None:\n" + "".join(f"    {line}\n" for line in lines)
