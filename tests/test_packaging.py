"""What an install contains. Tests import from the checkout, so they would not miss what it leaves out."""

import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parent.parent
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
SOURCES = list((ROOT / "magnusgen").rglob("*.py"))


def test_every_package_is_installed():
    packages = {".".join(file.parent.relative_to(ROOT).parts) for file in SOURCES}
    assert set(PROJECT["tool"]["setuptools"]["packages"]) == packages | {"magnusgen.templates"}


def test_every_library_that_is_imported_is_required_or_in_an_extra():
    extras = PROJECT["project"]["optional-dependencies"]
    required = [*PROJECT["project"]["dependencies"], *extras["plot"], *extras["dask"], *extras["cuda"], *extras["jax"]]
    names = {re.match(r"\w+", requirement)[0] for requirement in required}
    statement = re.compile(r"^ *(?:import (\w+)[\w.]*(?: as \w+)?$|from (\w+)[\w.]* import )", re.MULTILINE)
    imported = {plain or home for file in SOURCES for plain, home in statement.findall(file.read_text("utf-8"))}
    assert "numpy" in imported
    assert imported - sys.stdlib_module_names - {"magnusgen"} <= names
