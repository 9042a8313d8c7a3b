"""Measure each entry of magnusgen's table of costs: `python benchmarks/costs.py [--write]`.

It prints the table beside this machine's figures, and `--write` puts those into `runtime/base/cost_table.py`. That
changes which methods calls with `tol` choose, so run the races afterwards. Times are processor time.
"""

import argparse
import os
import re
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import sympy
from scipy import optimize, sparse

import magnusgen as mg
from magnusgen import atomic
from magnusgen.runtime.base import cost_table, gaussians
from magnusgen.runtime.jit import launch
from magnusgen.runtime.noise.noise import DEFAULT_MODES
from magnusgen.runtime.schemes import costs, projection_error
from magnusgen.runtime.schemes.hermite import chaos
from magnusgen.runtime.schemes.step import derived_step, plain_letters

Entries = dict[str, float]
Case = tuple[Callable[[], float], float]  # a formula in the table's entries, and the nanoseconds that it should give

ENTRY = re.compile(r"^([A-Z_]+) = (\S+)", re.MULTILINE)
STENCIL_ROWS = 1000


def nanoseconds(call: Callable[[], object], repeats: int = 1) -> float:
    """Return the best time of a call in four rounds, of which the first may compile."""
    best = np.inf
    for _ in range(4):
        start = time.process_time_ns()
        for _ in range(repeats):
            call()
        best = min(best, (time.process_time_ns() - start) / repeats)
    return best


def step_time(sde: mg.LinearSDE, n_paths: int, n_steps: int, **keywords: object) -> float:
    """Return the time of one step for one path, from two calls with different numbers of steps."""
    solve = partial(mg.solve, sde, n_paths=n_paths, rng=1, progress=False, **keywords)
    short, long = (nanoseconds(partial(solve, [0, n / 32], dt=1 / 32)) for n in (n_steps, 2 * n_steps))
    return (long - short) / (n_paths * n_steps)


def fit(names: list[str], cases: Iterable[Case]) -> Entries:
    """Return the entries `names` with which the formulas, which are linear in them, best fit the times."""

    def with_only(formula: Callable[[], float], name: str | None) -> float:
        with mock.patch.multiple(cost_table, **{each: float(each == name) for each in names}):
            return formula()

    rows, rests = [], []
    for formula, measured in cases:
        rest = with_only(formula, None)
        rows.append([(with_only(formula, name) - rest) / measured for name in names])
        rests.append(1 - rest / measured)
    return dict(zip(names, optimize.nnls(np.array(rows), np.array(rests))[0].tolist()))


def rotations(d: int) -> np.ndarray:
    """Return two skew matrices, whose solution stays in range over any span."""
    pair = np.random.default_rng(d).standard_normal((2, d, d)) / (2 * np.sqrt(d))
    return pair - pair.mT + np.diag(np.resize([0.01, -0.01], d))


def stencils(rows: int = STENCIL_ROWS) -> tuple[sparse.csr_array, sparse.csr_array, np.ndarray]:
    """Return a diffusion operator with a varying coefficient, a transport noise, and a smooth state."""
    x, shape = np.linspace(0, np.pi, rows), (rows, rows)
    second = sparse.diags_array(100 + 10 * x) @ sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=shape)
    return second.tocsr(), sparse.diags_array([-1.0, 1], offsets=[-1, 1], shape=shape).tocsr(), np.sin(x)


def noise() -> Entries:
    def draw(function: Callable[..., np.ndarray], count: int, modes: int) -> float:
        return nanoseconds(lambda: function((1, 2), range(count), 1, range(1), modes), 3)

    n = 20_000
    kernel = [(partial(costs.gaussians, n, modes), draw(launch.draw, n, modes)) for modes in (2, 10, 34)]
    sizes = (1, 2), (n, 2), (n, 18)
    numpy = [(partial(gaussians.nanoseconds, *size), draw(gaussians.draw, *size)) for size in sizes]
    return fit(["FIRST_GAUSSIANS", "FURTHER_GAUSSIAN"], kernel) | fit(
        ["NUMPY_DRAW", "NUMPY_FIRST_GAUSSIANS", "NUMPY_FURTHER_GAUSSIAN"], numpy
    )


def dense_kernels() -> Entries:
    def case(d: int, order: int) -> Case:
        (b, a), x0 = rotations(d), np.eye(d)
        step = derived_step(plain_letters(1), order, 1, DEFAULT_MODES, (), False, True)

        def formula() -> float:
            drawing = costs.gaussians(1, step.modes) + costs.weights(len(step.weights.factors))
            return drawing + costs.dense_factors(x0, step.factors)

        return formula, step_time(mg.LinearSDE(drift=b, diffusion=a), 2**14 // d**2, 64, order=order)

    names = ["SHORT_FACTOR", "SERIES_FACTOR", "CLOSED_FORM_MULTIPLY_ADD", "KERNEL_MULTIPLY_ADD", "WEIGHT_PRODUCT"]
    return fit(names, [case(d, order) for d in (2, 4, 8) for order in (1, 3, 5)])


def dense_coefficients() -> Entries:
    def extra(d: int, n_paths: int, n_steps: int, drift: Callable[..., object], in_noise: bool = False) -> float:
        """Return what a step takes beyond that of a constant equation."""
        b, a = rotations(d)
        changing = mg.LinearSDE(drift=drift(b), diffusion=sympy.cos(mg.W(mg.t)) * sympy.Matrix(a) if in_noise else a)
        constant = mg.LinearSDE(drift=b, diffusion=a)
        return step_time(changing, n_paths, n_steps, order=1) - step_time(constant, n_paths, n_steps, order=1)

    def function(b: np.ndarray) -> Callable[[float], np.ndarray]:
        return lambda t: np.cos(t / 50) * b

    letters = extra(2, 1, 4000, lambda b: sympy.cos(mg.t / 50) * sympy.Matrix(b))
    small, large = (
        extra(d, 1000, 16, function, in_noise=True) for d in (2, 4)
    )  # a function keeps it out of the kernel
    return {
        "DENSE_LETTER": letters / 2,
        "FUNCTION_CALL": (extra(2, 1, 4000, function) - letters) / 2,
        "KERNEL_COEFFICIENTS": extra(2, 4000, 16, np.array, in_noise=True),
        "PATH_COEFFICIENTS": small - 4 * (large - small) / 12,
        "PATH_COEFFICIENT_ENTRY": (large - small) / 12,
    }


def sparse_engines() -> Entries:
    b, a, x0 = stencils()

    def drift(t: float) -> sparse.csr_array:
        return (1 + t / 100) * b

    def shared_time(scheme: str, **parts: object) -> float:
        return step_time(mg.LinearSDE(**parts), 1, 16, x0=x0, scheme=scheme)

    each = step_time(mg.LinearSDE(drift=b, diffusion=a), 64, 16, x0=x0, order=1)
    constant = shared_time("product", drift=b, diffusion=a)
    letter = (shared_time("product", drift=drift, diffusion=a) - constant) / 5
    return fit(["SPARSE_ENTRY"], [(partial(costs.sparse_step, x0, 2), each)]) | {
        "SPARSE_LETTER": letter,
        "FORCED_MATRICES_RATIO": shared_time("forced", drift=drift, diffusion_offset=x0) / letter,
        "FORCED_ADDITIONS_RATIO": shared_time("forced", drift=b, diffusion_offset=lambda t: (1 + t) * x0) / letter,
    }


def numpy_operations() -> Entries:
    def addition(size: int) -> float:
        x = np.ones(size)
        return nanoseconds(lambda: x + x, 200)

    def product(d: int) -> Case:
        stack = np.ones((1000, d, d))
        return partial(costs.product, stack[0]), nanoseconds(lambda: stack @ stack, 3) / len(stack)

    b, a = rotations(8)
    step = partial(step_time, mg.LinearSDE(drift=b, diffusion=a), 256, 16, order=1)
    in_kernel = step()
    with mock.patch.dict(os.environ, MAGNUSGEN_COMPILE="never"):
        in_numpy = step()
    return fit(["NUMPY_PRODUCT", "NUMPY_MULTIPLY_ADD"], map(product, (2, 8, 32))) | {
        "NUMPY_CALL": addition(1),
        "NUMPY_ENTRY": (addition(10_000) - addition(1)) / 10_000,
        "NUMPY_STEP_RATIO": in_numpy / in_kernel,
    }


def exact_forecast() -> Entries:
    d = 80
    b, a, x0 = stencils(d)
    letters, monomials = np.array([b.toarray(), a.toarray()])[:, None], chaos((False,), 5, DEFAULT_MODES)
    forecast = partial(projection_error.multiplicative, monomials, letters, x0[:, None], 1.0, d, False, False)
    return {"EXACT_FORECAST": nanoseconds(forecast) / (1000 * d**3)}


PARTS = [noise, dense_kernels, dense_coefficients, sparse_engines, numpy_operations, exact_forecast]


def rewritten(table: str, measured: Entries) -> str:
    """Return the table's text with the measured entries, to two digits. One that was too small to measure stays."""

    def line(entry: re.Match[str]) -> str:
        value = measured.get(entry[1], 0)
        return f"{entry[1]} = {float(f'{value:.2g}')}" if value > 0 else entry[0]

    return ENTRY.sub(line, table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[part.__name__ for part in PARTS], help="measure one group of entries")
    parser.add_argument("--write", action="store_true", help="put the measured entries into the table")
    arguments = parser.parse_args()
    os.environ["MAGNUSGEN_COMPILE"] = "always"
    path, measured = Path(cost_table.__file__), Entries()
    table = path.read_text("utf-8")
    print(f"{'entry':26} {'in the table':>12} {'measured':>12}")
    for part in PARTS:
        if arguments.only in (None, part.__name__):
            for name, value in part().items():
                print(f"{name:26} {getattr(cost_table, name):12.3g} {f'{value:.3g}' if value > 0 else 'too small':>12}")
                measured[name] = value
    if not arguments.only and (left := [name for name, _ in ENTRY.findall(table) if name not in measured]):
        raise SystemExit(f"nothing measures {', '.join(left)}")
    if arguments.write:
        atomic.write_text(path, rewritten(table, measured))


if __name__ == "__main__":
    main()
