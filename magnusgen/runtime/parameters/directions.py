"""From the slots of a normalised run to what users see. With a gradient, a slot's norm is that of X and ∂X together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
    norms = (abs(xs) ** 2).sum(axis=tuple(range(2, len(xs.shape)))) ** -0.5
    directions = xs * norms.reshape(xs.shape[:2] + (1,) * (len(xs.shape) - 2))
    return directions if f is None else f(directions)
