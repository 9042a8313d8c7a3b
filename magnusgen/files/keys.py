"""Checking the keys of a TOML table."""

import difflib
from collections.abc import Sequence
from typing import Any

from .text import shorten

# Words that users reach for, and the keys that they mean.
_MEANT = {
    "seed": "rng", "paths": "n_paths", "t": "ts", "times": "ts", "time": "ts", "t_end": "ts", "tspan": "ts",
    "tolerance": "tol", "rtol": "tol", "step": "dt", "u0": "x0", "initial": "x0", "noise": "diffusion",
    "a": "diffusion", "b": "drift", "n": "num", "count": "num", "points": "num", "end": "stop", "values": "w",
    "h": "hamiltonian", "c_ops": "unmeasured", "sc_ops": "measured", "e_ops": "observables", "psi0": "state",
}  # fmt: skip


def unknown_key(key: str, known: Sequence[str]) -> str:
    """The message for a key that is not among `known`, with the nearest one that is."""
    meant = _MEANT.get(key.lower())
    close = [meant] if meant in known else difflib.get_close_matches(key.lower(), known, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
    return f"unknown key {shorten(key)}; {hint}"


def checked_table(table: dict[str, Any], required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, Any]:
    for key in table:
        if key not in (*required, *optional):
            raise ValueError(unknown_key(key, [*required, *optional]))
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing")
    return table
