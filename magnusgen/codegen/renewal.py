"""Running an emitted module that is older than the runtime, by putting its weights into the present kernel."""

import ast

import numpy as np

from ..runtime.engines.cuda import shapes
from . import cuda, python
from .rendering import render
from .source import Definition, definitions, gather

FIXED = ("CHANNELS", "MODES", "TERMS", "REGISTERS")  # the constants that go with the weights


def numba_module(source: str) -> str:
    """Return `source` if its kernel is the present one, and else a new module with the same weights."""
    parts = _renewed(source)
    return source if parts is None else render("kernels.py.j2", **python.layout(parts)._asdict())


def cuda_module(source: str) -> str | None:
    """Return the present CUDA kernel with the weights of `source`, or None if the file emitted with it is current."""
    parts = _renewed(source, LANES=1)
    if parts is None:
        return None
    return render("kernels.cu.j2", **cuda.layout(parts, shapes.dense(2, 2, np.dtype(float)))._asdict())


def _renewed(source: str, **constants: int) -> list[Definition] | None:
    own = definitions(source)
    is_written_out = ast.unparse(own["TERMS"].node) != "TERMS = 0"
    plugged = "".join(f"{own[name].text}\n" for name in (*FIXED, "weights")) if is_written_out else ""
    present = gather("steps", {}, plugged)
    if all(part.name in own and ast.dump(own[part.name].node) == ast.dump(part.node) for part in present):
        return None
    return gather("steps", constants, plugged)
