"""The ways in which a data file can be read, and the choice of one."""

import json
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from scipy import sparse

Array: TypeAlias = "np.ndarray | sparse.csr_array"
Keys: TypeAlias = Mapping[str, bool | str]

# The penalty of a reading that should be taken only if the plain one does not fit.
UNUSUAL = 1


@dataclass(frozen=True)
class DataFile:
    """A data file as a problem file names it. `keys` are the options, such as `header`, that say how to read it."""

    path: Path
    written: str  # with its variable, as in "model.mat:B"
    variable: str | None = None
    keys: Keys = field(default_factory=dict)

    @property
    def from_matlab(self) -> bool:
        """Whether it is a .mat file. MATLAB stacks matrices along the last axis, and NumPy along the first."""
        return self.path.suffix.lower() == ".mat"


@dataclass(frozen=True)
class Reading:
    """One way to read a data file: the array that results, and the choices that lead to it."""

    array: Array
    keys: Keys = field(default_factory=dict)  # the options with which a user asks for it
    notes: tuple[str, ...] = ()  # what it takes as labels, and how it turns the array
    penalty: int = 0  # only the readings with the least penalty are candidates
    is_default: bool = True  # whether it wins a tie, because files of version 1 were always read so
    names: tuple[str, ...] = ()  # of the leading columns
    row_names: tuple[str, ...] = ()  # of the leading rows
    times: np.ndarray | None = None

    def then(
        self, array: Array, note: str = "", *, penalty: int = 0, is_default: bool = True, **keys: bool | str
    ) -> "Reading":
        """Return this reading after one more choice, which gives `array` and adds to the notes, penalty and keys."""
        return replace(
            self,
            array=array,
            keys={**self.keys, **keys},
            notes=(*self.notes, note) if note else self.notes,
            penalty=self.penalty + penalty,
            is_default=self.is_default and is_default,
        )

    def agrees(self, keys: Keys) -> bool:
        """Return whether no choice made so far contradicts these keys."""
        return all(self.keys.get(key, value) == value for key, value in keys.items())

    def __str__(self) -> str:
        shape = self.array.shape
        size = "×".join(map(str, shape)) if len(shape) > 1 else f"a vector of {shape[0]}" if shape else "a number"
        return ", ".join([size + " sparse" * sparse.issparse(self.array), *self.notes])


# A function that yields each form in which a reading can serve one key of a problem file, or raises a ValueError.
Fit: TypeAlias = Callable[[Reading], Iterable[Reading]]


def choose(file: DataFile, readings: Sequence[Reading], fit: Fit) -> Reading:
    """Return the reading with the least penalty among those that fit.

    If several tie, the default one is taken with a warning. If none of them is the default, the file is refused.
    """
    fitting = _fitting(file, readings, fit)
    least = min(reading.penalty for reading in fitting)
    candidates: list[Reading] = []
    for reading in sorted(fitting, key=lambda reading: not reading.is_default):
        if reading.penalty == least and not any(_same(reading, candidate) for candidate in candidates):
            candidates.append(reading)
    if len(candidates) > 1:
        if sum(reading.is_default for reading in candidates) != 1:
            raise ValueError(_ambiguity(file, candidates))
        warnings.warn(f"{_ambiguity(file, candidates)}. The first is taken", stacklevel=2)
    names, row_names = candidates[0].names, candidates[0].row_names
    if names != row_names and sorted(names) == sorted(row_names):
        cause = "its rows and its columns have the same names in different orders"
        warnings.warn(f"{file.path}: {cause}. Entries are taken by place, so put both in one order", stacklevel=2)
    return candidates[0]


def _fitting(file: DataFile, readings: Sequence[Reading], fit: Fit) -> list[Reading]:
    """Return the readings that fit and that have the keys given with the file. It is an error if there are none."""
    fitting: list[Reading] = []
    errors = []
    for reading in readings:
        try:
            fitting += fit(reading) if reading.agrees(file.keys) else []
        except ValueError as error:
            errors.append(error)
    if errors and not fitting:
        raise ValueError(f"{file.path}: {errors[0]}")
    chosen = [reading for reading in fitting if file.keys.items() <= reading.keys.items()]
    if not chosen:
        idle = [key for key in file.keys if fitting and not any(key in reading.keys for reading in fitting)]
        cause = f"the key {idle[0]!r} has no meaning here" if idle else f"no reading with {_toml(file.keys)} fits"
        raise ValueError(f"{file.path}: {cause}")
    return chosen


def _same(a: Reading, b: Reading) -> bool:
    if a.times is not None and b.times is not None and not np.array_equal(a.times, b.times):
        return False
    return np.array_equal(a.array, b.array)


def _ambiguity(file: DataFile, candidates: list[Reading]) -> str:
    """Return a message that lists the candidates, each with the keys that would choose it."""

    def keys(reading: Reading) -> Keys:
        telling = {
            key: value for key, value in reading.keys.items() if any(r.keys.get(key) != value for r in candidates)
        }
        return {"file": file.written, **file.keys, **telling}

    ways = "; or ".join(f"{{ {_toml(keys(reading))} }} for {reading}" for reading in candidates)
    return f"{file.path} can be read in {len(candidates)} ways. In place of its name, write {ways}"


def _toml(keys: Keys) -> str:
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
