"""What `magnusgen info` prints."""

import platform
from importlib.metadata import version

import numpy as np

from .. import __version__
from .base import threads
from .engines.cuda import device
from .jit import cache, launch


def report() -> str:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "sympy"))
    lanes = launch.sizes(8, 8, np.dtype(float))["LANES"]
    return "\n".join(
        [
            f"magnusgen {__version__} on Python {platform.python_version()}, with {libraries}",
            f"cpu: {threads.count()} threads, {lanes} paths in a vector register",
            f"cuda: {device.describe()}",
            f"cache: {cache.folder()}",
        ]
    )
