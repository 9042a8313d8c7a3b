"""`load`: a saved result, read back."""

import os
from collections.abc import Callable

from . import storage
from .estimate import Estimate
from .moments import Moments
from .packing import Node
from .solution import Solution
from .trajectories import Trajectories

_READERS: dict[storage.Format, Callable[[Node, storage.Arrays], Solution | Estimate | Moments | Trajectories]] = {
    storage.SOLUTION: Solution.unpacked,
    storage.ESTIMATE: Estimate.unpacked,
    storage.MOMENTS: Moments.unpacked,
    storage.TRAJECTORIES: Trajectories.unpacked,
}


def load(path: str | os.PathLike[str]) -> Solution | Estimate | Moments | Trajectories:
    """Read a result that its `save` method wrote.

    Args:
        path: the .npz file. Nothing in it is unpickled or evaluated.

    Returns:
        The result as it was saved, but a solution's `sde` is None if a coefficient was code, such as a function.

    Example:
        >>> import tempfile, magnusgen as mg
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mg.solve(mg.LinearSDE(drift=-1, diffusion=0.5), [0, 1], x0=[1], n_paths=3).save(f"{folder}/run.npz")
        ...     mg.load(f"{folder}/run.npz").xs.shape
        (3, 2, 1)
    """
    return storage.read(path, _READERS)
