"""Imports run one way, and heavy packages load only when they are used."""

import ast
import re
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import magnusgen as mg

ROOT = Path(mg.__file__).parents[1]
WINGS = (
    "base", "jit", "noise", "equations", "schemes", "engines", "stepping", "accuracy", "averages", "parameters",
    "covariance", "reverse", "results",
)  # fmt: skip
HEAVY = "print(*sorted({'sympy', 'cupy', 'matplotlib', 'dask', 'distributed', 'jax'} & set(sys.modules)))"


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


@cache
def graph():
    """Each module of the package, and the modules of the package that it imports."""
    files = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in ROOT.glob("magnusgen/**/*.py")}
    files = {name.removesuffix(".__init__"): file for name, file in files.items()}

    def module(name):
        return name if name in files else name.rpartition(".")[0]

    return {name: set(map(module, imports(file))) & files.keys() for name, file in files.items()}


def importers(folder, *modules):
    prefixes = tuple(f"{module}." for module in modules)
    files = (ROOT / "magnusgen" / folder).rglob("*.py")
    return {file.name for file in files if any(f"{name}.".startswith(prefixes) for name in imports(file))}


def test_wings_import_only_those_below_them():
    def height(name):
        wing = name.removeprefix("magnusgen.runtime.").partition(".")[0]
        return WINGS.index(wing) if wing in WINGS else len(WINGS)

    runtime = {name: found for name, found in graph().items() if name.startswith("magnusgen.runtime.")}
    upward = [(a, b) for a, found in runtime.items() for b in found & runtime.keys() if height(b) > height(a)]
    assert not upward
    assert {path.parent.name for path in ROOT.glob("magnusgen/runtime/*/__init__.py")} <= set(WINGS)


def test_no_file_imports_itself_by_way_of_others():
    files = {name: found for name, found in graph().items() if name != "magnusgen"}
    assert len(list(TopologicalSorter(files).static_order())) >= len(files)  # it raises, and names a circle


def test_no_class_name_stands_twice():
    lines = (line for file in ROOT.glob("magnusgen/**/*.py") for line in file.read_text("utf-8").splitlines())
    names = Counter(found[1] for line in lines if (found := re.match(r"class (\w+)", line)))
    assert [name for name, count in names.items() if count > 1] == []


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
