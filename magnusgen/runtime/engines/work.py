"""What an engine is handed: some paths, over some steps."""

from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np

from ..base.checks import on_host
from ..jit.launch import NO_DOUBLES
from ..noise.sources import Drawn, Source
from . import ranges
from .cuda.device import arrays_like


class Trouble(IntFlag):
    NONE = 0
    OVERFLOW = 1  # a path may not be finite
    BLOW_UP = 2  # commutators, not the equation, made a path grow
    UNDERFLOW = 4  # a path may have become zero
    STEEP = 64  # a field has a front that its grid cannot carry
    TOO_FAST = 128  # a nonlinear term changed faster than the steps could follow


class Work(NamedTuple):
    out: np.ndarray  # (paths, saved times, rows × columns); on the device for a CUDA engine.
    x0: np.ndarray  # (dim, columns); its rows past those of `out` never change
    source: int  # the slot of `out` that holds the state, or −1 to start from x0 and put that in slot 0
    schedule: np.ndarray  # (steps, 2): the row of the shared matrices, and the slot to save in or −1
    matrices: Any  # from the engine's `share`, or each path's letters: a list of (paths, steps, d, d)
    noise: np.ndarray | Drawn  # Gaussians (paths, channels, steps, modes), or where to draw them
    paths: range = range(0)
    intervals: range = range(0)
    times: np.ndarray = NO_DOUBLES  # these two are for kernels that evaluate formulas in t and W
    motion: np.ndarray = NO_DOUBLES  # (paths, noises) at the start; the kernel moves it on
    whole_noise: Source | None = None  # in place of `noise`, for an engine that `reads_source`
    scales: np.ndarray | None = None  # (row, member), if each path's letters are those of one step and serve for all
    sweep: np.ndarray | None = None  # (point, *out.shape), with `out` as its first; `matrices` has a row for each
    normalises: bool = False  # whether each slot of `out` holds a direction and then a log norm, as `ranges` describes

    @property
    def n_kept(self) -> int:
        """The entries of a state that `out` holds."""
        return min(self.out.shape[2], self.x0.size)

    @property
    def n_letter_steps(self) -> int:
        """The steps for which each path's letters are given."""
        return len(self.schedule) if self.scales is None else 1

    def gaussians(self, channels: int, modes: int) -> np.ndarray:
        if isinstance(self.noise, Drawn):
            return Drawn(self.noise.key, channels).gaussians(self.paths, self.intervals, modes)
        return self.noise

    def state(self) -> np.ndarray:
        """The state at the start, with shape (paths, dim, columns)."""
        arrays = arrays_like(self.out)
        x = arrays.empty((len(self.out), *self.x0.shape), self.x0.dtype)
        x[:] = arrays.asarray(self.x0)
        if self.source >= 0:
            x.reshape(len(x), -1)[:, : self.n_kept] = self.out[:, self.source, : self.n_kept]
        if self.normalises:
            logs = self._logs(self.source) if self.source >= 0 else np.zeros(len(x))
            ranges.set_logs(self.out[:, self._last], logs + ranges.normalise(x))
        if self.source < 0:
            self._write(0, x)
        return x

    def save(self, slot: int, x: np.ndarray) -> None:
        """Engines outside the kernels call it after every step. It keeps x in range, in place."""
        if not self.normalises:
            ranges.drop_underflows(x, self.out.dtype)
        elif slot >= 0 or not ranges.is_usual(x):
            self.grow(ranges.normalise(x))
        if slot >= 0:
            self._write(int(slot), x)
            if isinstance(self.out, np.ndarray):
                ranges.drop_denormals(self.out[:, slot, : self.n_kept])

    def grow(self, logs: np.ndarray) -> None:
        """Count a factor exp(logs) for each path, which an engine has left out of a normalised state."""
        ranges.set_logs(self.out[:, self._last], self._logs(self._last) + logs)

    def trouble(self) -> Trouble:
        with np.errstate(all="ignore"):
            sizes = on_host(abs(self.out[:, self._last, : self.n_kept]).sum(axis=1))
        has_zero = self.n_kept == self.x0.size and not sizes.all()  # with offsets, zero is a state like any other
        return Trouble((not np.isfinite(sizes).all()) * Trouble.OVERFLOW + has_zero * Trouble.UNDERFLOW)

    @property
    def _last(self) -> int:
        """The slot that the steps end in. Until then it holds the running log norms."""
        return int(self.schedule[-1, 1])

    def _logs(self, slot: int) -> np.ndarray:
        return ranges.split(on_host(self.out[:, slot, self.n_kept :]))[1]

    def _write(self, slot: int, x: np.ndarray) -> None:
        self.out[:, slot, : self.n_kept] = x.reshape(len(x), -1)[:, : self.n_kept]
        if self.normalises:
            self.out[:, slot, self.n_kept :] = self.out[:, self._last, self.n_kept :]
