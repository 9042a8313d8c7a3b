"""Reading `params` and `gradient`."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import checks
from ..base.combinations import WITHOUT_PROCESSES, check_combination
from ..base.limits import check_memory
from ..equations.coefficients import is_symbolic
from ..equations.coloured import sigma_of
from ..equations.inputs import ForEstimate
from ..equations.samples import PerPath, Sampled, Value, is_complex
from ..noise.coloured.processes import ColouredProcess

POINT_BYTES = 20_000  # of the objects that describe one point of a sweep, at the least

Given = np.ndarray | PerPath | Sampled | ColouredProcess


@dataclass(frozen=True)
class Params:
    given: Mapping[str, Given]  # a number is an array with no axes
    shape: tuple[int, ...]  # of the sweep
    gradient: tuple[str, ...]

    @property
    def n_points(self) -> int:
        return math.prod(self.shape)

    @property
    def values(self) -> dict[str, Given]:
        """As results show them, and as `params` takes them again."""
        return {name: value[()] if isinstance(value, np.ndarray) else value for name, value in self.given.items()}

    @property
    def path_counts(self) -> dict[str, int]:
        """The number of paths that each value implies, if it is given for each path, under its name in errors."""
        each = self.given.items()
        own = {n: v for n, v in each if isinstance(v, PerPath) or (isinstance(v, Sampled) and v.values.ndim == 2)}
        return {f"params[{name!r}]": len(value.values) for name, value in own.items()}

    @property
    def processes(self) -> dict[str, ColouredProcess]:
        return {name: value for name, value in self.given.items() if isinstance(value, ColouredProcess)}

    def points(self) -> Iterator[dict[str, Value]]:
        """The values at each point of the sweep, in C order. A process gives its mean and its standard deviation."""
        arrays = {n: np.broadcast_to(v, self.shape).ravel() for n, v in self.given.items() if isinstance(v, np.ndarray)}
        others: dict[str, Value] = {
            name: value.as_columns(name, 0) if isinstance(value, Sampled) else value
            for name, value in self.given.items()
            if not isinstance(value, np.ndarray | ColouredProcess)
        }
        for name, process in self.processes.items():
            others |= {name: np.float64(process.mean), sigma_of(name): np.float64(process.sigma)}
        for k in range(self.n_points):
            yield {name: array[k] for name, array in arrays.items()} | others


def read_params(
    names: tuple[str, ...], params: object, gradient: object = None, takes_processes: bool = False
) -> Params:
    """`names` are the parameters of the equation. Coloured noise is refused unless the caller `takes_processes`."""
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params must be a dict of values by name, such as {{'k': 1}}, got {checks.show(params)}")
    keys = _names("params", names, list(params or ()))
    if missing := [name for name in names if name not in keys]:
        hint = "; for the time use mg.t, and not a symbol of your own" if "t" in missing else ""
        hint = hint or "; if that is the state, write the equation as an mg.SDE, with the state as its first argument"
        raise ValueError(f"params must give a value for each parameter, and has none for {', '.join(missing)}{hint}")
    given = dict(sorted((name, _value(name, value)) for name, value in zip(keys, (params or {}).values())))
    for name in (name for name, value in given.items() if isinstance(value, ColouredProcess) and not takes_processes):
        check_combination({"coloured noise": True, WITHOUT_PROCESSES: True}, f"params[{name!r}]")
    shape = sweep_of(given)
    check_memory(POINT_BYTES * math.prod(shape), f"the sweep of shape {shape} in params", "sweep fewer points at once")
    return Params(given, shape, _gradient(gradient, given))


def names_in(gradient: Any, known: tuple[str, ...]) -> list[str]:
    """Return the parameters that `gradient` names, which may be one of them or any collection."""
    if isinstance(gradient, set | frozenset):
        gradient = sorted(gradient, key=str)
    keys = [] if gradient is None else list(gradient) if isinstance(gradient, list | tuple | Mapping) else [gradient]
    return _names("gradient", known, keys)


def _names(argument: str, known: tuple[str, ...], keys: list[Any]) -> list[str]:
    names: list[str] = []
    for key in keys:
        name = key.name if is_symbolic(key) and getattr(key, "is_Symbol", False) else key
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name each parameter by a string or a symbol, got {checks.show(key)}")
        if name not in known:
            those = f"its parameters are {', '.join(known)}" if known else "it has none"
            raise ValueError(f"{argument} names {name!r}, which is no parameter of the equation; {those}")
        if name in names:
            raise ValueError(f"{argument} names {name!r} twice")
        names.append(name)
    return names


def _value(name: str, value: Any) -> Given:
    label = f"params[{name!r}]"
    if isinstance(value, Sampled):
        value.as_columns(label, 0)
        return value
    if isinstance(value, ColouredProcess):
        return value
    if isinstance(value, PerPath):
        if value.values.ndim != 1:
            raise ValueError(f"{label} must have one number for each path, got shape {value.values.shape}")
        return value
    if callable(value) or (is_symbolic(value) and value.free_symbols):
        raise TypeError(
            f"{label} must be a number, an array, a PerPath, a Sampled, an OU or a Spectrum, got {checks.show(value)}; "
            "a formula in mg.t belongs in the equation"
        )
    array = checks.array(label, value)
    if not array.size:
        raise ValueError(f"{label} must hold at least one value, got shape {array.shape}")
    return array


def sweep_of(given: Mapping[str, Given]) -> tuple[int, ...]:
    """Broadcast by hand, since NumPy's error for a shape too large to hold is its error for a mismatch."""
    shapes = {name: value.shape for name, value in given.items() if isinstance(value, np.ndarray)}
    n_axes = max(map(len, shapes.values()), default=0)
    lengths = [set(axis) - {1} for axis in zip(*((1,) * (n_axes - len(shape)) + shape for shape in shapes.values()))]
    if any(len(axis) > 1 for axis in lengths):
        found = " and ".join(f"{shape} for {name}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"the arrays in params must broadcast together, got shapes {found}; "
            "for a grid, give each an axis of its own, as in k[:, None]"
        )
    return tuple(max(axis, default=1) for axis in lengths)


def _gradient(gradient: Any, given: Mapping[str, Given]) -> tuple[str, ...]:
    takes_samples = isinstance(gradient, ForEstimate)
    names = names_in(gradient.gradient if takes_samples else gradient, tuple(given))
    for name in names:
        value = given[name]
        if isinstance(value, Sampled) and not value.as_columns(name, 0).n_paths:
            check_combination({"a gradient in a Sampled": True, "any call but estimate": not takes_samples})
        elif not isinstance(value, np.ndarray):
            raise ValueError(
                f"gradient names {name!r}, whose value is a {type(value).__name__} that differs from path to path; "
                "add a parameter that shifts or scales it, and name that"
            )
        if is_complex(value):
            raise ValueError(f"gradient names {name!r}, whose value is complex; write it as a + I*b, and name a and b")
    return tuple(names)
