"""From the slots of a normalised run to what users see. With a gradient, a slot's norm is that of X and ∂X together."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..averages.observable import Observable
from ..averages.sample import Integrand
from ..base.checks import on_host
from ..engines import ranges
from ..engines.cuda.device import arrays_like
from ..stepping.state import State


class Directions(NamedTuple):
    slots: np.ndarray  # as a plain run's: X/‖X‖, and then its derivative if there is one
    log_norms: np.ndarray
    log_slopes: np.ndarray | None  # the derivative of log ‖X‖

    @classmethod
    def of(cls, out: np.ndarray, has_tangent: bool) -> "Directions":
        to_place, n = arrays_like(out).asarray, ranges.log_entries(out.dtype)
        if not has_tangent:
            return cls(out[..., :-n], to_place(ranges.split(on_host(out[..., -n:]))[1]), None)
        states, logs = ranges.split(on_host(out))
        with np.errstate(all="ignore"):
            x, dx = np.split(states, 2, axis=-1)
            norms = np.linalg.norm(x, axis=-1, keepdims=True)
            x, dx = x / norms, dx / norms
            slopes = np.vecdot(x, dx).real
            slots = np.concatenate([x, dx - x * slopes[..., None]], axis=-1)
            return cls(to_place(slots), to_place(logs + np.log(norms[..., 0])), to_place(slopes.astype(float)))


class WithoutLogs(NamedTuple):
    """An integrand that is shown the directions of a normalised run, without their log norms."""

    f: Integrand

    @property
    def backend(self) -> str:
        return self.f.backend

    @property
    def on_device(self) -> bool:
        return self.f.on_device

    def of_run(self, out: State) -> np.ndarray:
        return self.f.of_run(State(x=without_logs(out["x"])))


def without_logs(out: np.ndarray) -> np.ndarray:
    return out[..., : -ranges.log_entries(out.dtype)].copy()


def of_direction(f: Callable[[np.ndarray], ArrayLike] | None, xs: np.ndarray) -> ArrayLike:
    """f(X/‖X‖) for a chunk. It does not depend on the scale, so its slope is that of f of the direction."""
    directions = xs * _summed(abs(xs) ** 2) ** -0.5
    return directions if f is None else f(directions)


def derivative_of_direction(f: Observable, xs: np.ndarray) -> np.ndarray:
    """Return the derivative of `of_direction` in X, from the user's derivative of f."""
    xs = on_host(xs)
    norms = _summed(abs(xs) ** 2) ** 0.5
    found = f.derivative_at(directions := xs / norms)
    return (found - directions * _summed(found.conj() * directions).real) / norms


def with_directions(f: Observable) -> Observable:
    """Return f and its derivative as functions of the whole state."""
    derivative = partial(derivative_of_direction, f) if f.derivative else None
    return f._replace(f=partial(of_direction, f.f), derivative=derivative)


def _summed(entries: np.ndarray) -> np.ndarray:
    """Return the sum over each state of a chunk, in a shape that broadcasts with the chunk."""
    sums = entries.sum(axis=tuple(range(2, len(entries.shape))))
    return sums.reshape(entries.shape[:2] + (1,) * (len(entries.shape) - 2))
