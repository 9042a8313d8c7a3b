"""The measured quantum system of a problem file, as the keywords of `trajectories`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...runtime.equations import binding, coefficients
from ...runtime.results.trajectories import Clicks
from ..data import shapes
from ..data.labels import TIME_NAME
from ..data.readings import Reading
from . import matrices, values, vectors
from .document import Document
from .keys import checked_table
from .paths import read_paths
from .scope import Scope

_LISTS = ("measured", "unmeasured", "counted", "observables")


def read_system(document: Document, scope: Scope, ts: np.ndarray | None) -> tuple[dict[str, object], set[str]]:
    """Return the keywords for `trajectories`, and the names of the parameters that the operators hold."""
    for key, example in (("measured", "[[0, 1], [0, 0]]"), ("state", "[1, 0]")):
        if key not in document and not (key == "measured" and "counted" in document):
            raise ValueError(f"{document.path}: the key {key!r} is missing; give it as in {key} = {example}")
    lists = {key: document.read(key, partial(matrices.matrices, scope=scope, key=key)) for key in _LISTS}
    operators = [operator for given in lists.values() for operator in given or ()]
    hamiltonian = None
    if document.values.get("hamiltonian", 0) != 0:
        hamiltonian = document.require("hamiltonian", partial(matrices.matrix, scope=scope, key="hamiltonian"))
        operators.insert(0, hamiltonian)
    if (d := matrices.size(operators)) is None:
        raise document.error("measured", "there is no operator; give a hamiltonian, or something to measure")
    keywords: dict[str, object] = {key: given for key, given in lists.items() if given is not None}
    keywords["hamiltonian"], n_measured = hamiltonian, len(lists["measured"] or ())
    fit = partial(_as_state, size=d)
    keywords["state"] = document.read("state", lambda value: vectors.start(value, scope, fit, [(d,), (d, d)], "state"))
    if "efficiency" in document:
        keywords["efficiency"] = shares = document.require("efficiency", partial(_shares, scope=scope, size=n_measured))
        operators += [[[share]] for share in shares.flat if shares.dtype == object]
    if "clicks" in document:
        keywords["clicks"] = document.read("clicks", partial(_clicks, scope=scope))
    if "record" in document and ts is not None:
        n_channels = n_measured * (2 if document.read("heterodyne", values.flag) else 1)
        keywords["record"] = document.read("record", lambda value: read_paths(value, scope, ts, n_channels, "y"))
    with document.errors_at("hamiltonian" if hamiltonian is not None else "measured"):
        templates = (binding.template("operator", coefficients.read("operator", each), False) for each in operators)
        return keywords, {name for template in templates if template for name in template.names}


def _as_state(reading: Reading, size: int) -> Iterator[Reading]:
    yield from [reading] if reading.array.shape == (size, size) else shapes.as_vector(reading, size)


def _shares(value: object, scope: Scope, size: int) -> np.ndarray:
    """Read efficiencies: a file of numbers, or numbers and formulas in parameters."""
    if scope.file(value):
        return values.constant(value, scope, partial(shapes.as_vector, size=size), "efficiency")
    return values.inline(value, scope)


def _clicks(value: object, scope: Scope) -> tuple[np.ndarray, ...]:
    """Read a table { path, channel, time }, or a file or a list with a row for each click."""
    if isinstance(value, dict) and not scope.file(value):
        table, fit = checked_table(value, ("time",), ("path", "channel")), partial(shapes.as_vector, size=None)
        return tuple(values.constant(table.get(key, 0), scope, fit, key) for key in Clicks._fields)
    if scope.file(value):
        return tuple(values.constant(value, scope, _as_clicks, "clicks").T)
    return tuple(next(_as_clicks(Reading(values.constant(value, scope)))).array.T)


def _as_clicks(reading: Reading) -> Iterator[Reading]:
    """Yield the rows (path, channel, time). Columns go by their names, and a single one holds times."""
    table = shapes.dense(reading.array)
    table = table.reshape(-1, 1) if table.ndim < 2 else table
    names = ["time" if TIME_NAME.fullmatch(name) else name.lower() for name in reading.names]
    names = names or {1: ["time"], 3: list(Clicks._fields)}.get(table.shape[-1], [])
    if (
        table.ndim != 2
        or "time" not in names
        or not len(set(names) & {*Clicks._fields}) == len(names) == table.shape[1]
    ):
        raise ValueError("it must have the columns path, channel and time, of which a header may name only some")
    columns = [table[:, names.index(key)] if key in names else np.zeros(len(table)) for key in Clicks._fields]
    yield reading.then(np.column_stack(columns), f"{len(table):,} clicks, in the columns {', '.join(names)}")
