"""Brownian paths, or any other series in time with a few channels, given in a problem file."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.arrays import variables
from ..data.labels import COUNTER_NAME, TIME_NAME
from ..data.readings import UNUSUAL, Fit, Reading
from ..data.shapes import dense
from . import values
from .keys import checked_table
from .scope import Scope

# The penalties of a reading whose paths do not start at 0, whose times do not include `ts`, and that takes a column of
# times for a path. Each outweighs all before it together.
NOT_FROM_ZERO, MISSES_TS, HAS_TIMES = 4 * UNUSUAL, 8 * UNUSUAL, 16 * UNUSUAL
# Times that were saved in single precision, or with six digits, differ by this share of the largest.
ROUNDING = 1e-6
_ENDS = {0: "first", 2: "last"}


def read_paths(
    value: object, scope: Scope, ts: np.ndarray, n_noises: int, name: str = "w"
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times t, and values of shape (n_paths, len(t), n_noises).

    `value` is a TOML table with the keys t and `name`, an archive with those two variables, an array on the times `ts`,
    or a table of numbers with a column for t.
    """
    file, likely = scope.file(value), (name, name.upper(), "values")
    if file and file.variable is None and len(variables(file.path)) > 1:
        value = {"t": file.written, name: value}
    elif file or not isinstance(value, dict):
        reading = _read(value, scope, partial(_with_times, ts=ts, n_noises=n_noises), likely)
        return ts if reading.times is None else reading.times, reading.array
    table = checked_table(value, required=(name,), optional=("t",))
    t = values.times(table["t"], scope, "t") if "t" in table else ts
    return t, _read(table[name], scope, partial(_on_times, t=t, n_noises=n_noises), likely).array


def _read(value: object, scope: Scope, fit: Fit, likely: tuple[str, ...]) -> Reading:
    if file := scope.file(value):
        return scope.read(file, fit, likely)
    readings = sorted(fit(Reading(values.constant(value, scope))), key=lambda reading: reading.penalty)
    candidates = [reading for reading in readings if reading.penalty == readings[0].penalty]
    candidates = [reading for reading in candidates if reading.is_default] or candidates
    if any(not np.array_equal(candidate.array, candidates[0].array) for candidate in candidates):
        raise ValueError("it is square, so time may run down or across it; give it as (n_paths, len(t), n_noises)")
    return candidates[0]


def _with_times(reading: Reading, ts: np.ndarray, n_noises: int) -> Iterator[Reading]:
    """Yield the readings whose times are a named column, the first column or the first row, or else are `ts`."""
    table = np.squeeze(dense(reading.array))
    named = next((k for k, name in enumerate(reading.names) if TIME_NAME.fullmatch(name)), 0)
    timed: list[Reading] = []
    if table.ndim == 2 and not (reading.array.ndim == 3 and reading.array.shape[1:] == (len(ts), n_noises)):
        # The columns before a named one may number the steps, and so may those whose name says so.
        suspects = (k for k, name in enumerate(reading.names) if k < named or COUNTER_NAME.fullmatch(name))
        counts = [k for k in suspects if k != named and (np.diff(table[:, k]) == 1).all()]
        for rows, at, end in ((table, named, "first"), (table.T, 0, "last")):
            t = rows[:, at].real
            tolerance = ROUNDING * np.abs(t).max()
            if (np.diff(t) > 0).all() and t[0] <= ts[0] + tolerance and t[-1] >= ts[-1] - tolerance:
                series = np.delete(rows, [at, *counts] if end == "first" else at, axis=1)
                penalty = MISSES_TS * bool(np.abs(t[np.searchsorted(t, ts - tolerance)] - ts).max() > tolerance)
                note = "its first row as the times" if end == "last" else _time_note(reading, at)
                found = reading.then(series, note, penalty=penalty, is_default=not timed, time=end, time_column=True)
                timed.append(replace(found, times=t))
    yield from itertools.chain.from_iterable(_by_columns(found, n_noises, len(timed) == 1) for found in timed)
    # A table of times that end too early must not pass for many paths on a short `ts`.
    is_short = not timed and table.ndim == 2 and len(table) > len(ts) and (np.diff(table[:, 0].real) > 0).all()
    if len(ts) in reading.array.shape and not is_short and not any(map(TIME_NAME.fullmatch, reading.names)):
        untimed = reading.then(reading.array, penalty=HAS_TIMES * bool(timed), time_column=False)
        try:
            yield from (replace(found, times=ts) for found in _on_times(untimed, ts, n_noises))
        except ValueError:
            if not timed:
                raise
    elif not timed:
        raise ValueError(
            f"the first column must hold increasing times from {ts[0]:g} to {ts[-1]:g}; "
            "or give the times apart, as in { t = ..., w = ... }"
        )


def _time_note(reading: Reading, at: int) -> str:
    named = reading.names and reading.names[at]
    return f"the column {reading.names[at]!r} as the times" if named else "its first column as the times"


def _on_times(reading: Reading, t: np.ndarray, n_noises: int) -> Iterator[Reading]:
    """Yield the readings of an array that has one axis as long as `t`."""
    array = dense(reading.array)
    if array.ndim == 3 and (found := list(_cubes(reading, len(t), n_noises))):
        yield from found
        return
    table = np.atleast_2d(np.squeeze(array) if array.ndim > 2 else array)
    if table.ndim > 2 or len(t) not in table.shape:
        raise ValueError(f"it has the shape {array.shape}, but there are {len(t)} times and {n_noises} series a path")
    for rows, end in ((table, "first"), (table.T, "last")):
        if len(rows) == len(t):
            is_default = table.shape[0] != table.shape[1] or not rows[0].any()
            turned = reading.then(rows, "time along the rows" * (end == "last"), is_default=is_default, time=end)
            if rows.shape[1] > 1 and np.allclose(rows[:, 0], t, rtol=0, atol=ROUNDING * np.abs(t).max()):
                turned = turned.then(rows[:, 1:], "the times left out")
            yield from _by_columns(turned, n_noises, strict=True)


def _cubes(reading: Reading, n_times: int, n_noises: int) -> Iterator[Reading]:
    """Yield the readings of a 3-D array. Time may be any axis, and the noises come last or as early as they can."""
    for order in ((0, 1, 2), (1, 0, 2), (2, 0, 1), (2, 1, 0), (0, 2, 1)):
        w = reading.array.transpose(order)
        if w.shape[1:] == (n_times, n_noises):
            names = ", ".join(("path", "time", "noise")[order.index(axis)] for axis in range(3))
            keys = {key: _ENDS[axis] for key, axis in zip(("paths", "time", "noises"), order) if axis in _ENDS}
            usual = order == (0, 1, 2)
            penalty = UNUSUAL * (not usual) + NOT_FROM_ZERO * bool(w[:, 0].any())
            yield reading.then(w, f"from the axes ({names})", penalty=penalty, is_default=usual, **keys)


def _by_columns(reading: Reading, n_noises: int, strict: bool) -> Iterator[Reading]:
    """Yield a table with a row for each time as paths, each of which takes `n_noises` adjacent columns.

    If the columns do not divide so, that is an error when `strict`, and otherwise nothing is yielded.
    """
    rows = reading.array
    if n_noises >= 1 and rows.size and rows.shape[1] % n_noises == 0:
        w = rows.reshape(len(rows), -1, n_noises).transpose(1, 0, 2)
        paths = f"{len(w):,} path{'s' * (len(w) > 1)}"
        yield reading.then(w, f"{paths} at {len(rows):,} times", penalty=NOT_FROM_ZERO * bool(rows[0].any()))
    elif strict:
        raise ValueError(f"it has {rows.shape[1]} series, but the equation needs {n_noises} for each path")
