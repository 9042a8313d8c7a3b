"""Imports run one way, and heavy packages load only when they are used."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import magnusgen as mg

ROOT = Path(mg.__file__).parents[1]
HEAVY = "print(*sorted({'sympy', 'cupy', 'matplotlib', 'dask', 'distributed'} & set(sys.modules)))"


def imports(file):
    """What a file imports anywhere in it, also by a name in a string."""
    package = ".".join(file.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield ast.unparse(node.args[0]).lstrip("f").strip("'")


def importers(folder, *modules):
    prefixes = tuple(f"{module}." for module in modules)
    files = (ROOT / "magnusgen" / folder).rglob("*.py")
    return {file.name for file in files if any(f"{name}.".startswith(prefixes) for name in imports(file))}


def test_the_engine_knows_nothing_of_kernels():
    assert not importers("symbolic", "magnusgen.codegen", "magnusgen.runtime", "numba", "llvmlite", "jinja2")


def test_the_runtime_reaches_the_generator_in_one_place():
    assert importers("runtime", "magnusgen.codegen") == {"bridge.py"}


def test_the_runtime_imports_no_symbolic_mathematics():
    assert not importers("runtime", "sympy", "magnusgen.symbolic", "magnusgen.expansion", "magnusgen.spde")


def test_importing_the_package_loads_nothing_heavy(python):
    assert python(f"import sys, magnusgen; {HEAVY}") == ""


def test_solving_constant_coefficients_loads_nothing_heavy(python):
    code = """
import sys, magnusgen as mg, oracles
sde = mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A)
mg.solve(sde, [0, 1]), mg.expand(sde, [0, 1], order=3), mg.estimate(sde, [0, 1], n_paths=2)
"""
    assert python(code + HEAVY) == ""


@pytest.mark.parametrize("name", mg.__all__)
def test_every_public_name_exists(name):
    assert getattr(mg, name) is not None
    assert name in dir(mg)
