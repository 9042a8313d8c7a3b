"""The one place where the runtime reaches the generator: on a cache miss, or for a user's SymPy formula."""

import json
import os
import threading
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any

from . import cache

_lock = threading.RLock()  # threads that miss together would derive twice, and Python 3.11's parser fails under them


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def codegen(module: str) -> ModuleType:
    return import_module(f"magnusgen.codegen.{module}")


@lru_cache(maxsize=256)
def generated(module: str, function: str, *arguments: object) -> Any:
    """What `codegen.<module>.<function>(*arguments)` returns, as JSON values, from the disk cache if it is there."""
    name = f"{function}-{cache.digest(repr((module, arguments)) + cache.fingerprint())}.json"
    with _lock:
        if (text := cache.read(name)) is None:
            text = json.dumps(getattr(codegen(module), function)(*arguments))
            cache.write(name, text)
    return json.loads(text)
