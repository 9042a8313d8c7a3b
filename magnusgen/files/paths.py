"""Brownian paths given in a problem file."""

from pathlib import Path
from typing import Any

import numpy as np

from .keys import checked_table
from .values import constant, file_named, times


def read_paths(value: Any, folder: Path, ts: np.ndarray, n_noises: int) -> tuple[np.ndarray, np.ndarray]:
    """The arguments t and w of `Brownian.from_values`.

    `value` is a table {t, w}, an archive with those two variables, an array w on the times `ts`, or a table of
    numbers whose first column is t.
    """
    source = file_named(value, folder)
    if source and source[0].suffix.lower() in (".npz", ".mat") and source[1] is None:
        value = {"t": f"{value.strip()}:t", "w": value}
    if isinstance(value, dict):
        table = checked_table(value, required=("w",), optional=("t",))
        t = times(table["t"], folder, "t") if "t" in table else ts
        return t, _arranged(constant(table["w"], folder, "w", "W", "values", columns=None), len(t), n_noises)
    w = constant(value, folder, columns=None)
    if w.ndim == 2 and min(w.shape) > 1:
        # With the times in the first column, or the first row.
        for rows in (w, w.T):
            t = rows[:, 0].real
            if (np.diff(t) > 0).all() and t[0] <= ts[0] + 1e-9 and t[-1] >= ts[-1] - 1e-9:
                return t, _by_columns(rows[:, 1:], n_noises)
    if len(ts) not in w.shape:
        raise ValueError(
            f"the first column must hold increasing times from {ts[0]:g} to {ts[-1]:g}; "
            "or give the times apart, as in { t = ..., w = ... }"
        )
    return ts, _arranged(w, len(ts), n_noises)


def _arranged(w: np.ndarray, n_times: int, n_noises: int) -> np.ndarray:
    """w as (n_paths, n_times, n_noises), from a table with time down its rows or along them."""
    if w.ndim > 2:
        return w
    w = np.atleast_2d(w)
    layouts = [rows for rows in (w.T, w) if len(rows) == n_times]
    if len(layouts) == 2:
        layouts = [rows for rows in layouts if not rows[0].any()]
        if not layouts or (len(layouts) == 2 and not np.array_equal(w, w.T)):
            raise ValueError("w is square, so time may run down or across it; give it as (n_paths, len(t), n_noises)")
    if not layouts:
        raise ValueError(f"w has the shape {w.shape}, but there are {n_times} times")
    return _by_columns(layouts[0], n_noises)


def _by_columns(rows: np.ndarray, n_noises: int) -> np.ndarray:
    if n_noises < 1 or rows.shape[1] % n_noises:
        raise ValueError(f"w has {rows.shape[1]} series, but the equation needs {n_noises} for each path")
    return rows.reshape(len(rows), -1, n_noises).transpose(1, 0, 2)
