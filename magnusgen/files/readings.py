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

# The strain of a reading that is meant only if the plain one does not fit.
UNUSUAL = 1


@dataclass(frozen=True)
class DataFile:
    """A file as a problem file names it."""

    path: Path
    written: str  # with its variable, as in "model.mat:B"
    variable: str | None = None
    keys: Keys = field(default_factory=dict)

    @property
    def from_matlab(self) -> bool:
        """MATLAB stacks matrices along the last axis, and NumPy along the first."""
        return self.path.suffix.lower() == ".mat"


@dataclass(frozen=True)
class Reading:
    array: Array
    keys: Keys = field(default_factory=dict)  # the keys that choose it
    notes: tuple[str, ...] = ()  # what it takes as labels, and how it turns the array
    strain: int = 0  # only the least strained readings compete
    standing: bool = True  # whether files of version 1 were always read so, which must last even in doubt
    names: tuple[str, ...] = ()  # of the leading columns
    row_names: tuple[str, ...] = ()  # of the leading rows
    times: np.ndarray | None = None

    def then(
        self, array: Array, note: str = "", *, strain: int = 0, standing: bool = True, **keys: bool | str
    ) -> "Reading":
        """This reading, taken one step further."""
        return replace(
            self,
            array=array,
            keys={**self.keys, **keys},
            notes=(*self.notes, note) if note else self.notes,
            strain=self.strain + strain,
            standing=self.standing and standing,
        )

    def agrees(self, keys: Keys) -> bool:
        return all(self.keys.get(key, value) == value for key, value in keys.items())

    def __str__(self) -> str:
        shape = self.array.shape
        size = "×".join(map(str, shape)) if len(shape) > 1 else f"a vector of {shape[0]}" if shape else "a number"
        return ", ".join([size + " sparse" * sparse.issparse(self.array), *self.notes])


# The forms in which a reading serves one key of a problem file. It raises a ValueError if there is none.
Fit: TypeAlias = Callable[[Reading], Iterable[Reading]]


def choose(file: DataFile, readings: Sequence[Reading], fit: Fit) -> Reading:
    """The one reading that fits. Of several, the standing one is taken with a warning; without one they are refused."""
    fitting = _fitting(file, readings, fit)
    least = min(reading.strain for reading in fitting)
    rivals: list[Reading] = []
    for reading in sorted(fitting, key=lambda reading: not reading.standing):
        if reading.strain == least and not any(_same(reading, rival) for rival in rivals):
            rivals.append(reading)
    if len(rivals) > 1:
        if sum(reading.standing for reading in rivals) != 1:
            raise ValueError(_doubt(file, rivals))
        warnings.warn(f"{_doubt(file, rivals)}. The first is taken", stacklevel=2)
    names, row_names = rivals[0].names, rivals[0].row_names
    if names != row_names and sorted(names) == sorted(row_names):
        cause = "its rows and its columns have the same names in different orders"
        warnings.warn(f"{file.path}: {cause}. Entries are taken by place, so put both in one order", stacklevel=2)
    return rivals[0]


def _fitting(file: DataFile, readings: Sequence[Reading], fit: Fit) -> list[Reading]:
    fitting: list[Reading] = []
    misfits = []
    for reading in readings:
        try:
            fitting += fit(reading) if reading.agrees(file.keys) else []
        except ValueError as error:
            misfits.append(error)
    if misfits and not fitting:
        raise ValueError(f"{file.path}: {misfits[0]}")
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


def _doubt(file: DataFile, rivals: list[Reading]) -> str:
    def keys(reading: Reading) -> Keys:
        telling = {key: value for key, value in reading.keys.items() if any(r.keys.get(key) != value for r in rivals)}
        return {"file": file.written, **file.keys, **telling}

    ways = "; or ".join(f"{{ {_toml(keys(reading))} }} for {reading}" for reading in rivals)
    return f"{file.path} can be read in {len(rivals)} ways. In place of its name, write {ways}"


def _toml(keys: Keys) -> str:
    return ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
