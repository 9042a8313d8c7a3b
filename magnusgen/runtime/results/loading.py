"""`load`: a saved result, read back."""

import os

from . import storage
from .solution import Solution


def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `Solution.save` wrote. Its `.sde` is None if a coefficient was code, such as a Python function."""
    return storage.read(path, {storage.SOLUTION: Solution.unpacked})
