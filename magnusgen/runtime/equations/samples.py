"""Values that differ from time to time, or from path to path."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from ..base import checks

FEWEST_PILOT_PATHS, MOST_PILOT_PATHS = 64, 4096
PILOT_BYTES = 1 << 25  # of their values, which are copied; a pilot with more paths starts over
GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples fill the circle more evenly than those of any other number


class _HasValues:
    """The base of records whose `values` were checked when they were made."""

    def with_values(self, values: np.ndarray) -> Self:
        """Return a copy with other values, which are not checked again."""
        made = object.__new__(type(self))
        made.__dict__.update(vars(self), values=values)
        return made


@dataclass(frozen=True, eq=False, repr=False)
class Sampled(_HasValues):
    """A coefficient, an offset or a parameter that is constant between given times.

    It equals `values[k]` from `t[k]` until `t[k+1]`, and the last value from then on.

    Args:
        t: increasing times.
        values: of shape (len(t), d, d) for a coefficient, (len(t), d) for an offset, and (len(t),) for a parameter.
            With n_paths in front of that, it is an adapted process that was simulated elsewhere.

    Example:
        >>> import magnusgen as mg
        >>> sde = mg.LinearSDE(drift=mg.Sampled([0, 0.5], [2, 0]))
        >>> mg.solve(sde, [0, 1], x0=[1]).xs[0, -1].round(3)
        array([2.718])
    """

    t: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        t, values = checks.times("t", self.t, least=1), checks.array("values", self.values)
        shapes = _shapes(values, len(t), 0) + _shapes(values, len(t), 1) + _shapes(values, len(t), 2)
        if not shapes:
            raise ValueError(
                f"values must have shape ({len(t)}, d, d), ({len(t)}, d) or ({len(t)},), "
                f"perhaps with n_paths in front, got {values.shape}"
            )
        self.__dict__.update(t=t, values=values[:, None, None] if values.ndim == 1 else values)

    @property
    def n_paths(self) -> int | None:
        return len(self.values) if self.values.ndim == 4 else None

    def as_matrices(self, name: str) -> "Sampled":
        """Return these samples, after checking that they are square matrices."""
        self._shape(name, 2)
        return self

    def as_columns(self, name: str, n_axes: int) -> "SampledColumns":
        """Return the samples as columns. Each has `n_axes` axes: one for an offset, and none for a parameter."""
        return SampledColumns(self.t, self.values.reshape(self._shape(name, n_axes)))

    def of_paths(self, rows: slice | np.ndarray) -> Self:
        return self.with_values(self.values[rows]) if self.n_paths else self

    def on_path(self, row: int) -> Self:
        return self.with_values(self.values[row]) if self.n_paths else self

    def _shape(self, name: str, n_axes: int) -> tuple[int, ...]:
        n = len(self.t)
        if self.values.shape == (n, 1, 1):
            return n, 1, 1
        if not (shapes := _shapes(self.values, n, n_axes)):
            each = f"{n}{', d' * n_axes}"
            raise ValueError(
                f"{name} must be Sampled with values of shape ({each}{',' * (not n_axes)}) or (n_paths, {each}), "
                f"got {self.values.shape}"
            )
        return shapes[0]

    def __repr__(self) -> str:
        return f"Sampled({len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}, values {self.values.shape})"


class SampledColumns(Sampled):
    """Samples of an offset or a parameter, whose `values` have been read as (..., len(t), rows, 1)."""

    def __post_init__(self) -> None:
        pass

    def as_columns(self, name: str, n_axes: int) -> "SampledColumns":
        return self


@dataclass(frozen=True, eq=False, repr=False)
class PerPath(_HasValues):
    """A parameter, or a start `x0`, that has its own value on each path.

    Args:
        values: `values[i]` is the value on path i.

    Example:
        >>> import magnusgen as mg
        >>> mg.solve(mg.LinearSDE(drift=-1), [0, 1], x0=mg.PerPath([[1], [2]])).xs[:, 0]
        array([[1.],
               [2.]])
    """

    values: np.ndarray

    def __post_init__(self) -> None:
        values = checks.array("the values of PerPath", self.values)
        if not values.ndim or not values.size:
            raise ValueError(f"the values of PerPath must have a row for each path, got shape {values.shape}")
        self.__dict__["values"] = values

    @property
    def n_paths(self) -> int:
        return len(self.values)

    def of_paths(self, rows: slice | np.ndarray) -> Self:
        return self.with_values(self.values[rows])

    def on_path(self, row: int) -> np.number:
        return self.values[row]

    def __repr__(self) -> str:
        return f"PerPath(values {self.values.shape})"


Value: TypeAlias = np.number | PerPath | Sampled  # of a parameter, at one point of a sweep


def representatives(own: Sequence[PerPath | Sampled], n_paths: int) -> np.ndarray:
    """Return the paths for a pilot run: those with extreme values, and then others spread evenly over all paths."""
    extremes = []
    for held in own:
        flat = held.values.reshape(n_paths, -1)
        extremes += [k // flat.shape[1] for k in (abs(flat).argmax(), flat.real.argmin(), flat.real.argmax())]
    count = np.clip(
        PILOT_BYTES // (1 + sum(held.values[0].nbytes for held in own)), FEWEST_PILOT_PATHS, MOST_PILOT_PATHS
    )
    even = (np.arange(count) * GOLDEN_RATIO % 1 * n_paths).astype(int)
    return np.concatenate([np.array(list(dict.fromkeys(extremes)), int), even])


def is_complex(value: Value | np.ndarray) -> bool:
    return (value.values if isinstance(value, PerPath | Sampled) else value).dtype.kind == "c"


def _shapes(values: np.ndarray, n_times: int, n_axes: int) -> list[tuple[int, ...]]:
    """Return a list with the shape (..., n_times, rows, columns) of samples that each have `n_axes` axes.

    The list is empty if `values` cannot be read so.
    """
    lead, each = values.shape[: values.ndim - n_axes], values.shape[values.ndim - n_axes :]
    fits = values.size and values.ndim - n_axes in (1, 2) and lead[-1] == n_times and len(set(each)) < 2
    return [(*lead, *each, *(1,) * (2 - n_axes))] if fits else []
