"""What an engine is handed: some paths, over some steps."""

from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np

from ..jit.launch import NO_DOUBLES
from ..noise.sources import Drawn
from .cuda.device import arrays_like


class Trouble(IntFlag):
    NONE = 0
    OVERFLOW = 1  # a path may not be finite
    BLOW_UP = 2  # commutators, not the equation, made a path grow


class Work(NamedTuple):
    out: np.ndarray  # (paths, saved times, rows × columns); on the device for a CUDA engine
    x0: np.ndarray  # (dim, columns); its rows past those of `out` never change
    source: int  # the slot of `out` that holds the state, or −1 to start from x0 and put that in slot 0
    schedule: np.ndarray  # (steps, 2): the row of the shared matrices, and the slot to save in or −1
    matrices: Any  # from the engine's `share`, or each path's letters: a list of (paths, steps, d, d)
    noise: np.ndarray | Drawn  # Gaussians (paths, channels, steps, modes), or where to draw them
    paths: range = range(0)
    intervals: range = range(0)
    times: np.ndarray = NO_DOUBLES  # these two are for kernels that evaluate formulas in t and W
    motion: np.ndarray = NO_DOUBLES  # (paths, noises) at the start; the kernel moves it on

    def gaussians(self, channels: int, modes: int) -> np.ndarray:
        if isinstance(self.noise, Drawn):
            return Drawn(self.noise.key, channels).gaussians(self.paths, self.intervals, modes)
        return self.noise

    def state(self) -> np.ndarray:
        """The state at the start, with shape (paths, dim, columns)."""
        arrays = arrays_like(self.out)
        x = arrays.empty((len(self.out), *self.x0.shape), self.x0.dtype)
        x[:] = arrays.asarray(self.x0)
        if self.source < 0:
            self.save(0, x)
        else:
            x.reshape(len(x), -1)[:, : self.out.shape[2]] = self.out[:, self.source]
        return x

    def save(self, slot: int, x: np.ndarray) -> None:
        if slot >= 0:
            self.out[:, int(slot)] = x.reshape(len(x), -1)[:, : self.out.shape[2]]

    def trouble(self) -> Trouble:
        return Trouble.NONE if np.isfinite(self.out[:, int(self.schedule[-1, 1])]).all() else Trouble.OVERFLOW
