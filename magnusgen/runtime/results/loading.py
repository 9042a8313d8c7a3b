"""`load`: a saved result, read back."""

import os
from collections.abc import Callable

from . import storage
from .estimate import Estimate
from .packing import Node
from .solution import Solution
from .trajectories import FORMAT, Trajectories

_READERS: dict[storage.Format, Callable[[Node, storage.Arrays], Solution | Estimate | Trajectories]] = {
    storage.SOLUTION: Solution.unpacked,
    storage.ESTIMATE: Estimate.unpacked,
    FORMAT: Trajectories.unpacked,
}


def load(path: str | os.PathLike[str]) -> Solution | Estimate | Trajectories:
    """Read what `save` wrote. A solution's `.sde` is None if a coefficient was code, such as a Python function."""
    return storage.read(path, _READERS)
