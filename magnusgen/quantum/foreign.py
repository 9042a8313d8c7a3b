"""QuTiP's objects and conventions, which are read without importing QuTiP."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..runtime.base import checks
from ..runtime.base.checks import is_qobj
from ..runtime.equations.coefficients import is_scipy


def is_evolving(value: object) -> bool:
    """Return whether it is a QobjEvo, which is a function of time that returns a Qobj."""
    return callable(value) and hasattr(value, "dims") and not is_qobj(value)


def from_qobj(name: str, value: Any, kinds: tuple[str, ...]) -> Any:
    """Return the matrix of a Qobj of one of these types, and any other value as it is."""
    if not is_qobj(value):
        return value
    if (kind := getattr(value, "type", kinds[0])) not in (*kinds, "scalar"):
        raise ValueError(f"{name} must be a Qobj of type {' or '.join(map(repr, kinds))}, got one of type {kind!r}")
    matrix: Any = getattr(value, "data", None)
    matrix = matrix.as_scipy() if hasattr(matrix, "as_scipy") else matrix
    return matrix if is_scipy(matrix) and min(matrix.shape) > 8 else value.full()


def evolving_terms(name: str, value: Any) -> list[Any]:
    """Return a QobjEvo as a list of terms. If it is no sum of fixed operators, its one term is its function."""
    if fed := [*getattr(value, "_feedback_functions", ()), *getattr(value, "_solver_only_feedback", ())]:
        raise ValueError(
            f"{name} has feedback in args[{fed[0]!r}], and an operator cannot depend on the state or the noise; "
            "give that argument a number, or simulate in short pieces and pass their last states as mg.PerPath"
        )
    terms = value.to_list() if hasattr(value, "to_list") else [None]
    is_sum = all(is_qobj(term[0] if isinstance(term, list) else term) for term in terms)
    return terms if is_sum else [value.__call__]


def check_dims(arguments: Mapping[str, object], start: float) -> None:
    """Refuse objects that split the same levels into different subsystems. A single number of levels fits any split."""
    found = {dims: name for name, value in arguments.items() for dims in _splits(value, start) if len(dims) > 1}
    if len(found) > 1:
        (one, first), (other, second), *_ = found.items()
        raise ValueError(
            f"{first} has the dims {list(one)} and {second} has {list(other)}; "
            "give the subsystems in the same order in every tensor product"
        )


def _splits(value: Any, start: float) -> Iterator[tuple[int, ...]]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from _splits(item, start)
    elif is_qobj(value) or is_evolving(value):
        yield from (tuple(n for n in side if n != 1) for side in value.dims if np.ndim(side) == 1)
    elif inspect.isfunction(value) and _takes(value, start):
        with np.errstate(all="ignore"):
            yield from _splits(found, start) if is_qobj(found := value(start)) else ()


def _takes(function: Callable[..., object], *arguments: object) -> bool:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        return False
    except ValueError:  # a built-in function with no signature
        pass
    return True


def of_time_alone(name: str, function: Callable[..., Any]) -> Callable[[float], Any]:
    """Return a function f(t) as it is, and f(t, args) with an empty `args`."""
    if _takes(function, 0.0):
        return function
    if list(inspect.signature(function).parameters)[1:] == ["args"]:
        return _WithoutArgs(name, function)
    raise TypeError(
        f"{name} must be a function of the time alone, f(t), got {checks.show(function)}; "
        "bind its other arguments with functools.partial, or with qutip.QobjEvo(..., args=...)"
    )


@dataclass(frozen=True)
class _WithoutArgs:
    name: str
    function: Callable[[float, dict[str, object]], Any]

    def __call__(self, t: float) -> Any:
        try:
            return self.function(t, {})
        except KeyError as error:
            raise TypeError(
                f"{self.name} reads args[{error}], and there are no args; "
                "give them with qutip.QobjEvo(..., args=...), or write lambda t: f(t, args)"
            ) from None


def through_samples(name: str, values: object, ts: np.ndarray) -> Callable[[float], Any]:
    """Return the cubic spline through a value for each saved time, which is what an array means to QuTiP."""
    from scipy.interpolate import make_interp_spline

    found = checks.array(name, values)
    if found.shape != ts.shape:
        raise ValueError(
            f"{name} must have a value for each of the {len(ts)} times in ts, got shape {found.shape}; "
            "for other times give mg.Sampled(t, values), or a function of t"
        )
    return make_interp_spline(ts, found, k=min(3, len(ts) - 1))
