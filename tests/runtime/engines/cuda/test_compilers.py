"""NVIDIA's compilers on the emitted source. Neither needs a GPU."""

import re
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
import sympy
from runtime.engines.cuda.cases import IN_NOISE, random_sde

import magnusgen as mg
from magnusgen.codegen import cuda, emit
from magnusgen.nonlinear.engine import flow_kernel
from magnusgen.nonlinear.formulas import FlowMethod
from magnusgen.nonlinear.program import Carried
from magnusgen.runtime.engines.cuda import shapes
from magnusgen.runtime.engines.cuda.usage import Usage, usage
from magnusgen.runtime.equations.model import Model
from magnusgen.runtime.schemes.scheme import Method
from magnusgen.runtime.stepping.plan import Plan

F64, F32, C128, C64 = map(np.dtype, "dfDF")


@pytest.fixture(params=[80, 90], ids="sm_{}".format)
def architecture(request):
    pytest.importorskip("cupy", reason="CuPy is not installed")
    return request.param


@cache
def emitted(order, n_noises=1, dim=None, sde=None):
    return cuda.solver_module(emit.describe(mg.derive(order, n_noises=n_noises, sde=sde), None, dim))


def on_demand(sde, order):
    """The source that `solve` would launch."""
    model = Model(sde, 0.0, None)
    return Plan(model, np.eye(model.dim), Method(order, 10, backend="cuda")).engine.kernel(False).source


def flows_source():
    x = sympy.Symbol("x")
    sde = mg.SDE([x], drift=[sympy.sin(x)], diffusion=[sympy.sqrt(x)])
    return flow_kernel(sde.dynamics, FlowMethod("product", 2, 1), Carried(), "cuda").kernel.source


SAMPLED = mg.LinearSDE(drift=mg.Sampled([0], np.ones((1, 1, 4, 4))), diffusion=np.eye(4))


FAMILIES = {
    "complex": (lambda: emitted(2), shapes.dense(2, 2, C128)),
    "float32 on a vector": (lambda: emitted(2), shapes.dense(4, 1, F32)),
    "complex64 in shared memory": (lambda: emitted(2), shapes.dense(8, 8, C64)),
    "global memory": (lambda: emitted(2), shapes.dense(100, 100, F64)),
    "tables": (lambda: cuda.module("steps"), shapes.dense(2, 2, F64)),
    "formulas": (lambda: on_demand(IN_NOISE, 2), shapes.dense(2, 2, F64)),
    "fed letters in the fullest shared memory": (lambda: on_demand(SAMPLED, 2), shapes.dense(26, 26, F64)),
    "series": (lambda: cuda.module("series"), shapes.dense(1, 1, F64)),
    "series in shared memory": (lambda: cuda.module("series"), shapes.dense(8, 8, C128)),
    "flows": (flows_source, shapes.dense(1, 1, F64)),
    "noise": (lambda: cuda.module("noise"), shapes.dense(1, 1, F64)),
    "chebyshev": (lambda: cuda.module("chebyshev"), shapes.sparse(10_000, F64)),
    "complex chebyshev": (lambda: cuda.module("chebyshev"), shapes.sparse(100, C128)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_nvrtc_compiles_every_family(architecture, family):
    source, settings = FAMILIES[family]
    assert usage(source(), settings, architecture).occupancy > 0


@pytest.mark.parametrize(("order", "n_noises", "dim"), [(5, 1, 2), (5, 1, 4), (3, 2, 4)])
def test_small_real_kernels_stay_in_registers(architecture, order, n_noises, dim):
    found = usage(emitted(order, n_noises, dim), shapes.dense(dim, dim, F64), architecture)
    assert found.spilled == 0
    assert found.stack <= 8 * dim**2  # only the state, which a step touches once, may lie in local memory


def test_a_kernel_whose_paths_have_their_own_matrices_does_not_spill(architecture):
    assert usage(on_demand(SAMPLED, 5), shapes.dense(4, 4, F64), architecture).spilled == 0


@pytest.mark.parametrize("dim", [None, 8, 10**6])
def test_a_file_compiles_alone_with_plain_nvcc(tmp_path, dim):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    (tmp_path / "alone.cu").write_text(emitted(2, dim=dim), "utf-8")
    ran = subprocess.run(["nvcc", "-cubin", "alone.cu"], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (0, "")


def test_a_file_has_one_real_kernel_and_no_header():
    source = emitted(5, 1, 4)
    assert re.findall(r"__global__ void .*?\) (\w+)", source) == ["steps"]
    assert "#define COMPLEX 0" in source and "#define DIM 4" in source and "#include" not in source


def test_a_complex_problem_gets_a_complex_kernel():
    assert "#define COMPLEX 1" in emitted(2, sde=random_sde(2, is_complex=True))


def test_occupancy_follows_the_scarcest_resource():
    by_nothing, by_registers, by_memory, by_blocks = [
        Usage(80, block, registers, 0, 0, shared).occupancy
        for block, registers, shared in [(128, 32, 0), (128, 255, 0), (256, 32, 48 * 1024), (32, 32, 0)]
    ]
    assert (by_nothing, by_registers, by_memory, by_blocks) == (1, 1 / 8, 3 / 8, 1 / 2)
