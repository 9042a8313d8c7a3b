"""`load`: a saved result, read back."""

import os
from collections.abc import Callable

from . import storage
from .estimate import Estimate
from .packing import Node
from .solution import Solution


def load(path: str | os.PathLike[str]) -> Solution | Estimate:
    """Read what `save` wrote. A solution's `.sde` is None if a coefficient was code, such as a Python function."""
    readers: dict[storage.Format, Callable[[Node, storage.Arrays], Solution | Estimate]] = {
        storage.SOLUTION: Solution.unpacked,
        storage.ESTIMATE: Estimate.unpacked,
    }
    return storage.read(path, readers)
