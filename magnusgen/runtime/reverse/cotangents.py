"""What a backward pass starts from: cotangents that the user gives, or the derivatives of the f that is averaged."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..averages.observable import Observable
from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..parameters import slopes

NUDGE = 2.0**-10  # of a state's size, by which it is moved to see whether f reads it


@dataclass(frozen=True)
class GivenCotangents:
    """The one output Re Σ conj(c) · xs."""

    c: np.ndarray  # (paths, times, entries)
    first_path: int = 0

    n_outputs = 1

    def __call__(self, xs: np.ndarray, paths: range) -> tuple[np.ndarray, np.ndarray]:
        own = self.for_paths(paths).c.conj()
        own = own if xs.dtype.kind == "c" else own.real
        return np.einsum("pte,pte->p", own, xs).real[:, None], own[:, None]

    def for_paths(self, paths: range) -> Self:
        first = paths.start - self.first_path
        return replace(self, c=self.c[first : first + len(paths)], first_path=paths.start)


@dataclass(frozen=True)
class ObservedCotangents:
    """The entries of f as outputs. A complex entry is two outputs, its real and its imaginary part."""

    f: Observable
    shape: tuple[int, ...]  # of f on one path
    is_complex: bool

    @property
    def n_outputs(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def __call__(self, xs: np.ndarray, paths: range) -> tuple[np.ndarray, np.ndarray]:
        chunk = xs.reshape(*xs.shape[:2], *self.f.shape)
        outputs = self._outputs(self.f(chunk.copy()))
        if self.f.derivative:
            return outputs, self.f.derivative_at(chunk).reshape(len(xs), 1, *xs.shape[1:]).conj()
        with np.errstate(all="ignore"):
            return outputs, self._differences(xs, outputs)

    def for_paths(self, paths: range) -> Self:
        return self

    def _outputs(self, values: np.ndarray) -> np.ndarray:
        if values.shape[1:] != self.shape or (values.dtype.kind == "c" and not self.is_complex):
            kinds = (f"{shape}{' complex' * c}" for shape, c in ((self.shape, self.is_complex), _kind(values)))
            raise ValueError(f"f must return one shape and kind of number for each path, got {' and '.join(kinds)}")
        return np.ascontiguousarray(values, complex if self.is_complex else float).reshape(len(values), -1).view(float)

    def _of_states(self, xs: np.ndarray) -> np.ndarray:
        return self._outputs(self.f(xs.reshape(*xs.shape[:2], *self.f.shape)))

    def _differences(self, xs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Difference f in each real number of the states that it reads, several at a time."""
        x = xs.astype(np.result_type(xs, float))
        numbers = x.view(float)
        found = np.zeros((len(x), self.n_outputs, *numbers.shape[1:]))
        read = self._times_read(x, self._of_states(x.copy()) if x.dtype != xs.dtype else outputs, range(1, x.shape[1]))
        times, entries = (a.ravel() for a in np.meshgrid(read, np.arange(numbers.shape[2]), indexing="ij"))
        for some in pieces(range(len(times)), SCRATCH_BYTES // x.nbytes):
            t, e, k = times[some.start : some.stop], entries[some.start : some.stop], np.arange(len(some))
            along = np.zeros((len(x), len(k), *numbers.shape[1:]))
            along[:, k, t, e] = 1
            pairs = x.repeat(len(k), axis=0), along.view(x.dtype).reshape(-1, *x.shape[1:])
            found[:, :, t, e] = slopes.value_and_slope(self._of_states, *pairs)[1].reshape(len(x), len(k), -1).mT
        return found.view(x.dtype).conj()

    def _times_read(self, x: np.ndarray, outputs: np.ndarray, times: range) -> list[int]:
        """Return those of the saved times on whose states f depends, by halving. Most f read only a few."""
        moved, own = x.copy(), x[:, times.start : times.stop]
        amounts = np.random.default_rng(0).uniform(0.5, 1, own.view(float).shape[1:]).view(x.dtype)
        sizes = abs(x).max(axis=(1, 2), keepdims=True)
        moved[:, times.start : times.stop] += NUDGE * amounts * np.where(sizes > 0, sizes, 1)
        if np.array_equal(self._of_states(moved), outputs):
            return []
        halves = times[: len(times) // 2], times[len(times) // 2 :]
        return list(times) if len(times) == 1 else [k for half in halves for k in self._times_read(x, outputs, half)]


def _kind(values: np.ndarray) -> tuple[tuple[int, ...], bool]:
    return values.shape[1:], values.dtype.kind == "c"
