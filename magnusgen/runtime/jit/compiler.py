"""From a kernel's text to machine code, through Numba's disk cache."""

import os
import re
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from llvmlite import binding
from numba import config, types
from numba.core.dispatcher import Dispatcher

from ..base.progress import waiting
from . import cache as disk

_lock = threading.RLock()
_may_compile = ContextVar("may_compile", default=True)


class KernelText(NamedTuple):
    """The arguments of `compiled`."""

    source: str
    name: str
    dtype: np.dtype

    @property
    def stem(self) -> str:
        """The name of its module. Numba's cache does not see changes in other files, so they go into the name."""
        return f"{self.name}_{disk.digest(self.source + _primitives() + cpu_features())}"


class _Missing(Exception):
    """A kernel that is neither in memory nor compiled on disk."""


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_lock)


def cpu_name() -> str:
    chosen = getattr(config, "CPU_NAME", None)
    return binding.get_host_cpu_name() if chosen is None else chosen


@cache
def cpu_features() -> str:
    chosen = getattr(config, "CPU_FEATURES", None)
    return binding.get_host_cpu_features().flatten() if chosen is None else chosen


def has_fma() -> bool:
    """Of the processors that Numba supports, only old x86 ones and some virtual ones lack a fused multiply-add."""
    return not binding.get_process_triple().startswith("x86") or "+fma" in cpu_features().split(",")


def specialised(source: str, sizes: Mapping[str, int]) -> str:
    """Return `source` with new values for some of its constants."""
    for name, value in sizes.items():
        source = re.sub(rf"^{name} = \w+", f"{name} = {value!r}", source, count=1, flags=re.MULTILINE)
    return source


def compiled(source: str, name: str, dtype: np.dtype) -> Callable[..., None]:
    """Compile the kernel `name` of a module. It takes flat, contiguous arrays, whose `Numbers` are of `dtype`."""
    with _lock, _jit_enabled():
        stem = (text := KernelText(source, name, dtype)).stem
        if stem not in sys.modules:
            if not _may_compile.get() and not os.path.exists(disk.folder() / f"{stem}.done"):
                raise _Missing(text)
            _load(stem, disk.place(f"{stem}.py", source))
        kernel = getattr(sys.modules[stem], name)
        if not kernel.signatures:
            with waiting_for_kernel():
                _compile(kernel, _signature(source, name, dtype))
            disk.write(f"{stem}.done", b"")  # the source alone may be left from a compilation that is not complete
        return kernel


def waiting_for_kernel() -> AbstractContextManager[None]:
    return waiting("compiling a kernel for this size and dtype, which is then kept on disk")


def missing(fetch: Callable[[], object]) -> KernelText | None:
    """Call `fetch` with compiling forbidden. Return the kernel that it lacked, or None if it succeeded."""
    token = _may_compile.set(False)
    try:
        fetch()
    except _Missing as lack:
        return lack.args[0]
    finally:
        _may_compile.reset(token)
    return None


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging one's own functions. Kernels have no meaning as Python, so they ignore it."""
    config.reload_config()  # now, or Numba would do it in the middle
    settings = vars(config)
    chosen, settings["DISABLE_JIT"] = settings["DISABLE_JIT"], 0
    try:
        yield
    finally:
        settings["DISABLE_JIT"] = chosen


@cache
def _primitives() -> str:
    return "".join((Path(__file__).parent / name).read_text("utf-8") for name in ("lanes.py", "vectors.py"))


def _load(stem: str, path: Path) -> None:
    """Run the text itself, since bytecode beside it may be damaged. Numba's cache looks the module up by name."""
    module = ModuleType(stem)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    sys.modules[stem] = module


def _signature(source: str, name: str, dtype: np.dtype) -> tuple[types.Array, ...]:
    holds = {"Numbers": dtype.name, "Doubles": "float64", "Integers": "int64", "Indices": "uint32", "Bytes": "uint8"}
    parameters = source.split(f"def {name}(")[1].split(")")[0]
    kinds = (getattr(types, holds[word]) for word in re.findall(r": (\w+)", parameters))
    return tuple(types.Array(kind, 1, "C", readonly=True) for kind in kinds)


def _compile(kernel: Dispatcher, signature: tuple[types.Array, ...]) -> None:
    with suppress(RuntimeError):  # Numba finds nowhere to write
        kernel.enable_caching()
    try:
        kernel.compile(signature)
    except Exception:  # a damaged cache file can raise anything; a true fault raises again below
        if not kernel.signatures:
            kernel.recompile()  # empties the cache's index
            kernel.compile(signature)
    kernel.disable_compile()
