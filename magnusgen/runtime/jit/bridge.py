"""The one place where the runtime reaches the generator: on a cache miss, or for a user's SymPy formula."""

import json
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any

from . import cache


def codegen(module: str) -> ModuleType:
    return import_module(f"magnusgen.codegen.{module}")


@lru_cache(maxsize=256)
def generated(module: str, function: str, *arguments: object) -> Any:
    """What `codegen.<module>.<function>(*arguments)` returns, as JSON values, from the disk cache if it is there."""
    name = f"{function}-{cache.digest(repr((module, arguments)) + cache.fingerprint())}.json"
    text = cache.read(name)
    if text is None:
        text = json.dumps(getattr(codegen(module), function)(*arguments))
        cache.write(name, text)
    return json.loads(text)
