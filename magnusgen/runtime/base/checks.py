"""Checks that turn a user's argument into a clean value, or an error that names it."""

import math
import numbers
import reprlib
import sys
from typing import Any, TypeVar, cast

import numpy as np

Option = TypeVar("Option", str, int)


def show(value: object) -> str:
    """Return a short description of a value on one line, for an error message."""
    return " ".join(reprlib.repr(value).split())


def integer(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int from `low` to `high`, both included."""
    is_fraction = isinstance(value, float) and not value.is_integer()  # n_paths=1e5 is welcome
    if isinstance(value, bool) or is_fraction or not isinstance(value, float | numbers.Integral):
        raise TypeError(f"{name} must be an integer from {low} to {high:,}, got {show(value)}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be an integer from {low} to the limit of {high:,}, got {show(value)}")
    return int(value)


def positive(name: str, value: object) -> float:
    """Return `value` as a positive, finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, got {show(value)}")
    overflows = isinstance(value, int) and abs(value) > sys.float_info.max
    if overflows or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, got {show(value)}")
    return float(value)


def choice(name: str, value: object, options: tuple[Option, ...]) -> Option:
    """Return the one of `options` that `value` equals."""
    if isinstance(value, bool) or not np.isscalar(value) or value not in options:
        raise ValueError(f"{name} must be {' or '.join(map(repr, options))}, got {show(value)}")
    return options[options.index(cast(Option, value))]


def is_on_device(value: object) -> bool:
    """Return whether `value` is a dense or sparse array of CuPy."""
    return str(type(value).__module__).partition(".")[0] in ("cupy", "cupyx") and hasattr(value, "get")


def on_host(value: Any) -> Any:
    """Return `value` with NumPy or SciPy copies in place of CuPy's arrays, also within lists and tuples."""
    if "cupy" in sys.modules and type(value) in (list, tuple):
        return type(value)(map(on_host, value))
    return value.get() if is_on_device(value) else value


def is_qobj(value: object) -> bool:
    """Return whether `value` is a Qobj of QuTiP. A QobjEvo is not: it is a function of time that returns one."""
    return hasattr(value, "full") and hasattr(value, "dims")


def without_qobjs(value: Any) -> Any:
    """Return `value` with NumPy's arrays in place of QuTiP's, also within lists and tuples. A ket becomes a vector."""
    if "qutip" in sys.modules and type(value) in (list, tuple):
        return type(value)(map(without_qobjs, value))
    if not is_qobj(value):
        return value
    return value.full()[:, 0] if value.shape[1] == 1 < value.shape[0] else value.full()


def array(name: str, value: object, *, real: bool = False) -> np.ndarray:
    """Return a read-only float64 or complex128 copy of `value`, whose entries must be finite."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them with numbers")
    try:
        raw = np.asarray(without_qobjs(on_host(value)))
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths; give a rectangular array") from None
    if raw.dtype == object and all(_is_number(entry) for entry in raw.flat):
        raw = raw.astype(complex)
        raw = raw if raw.imag.any() else raw.real
    if raw.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got {show(value)}")
    if real and raw.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got complex numbers")
    clean = np.array(raw, complex if raw.dtype.kind == "c" else float, order="C")
    if not np.isfinite(clean).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity in it")
    clean.flags.writeable = False
    return clean


def times(name: str, value: object, least: int = 2) -> np.ndarray:
    """Return `value` as a strictly increasing array of at least `least` times."""
    t = array(name, value, real=True)
    if t.ndim != 1 or len(t) < least:
        raise ValueError(f"{name} must list at least {least} times, the start first, as in [0, 1]; got {show(value)}")
    stalls = t[1:] <= t[:-1]
    if stalls.any():
        k = int(stalls.argmax())
        raise ValueError(f"{name} must increase strictly, got {name}[{k}] = {t[k]} and {name}[{k + 1}] = {t[k + 1]}")
    if not math.isfinite(float(t[-1]) - float(t[0])):
        raise ValueError(f"{name} must span a finite time, got {t[0]} to {t[-1]}")
    return t


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "is_number", False) is True
