"""Warnings about an equation that only a call can decide, since they depend on its times, values and start."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..runtime.equations.samples import PerPath, Sampled, Value

LOOKS = 17  # times at which factors that change are examined, from the first of `ts` to the last
MOST_CASES = 256  # combinations of a time and values that are examined


class Case(NamedTuple):
    """One time, with a number for each parameter."""

    time: float
    given: Mapping[str, complex]

    @property
    def values(self) -> str:
        """The parameters as text for a message, which is empty if there are none."""
        return " for " * bool(self.given) + ", ".join(f"{name} = {value:.6g}" for name, value in self.given.items())


class Check(Protocol):
    """One way in which an SPDE may be unsound."""

    names: list[str]  # the parameters that decide it
    varies: bool  # whether the time does

    def objection(self, case: Case, span: float, x0: np.ndarray) -> str | None:
        """Return a warning if the equation is unsound in this case, on a run from x0 that lasts `span`."""


class Soundness(NamedTuple):
    """The checks that wait for a call."""

    checks: Sequence[Check]

    def __call__(self, points: Iterable[Mapping[str, Value]], ts: np.ndarray, x0: np.ndarray) -> str | None:
        """Return the first warning that any point of a sweep deserves at any time of the run, or None."""
        points, span = list(points), float(ts[-1] - ts[0])
        found = (c.objection(case, span, x0) for c in self.checks for case in _cases(c, points, ts))
        return next(filter(None, found), None)


def _cases(check: Check, points: list[Mapping[str, Value]], ts: np.ndarray) -> list[Case]:
    """Return the different cases. Of very many, an even sample is kept, with the first and the last."""
    found = {
        (time * check.varies, numbers): Case(time, dict(zip(check.names, numbers)))
        for values in ([point[name] for name in check.names] for point in points)
        for time in _times(values, ts, check.varies)
        for numbers in _extremes(values, time)
    }
    cases = list(found.values())
    return [cases[k] for k in np.unique(np.linspace(0, len(cases) - 1, MOST_CASES).astype(int))]


def _times(values: list[Value], ts: np.ndarray, varies: bool) -> list[float]:
    """Return the times to examine. Samples add those at which they are least and greatest within the run."""
    times = list(np.linspace(ts[0], ts[-1], LOOKS if varies else 1))
    for value in (value for value in values if isinstance(value, Sampled)):
        inside = np.flatnonzero((ts[0] < value.t) & (value.t < ts[-1]))
        held = value.values[..., inside, 0, 0].real
        times += [value.t[inside[pick(held) % len(inside)]] for pick in (np.argmin, np.argmax) if len(inside)]
    return list(map(float, times))


def _extremes(values: list[Value], time: float) -> Iterator[tuple[complex, ...]]:
    """Yield the values at this time. Where paths have their own, those with the least and the greatest are taken."""
    columns = np.broadcast_arrays(*(np.ravel(_at(value, time)) for value in values))
    for row in sorted({int(k) for column in columns for k in (column.real.argmin(), column.real.argmax())}) or [0]:
        yield tuple(column[row] for column in columns)


def _at(value: Value, time: float) -> np.ndarray | np.number:
    if isinstance(value, Sampled):
        return value.values[..., max(int(value.t.searchsorted(time, "right")) - 1, 0), 0, 0]
    return value.values if isinstance(value, PerPath) else value
