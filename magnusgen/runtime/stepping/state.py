"""The state of some paths: a record with named parts, each of which is an array with a row for each path."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..engines.cuda import device

Index = int | slice | tuple[int | slice, ...]


class Part(NamedTuple):
    """The size and the type of one part of the state, for one path at one time."""

    n_entries: int
    dtype: np.dtype


Parts = Mapping[str, Part]


def bytes_of(parts: Parts) -> int:
    """Return the memory that one path takes at one time."""
    return sum(part.n_entries * part.dtype.itemsize for part in parts.values())


class State(Mapping[str, np.ndarray]):
    """Arrays by name, with the same leading axes. The solution of an SDE is the part "x"."""

    __slots__ = ("_arrays",)

    def __init__(self, **arrays: np.ndarray) -> None:
        self._arrays = arrays

    @classmethod
    def empty(cls, parts: Parts, lead: Sequence[int], on_device: bool = False) -> "State":
        """Allocate each part with the shape (*lead, entries)."""
        empty = device.cupy().empty if on_device else np.empty
        return cls(**{name: empty((*lead, n_entries), dtype) for name, (n_entries, dtype) in parts.items()})

    def __getitem__(self, name: str) -> np.ndarray:
        return self._arrays[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    def select(self, index: Index) -> "State":
        """Return views of all parts at an index of their leading axes."""
        return State(**{name: array[index] for name, array in self._arrays.items()})

    def swapaxes(self, first: int, second: int) -> "State":
        return State(**{name: array.swapaxes(first, second) for name, array in self._arrays.items()})

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._arrays.values())
