"""A run from an initial value, whatever kind of equation it is for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

from ..base import threads
from ..base.limits import check_memory
from ..engines.cuda import device
from ..equations.samples import PerPath
from ..jit import payoff
from .lost_paths import LostPaths
from .run import Run

Result = TypeVar("Result")


@dataclass(frozen=True)
class InitialValueRun(Run, ABC):
    x0: np.ndarray  # as given, in the dtype of the result; of a `PerPath`, the largest

    @property
    @abstractmethod
    def starts(self) -> PerPath | None:
        """Each path's own x0 as a row, unless they share one."""

    @property
    @abstractmethod
    def has_own_values(self) -> bool:
        """Whether each path has some. They may be in any order, so the first few paths would be no fair sample."""

    @property
    def normalises(self) -> bool:
        """Whether a saved state is a direction, followed by the logarithm of its norm."""
        return False

    @abstractmethod
    def warn_of(self, lost: LostPaths, n_paths: int) -> None:
        """Tell the user what became of the paths that were lost among so many, if any were."""

    def check_output(self, sweep: tuple[int, ...] = (), copies: int = 1) -> None:
        """Refuse xs, with the shape of a sweep in front, unless there is room for so many arrays like it."""
        shape = (*sweep, self.n_paths, len(self.ts), *self.x0.shape)
        remedy = "mg.estimate averages without keeping paths, or save fewer times"
        what = f"with n_paths={self.n_paths}{' and the sweep in params' * bool(sweep)}, xs of shape {shape}"
        n_bytes, what = copies * math.prod(shape) * self.x0.itemsize, what + " and its gradients" * (copies > 1)
        if not self.on_device:
            check_memory(n_bytes, what, remedy)
        elif n_bytes > (free := device.free_bytes()):
            raise ValueError(
                f"{what} would take {n_bytes / 1e9:,.1f} GB, and the device has {free / 1e9:,.1f} GB free; "
                f"give x0 as a NumPy array to collect paths on the host. Also, {remedy}"
            )

    def serve(self, run: Callable[[Self], Result]) -> Result:
        """Call `run` as the body of a public call."""
        payoff.begin_call()
        with threads.serial_blas():
            return run(self)
