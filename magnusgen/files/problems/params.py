"""The table [params] of a problem file, and `gradient`."""

import re
from collections.abc import Collection, Iterator
from functools import partial

import numpy as np

from ...runtime.equations.samples import PerPath, Sampled, is_complex
from ...runtime.noise.coloured.processes import OU, ColouredProcess, Spectrum
from ...runtime.parameters.values import Given
from ..data import shapes
from ..data.readings import UNUSUAL, Reading
from ..text import shorten
from . import values
from .document import KEYS, Document
from .formulas import is_reserved
from .keys import checked_table
from .scope import Scope

MAX_AXES = 8


def read_params(document: Document, scope: Scope) -> tuple[dict[str, Given], list[str]]:
    """Return the parameters' values, and the names in `gradient`.

    Each parameter is added to `scope` as it is read, so that later values may use it.
    """
    table = document.read("params", _table) or {}
    gradient = document.read("gradient", partial(_gradient, known=table)) or []
    params: dict[str, Given] = {}
    axes = {}
    for name, value in table.items():
        with document.errors_at(name, "params"):
            if is_reserved(name) or not re.fullmatch(r"[^\W\d]\w*", name):
                raise ValueError("it cannot name a parameter; use a word that is not t, W, pi or a function")
            if isinstance(value, dict) and "axis" in value:
                value, axes[name] = {key: value[key] for key in value if key != "axis"}, _axis(value["axis"])
            params[name] = given = _value(value, scope, name)
            if name in axes and (not isinstance(given, np.ndarray) or given.ndim != 1):
                raise ValueError("axis goes with a sweep over one list of values")
        is_fixed = isinstance(given, np.ndarray) and not given.ndim and name not in gradient
        scope.add_parameter(
            name,
            not isinstance(given, ColouredProcess) and is_complex(given),
            np.asarray(given).item() if is_fixed else None,
        )
    has_others = any(getattr(given, "ndim", 0) for name, given in params.items() if name not in axes)
    n_axes = max([*axes.values(), has_others]) + 1  # sweeps without an axis lie along the last, but never the first
    for name, axis in axes.items():
        params[name] = np.asarray(params[name]).reshape(-1, *[1] * (n_axes - 1 - axis))
    return params, gradient


def in_use(document: Document, scope: Scope, params: dict[str, Given], held: Collection[str]) -> dict[str, Given]:
    """Return the parameters that the equation holds as symbols, whose names are `held`.

    Any other must have been substituted as a number somewhere, or else it is refused as unused.
    """
    for name in params:
        if name not in held and name not in scope.substituted:
            hint = "; a key below [params] belongs to it, so move this one above" if name in KEYS else ""
            with document.errors_at(name, "params"):
                raise ValueError(f"no formula depends on this parameter{hint}")
    return {name: value for name, value in params.items() if name in held}


def _table(value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise ValueError(f"it must be a table, as in params = {{ k = 1 }}, got {shorten(value)}")
    return value


def _gradient(value: object, known: Collection[str]) -> list[str]:
    names = value if isinstance(value, list) else [value]
    for name in names:
        if not isinstance(name, str) or name not in known:
            those = f"those are {', '.join(known)}" if known else "there is no [params]"
            raise ValueError(f"{shorten(name)} is no parameter; {those}")
    return list(map(str, names))


def _axis(value: object) -> int:
    if not 0 <= (axis := values.whole(value)) < MAX_AXES:
        raise ValueError(f"axis must be from 0 to {MAX_AXES - 1}, got {axis}")
    return axis


def _value(value: object, scope: Scope, name: str) -> Given:
    """Read one parameter: a number, a sweep, a value for each path, samples in time, or coloured noise."""
    vector = partial(shapes.as_vector, size=None)
    if not isinstance(value, dict) or "file" in value:
        return values.constant(value, scope, vector, name, columns=1)
    if value.keys() & {"sigma", "tau", "density", "low", "high"}:
        return _process(value, scope)
    if "per_path" in value:
        return PerPath(values.constant(checked_table(value, ("per_path",))["per_path"], scope, vector, name, columns=1))
    if "t" in value:
        t = values.times(checked_table(value, ("t", "values"))["t"], scope, "t")
        return Sampled(t, values.constant(value["values"], scope, partial(_as_samples, t=t), name, "values", columns=1))
    if "values" in value:
        return values.constant(checked_table(value, ("values",))["values"], scope, vector, name, columns=1)
    table = checked_table(value, required=("stop",), optional=("start", "num", "step", "log"))
    if not values.flag(table.get("log", False)):
        return values.evenly_spaced(table, scope, "values")
    start, stop = (values.real(table.get(key, 0), scope) for key in ("start", "stop"))
    if min(start, stop) <= 0 or "step" in table:
        raise ValueError("log = true needs num, and a start and a stop above 0")
    return np.geomspace(start, stop, len(values.evenly_spaced(table, scope, "values")))


def _process(table: dict[str, object], scope: Scope) -> ColouredProcess:
    """Read { sigma, tau } as an `OU`, or { density, low, high } as a `Spectrum` whose density is a formula in f."""
    if table.keys() & {"sigma", "tau"}:
        table = checked_table(table, required=("sigma", "tau"), optional=("mean",))
        return OU(**{key: values.real(value, scope) for key, value in table.items()})
    import sympy

    from .functions import numpy_function

    table = checked_table(table, required=("density", "low", "high"), optional=("mean",))
    density = numpy_function(table["density"], scope, [sympy.Symbol("f", positive=True)])
    return Spectrum(density, **{key: values.real(value, scope) for key, value in table.items() if key != "density"})


def _as_samples(reading: Reading, t: np.ndarray) -> Iterator[Reading]:
    """Yield the reading as samples in time, with shape (len(t),) or (n_paths, len(t))."""
    array = shapes.flattened(shapes.dense(reading.array))
    if array.ndim > 2 or len(t) not in array.shape:
        raise ValueError(f"{len(t)} times need the shape ({len(t)},) or (n_paths, {len(t)}), but it has {array.shape}")
    if array.ndim == 1:
        yield reading.then(array)
    elif len(array) == len(t) and np.allclose(array[:, 0], t):
        yield reading.then(shapes.flattened(array[:, 1:].T), "column 1 as the times", time="first")
    else:
        # One value for each time, with labels, is likelier than a path that only counts.
        penalty = UNUSUAL * (array.shape[1] == 2)
        for turned, end in ((array.T, "first"), (array, "last")):
            if turned.shape[1] == len(t):
                yield reading.then(
                    turned, f"time {end}", penalty=penalty * (end == "first"), is_default=False, time=end
                )
