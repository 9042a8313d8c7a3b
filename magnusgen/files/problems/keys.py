"""The keys of a problem file, and the checking of a TOML table's keys."""

import difflib
from collections.abc import Sequence

from ..text import shorten

METHODS = ("solve", "expand", "estimate", "lyapunov", "moments", "trajectories")
# The keys that state an equation, those that go with a grid, and those that state a measured quantum system.
EQUATION = ("drift", "diffusion", "calculus", "drift_offset", "diffusion_offset", "correlation", "mass")
GRID = ("fields", "boundary", "first_derivative", "accuracy", "field_noise", "covariance")
SYSTEM = (
    "hamiltonian", "measured", "unmeasured", "efficiency", "heterodyne", "state", "observables", "keep_states",
    "record", "counted", "clicks",
)  # fmt: skip

# Words that users reach for, and the keys that they mean.
_MEANT = {
    "seed": "rng", "paths": "n_paths", "t": "ts", "times": "ts", "time": "ts", "t_end": "ts", "tspan": "ts",
    "tolerance": "tol", "rtol": "tol", "step": "dt", "u0": "x0", "initial": "x0", "noise": "diffusion",
    "a": "diffusion", "b": "drift", "n": "num", "count": "num", "points": "num", "end": "stop", "values": "w",
    "h": "hamiltonian", "c_ops": "unmeasured", "sc_ops": "measured", "e_ops": "observables", "psi0": "state",
}  # fmt: skip


def unknown_key(key: str, known: Sequence[str]) -> str:
    """Return the message for a key that is not among `known`, which suggests the nearest one that is."""
    meant = _MEANT.get(key.lower())
    close = [meant] if meant in known else difflib.get_close_matches(key.lower(), known, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"the keys are {', '.join(known)}"
    return f"unknown key {shorten(key)}; {hint}"


def checked_table(table: object, required: Sequence[str], optional: Sequence[str] = ()) -> dict[str, object]:
    """Return the table, after checking that it has all required keys and no unknown ones."""
    if not isinstance(table, dict):
        raise ValueError(f"it must be a table with the key {required[0]!r}, got {shorten(table)}")
    for key in table:
        if key not in (*required, *optional):
            raise ValueError(unknown_key(key, [*required, *optional]))
    for key in required:
        if key not in table:
            raise ValueError(f"the key {key!r} is missing")
    return table
