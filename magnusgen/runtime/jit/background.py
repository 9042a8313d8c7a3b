"""Compiling kernels in another process, which leaves them in the cache folder while this one goes on in NumPy.

A thread would not do, since Numba holds the interpreter's lock for most of a compilation.
"""

import atexit
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Sequence

from . import cache as disk
from . import compiler

_running: dict[str, subprocess.Popen[bytes]] = {}  # by the name of the last kernel that each compiles

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)


def is_compiling(kernels: Sequence[compiler.KernelText]) -> bool:
    """Start to compile the kernels, unless that has been done. Return False if it has ended, or cannot be started."""
    name = kernels[-1].stem
    if name not in _running:
        if getattr(sys, "frozen", False) or not os.access(disk.folder(), os.W_OK):
            return False
        try:
            _running[name] = _start(kernels)
        except OSError:
            return False
    return _running[name].poll() is None


def wait_for(name: str) -> None:
    """Wait for the process that compiles this kernel, if there is one."""
    if name in _running:
        with compiler.waiting_for_kernel():
            _running[name].wait()


def _start(kernels: Sequence[compiler.KernelText]) -> subprocess.Popen[bytes]:
    """Start an interpreter that imports from the same folders as this one. It gets the kernels on its input."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with tempfile.TemporaryFile() as order:
        pickle.dump(list(kernels), order)
        order.seek(0)
        command, nowhere = [sys.executable, "-P", "-m", __name__], subprocess.DEVNULL
        return subprocess.Popen(command, stdin=order, stdout=nowhere, stderr=nowhere, env=environment)


@atexit.register
def _stop() -> None:
    for process in _running.values():
        process.kill()
        process.wait()


if __name__ == "__main__":
    for kernel in pickle.load(sys.stdin.buffer):
        compiler.compiled(*kernel)
