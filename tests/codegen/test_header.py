"""The emitted header, under g++ against the emitted module, and under nvcc in a device kernel."""

import shutil
import subprocess

import numpy as np
import pytest
import sympy
from codegen.test_standalone import interpreted

import magnusgen as mg
from magnusgen.codegen import emit, standalone

MODULES = {
    "plain": {"order": 4},
    "areas": {"order": 3, "n_noises": 2, "calculus": "stratonovich"},
    "table": {"order": 3, "n_noises": 4},
    "varying": {"order": 3, "sde": mg.LinearSDE(drift=mg.t, diffusion=sympy.cos(mg.t))},
    "ode": {"order": 2, "sde": mg.LinearSDE(drift=1)},
    "new": {"order": 1},  # a keyword of C++
}
# The module, the number type, the rows and columns of x, and the length of the step.
CASES = [
    ("plain", "double", 2, 2, 0.1), ("plain", "double", 5, 7, 3.0), ("plain", "float", 3, 3, 0.1),
    ("plain", "complex", 12, 1, 0.02), ("areas", "complex", 3, 1, 0.5), ("table", "double", 3, 3, 0.1),
    ("varying", "double", 2, 2, 0.1), ("ode", "double", 2, 2, 1.0), ("new", "double", 1, 1, 0.1),
]  # fmt: skip
PROGRAM = """
#include <complex>
#include <iostream>
#include <vector>
using complex = std::complex<double>;
template <class T> std::vector<T> read(int n) {
    std::vector<T> values(n);
    for (T& value : values) std::cin >> value;
    return values;
}
#define RUN(NAME, T, REAL, D, M, H) { \\
    auto drift = read<T>(D * D), diffusion = read<T>(NAME::NOISES * D * D), x = read<T>(D * M); \\
    auto xi = read<REAL>(NAME::NOISES * NAME::GAUSSIANS); \\
    T terms[NAME::TERMS * D * D]; \\
    NAME::brackets<D>(terms, drift.data(), diffusion.data(), H); \\
    NAME::step<D, M>(x.data(), terms, xi.data()); \\
    for (T entry : x) std::cout << std::real(entry) << ' ' << std::imag(entry) << ' '; \\
    std::cout << std::endl; }
"""
KERNEL = """
#include <cuda/std/complex>
template <class Number, class Real> __global__ void paths(Number* x, const Number* matrices, const Real* xi) {
    Number terms[NAME::TERMS * 3 * 3];
    NAME::brackets<3>(terms, matrices, matrices + 9, 0.1);
    NAME::step<3, 1>(x + 3 * threadIdx.x, terms, xi + NAME::NOISES * NAME::GAUSSIANS * threadIdx.x);
}
template __global__ void paths(float*, const float*, const float*);
template __global__ void paths(cuda::std::complex<double>*, const cuda::std::complex<double>*, const double*);
"""


def header(name):
    return standalone.header(emit.describe(mg.derive(**MODULES[name]), name, None))


def run(*command, **keywords):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    ran = subprocess.run(command, capture_output=True, text=True, timeout=300, **keywords)
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout


def test_headers_take_the_steps_of_their_modules_and_compile_without_a_warning(tmp_path):
    rng, calls, given, expected = np.random.default_rng(1), [], [], []
    for name, kind, d, m, h in CASES:
        module = interpreted(**MODULES[name])
        shapes = (d, d), (module.NOISES, d, d), (d, m)
        drift, diffusion, x = (rng.normal(0, 0.4, (*shape, 2)) @ [1, 1j * (kind == "complex")] for shape in shapes)
        xi = rng.standard_normal((module.NOISES, module.GAUSSIANS))
        expected.append(module.step(x, module.brackets(drift, diffusion, h), xi).ravel())
        numbers = np.concatenate([drift, diffusion, x], axis=None)
        given += [*(f"({z.real},{z.imag})" if kind == "complex" else z.real for z in numbers), *xi.ravel()]
        real = "double" if kind == "complex" else kind
        calls.append(f"RUN({name.replace('new', 'new_')}, {kind}, {real}, {d}, {m}, {h})")
    main = f"int main() {{ std::cout.precision(17); {' '.join(calls)} }}"
    (tmp_path / "main.cpp").write_text("".join([*map(header, MODULES), header("plain"), PROGRAM, main]), "utf-8")
    run("g++", "-std=c++17", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "main.cpp", "-o", "main", cwd=tmp_path)
    lines = run(tmp_path / "main", input=" ".join(map(str, given))).splitlines()
    for (_, kind, *_), line, wanted in zip(CASES, lines, expected, strict=True):
        found = np.array(line.split(), float).view(complex)
        assert np.linalg.norm(found - wanted) < (1e-5 if kind == "float" else 1e-12) * np.linalg.norm(wanted)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["plain", "table"])
def test_a_device_kernel_that_calls_the_header_compiles(tmp_path, name):
    (tmp_path / "mine.cu").write_text(header(name) + KERNEL, "utf-8")
    run("nvcc", "-std=c++17", "-ptx", f"-DNAME={name}", "mine.cu", cwd=tmp_path)
    assert (tmp_path / "mine.ptx").read_text("utf-8").count(".entry") == 2
