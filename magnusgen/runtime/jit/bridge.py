"""The one place where the runtime reaches the generator: on a cache miss, or for a user's SymPy formula.

To the type checker each name here is the module of `codegen` that it is named after. At run time it is a stand-in
that imports the module when it is first needed, so that a solve with a warm cache loads neither SymPy nor Jinja.
"""

import os
import pickle
import threading
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from ..base.progress import waiting
from . import cache

__all__ = [
    "coloured", "cuda", "derivatives", "formulas", "generator", "landmarks", "products", "python", "schemes", "sums",
    "terms", "trees",
]  # fmt: skip

_lock = threading.RLock()  # threads that miss together would derive twice, and Python 3.11's parser fails under them


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def _imported(module: str) -> ModuleType:
    return import_module(f"magnusgen.codegen.{module}")


class _LazyModule:
    """A module of `codegen` that is imported when one of its names is first read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._member(name)

    def _member(self, name: str) -> object:
        return getattr(_imported(self._module), name)


class _StoredModule(_LazyModule):
    """A module of pure functions whose results are kept on disk, so that it is imported only on a cache miss."""

    def _member(self, name: str) -> Callable[..., object]:
        return partial(_stored_call, self._module, name)


@lru_cache(maxsize=256)
def _stored_call(module: str, function: str, *arguments: Hashable) -> object:
    """Return `codegen.<module>.<function>(*arguments)`, from the disk cache if it is there.

    The `repr` of the arguments must identify them. A result may hold only built-in values and the records of
    `program`, since loading any other class would import its module.
    """
    name = f"{function}-{cache.digest(repr((module, arguments)) + cache.fingerprint())}.pickle"
    with _lock:
        if (content := cache.read(name)) is None:
            with waiting("deriving the formulas of a step, which are then kept on disk"):
                content = pickle.dumps(getattr(_imported(module), function)(*arguments), protocol=5)
            cache.write(name, content)
    return pickle.loads(content)


if TYPE_CHECKING:
    from ...codegen import (
        coloured,
        cuda,
        derivatives,
        formulas,
        generator,
        landmarks,
        products,
        python,
        schemes,
        sums,
        terms,
        trees,
    )  # fmt: skip
else:
    coloured = _LazyModule("coloured")
    derivatives = _LazyModule("derivatives")
    formulas = _LazyModule("formulas")
    generator = _LazyModule("generator")
    landmarks = _LazyModule("landmarks")
    terms = _LazyModule("terms")
    trees = _LazyModule("trees")

    cuda = _StoredModule("cuda")
    products = _StoredModule("products")
    python = _StoredModule("python")
    schemes = _StoredModule("schemes")
    sums = _StoredModule("sums")
