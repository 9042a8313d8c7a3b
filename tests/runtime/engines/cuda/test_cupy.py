"""The calls that the back end makes, against CuPy itself."""

import inspect
import operator
import re
import sys

import numpy as np
import pytest
from runtime.engines.cuda.cases import DENSE, OTHERS, REAL, TS
from runtime.engines.cuda.standin import KernelFault

import magnusgen as mg
from magnusgen.runtime.engines.cuda import device, launch


@pytest.fixture(scope="module")
def real_cupy():
    return pytest.importorskip("cupy", reason="CuPy is not installed")


def signature(function):
    """Compiled functions have theirs on the first line of the docstring, with Cython's types."""
    try:
        return inspect.signature(function)
    except ValueError:
        parameters = re.match(r"[\w.]+\((.*)\)", function.__doc__)[1].replace("\\", "")
    untyped = re.sub(r"\b[\w.]+ (?=\w)", "", parameters)
    return inspect.signature(eval(f"lambda {untyped}: 0"))


def use_everything(cupy):
    x0 = cupy.asarray(np.eye(2))
    device.describe()
    DENSE["expand"](backend="cuda")
    OTHERS["sparse"](backend="cuda", x0=cupy.asarray(np.ones(40)))
    mg.estimate(REAL, TS, n_paths=3, dt=0.25, backend="cuda")
    with pytest.warns(RuntimeWarning):
        mg.solve(mg.LinearSDE(drift=REAL.drift + 2000 * np.eye(2)), TS, x0=x0, dt=0.25, backend="cuda")


def test_every_call_fits_the_signature_that_cupy_has(real_cupy, shim):
    use_everything(shim.cupy)
    assert set(shim.functions) <= {path for path, *_ in shim.calls}  # so nothing that the stand-in offers is unchecked
    for path, n_positional, keywords in set(shim.calls):
        found = operator.attrgetter(path)(real_cupy)
        if n_positional is not None:
            signature(found).bind(*[None] * n_positional, **dict.fromkeys(keywords))


def test_cupy_has_the_error_that_is_caught(real_cupy):
    error = real_cupy.cuda.runtime.CUDARuntimeError(35)
    assert isinstance(error, RuntimeError) and "InsufficientDriver" in str(error)
    assert real_cupy.cuda.runtime.cudaDevAttrKernelExecTimeout == 17


def test_cupy_adds_only_the_compiler_options_that_are_measured_with(real_cupy):
    from magnusgen.runtime.engines.cuda.usage import ADDED_BY_CUPY

    source = inspect.getsource(sys.modules["cupy.cuda.compiler"])
    assert all(repr(option) in source for option in ADDED_BY_CUPY)
    assert not re.search("fast.math|prec-div|prec-sqrt", source)  # the Gaussians need IEEE division and roots


def test_kernels_get_only_arrays_and_numpy_scalars(shim, monkeypatch):
    """Their widths are then the caller's choice, and the shim checks each against the kernel's parameter."""
    passed, function = [], launch._function

    def spy(*key):
        def kernel(grid, block, arguments):
            passed.extend(arguments)
            function(*key)(grid, block, arguments)

        kernel.local_size_bytes = 0
        return kernel

    monkeypatch.setattr(launch, "_function", spy)
    use_everything(shim.cupy)
    assert {type(argument).__name__ for argument in passed} == {"ndarray", "int64"}


def test_the_shim_refuses_64_bits_for_a_parameter_of_32(shim):
    shim.edit = lambda source: source.replace("Int team_bytes", "int team_bytes")
    with pytest.raises(KernelFault, match="wrong type"):
        launch.draw((1, 2), range(3), 1, range(2), 1)
