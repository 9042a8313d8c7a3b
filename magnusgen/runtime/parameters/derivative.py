"""The derivative of f that a user may give to `estimate`: reading it, using it, and checking it against f."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..averages.observable import Observable
from ..base import checks
from ..base.alerts import alert
from . import slopes

MOST_DISAGREEMENT = 1e-3  # of a path's slope; differences of f are far better than this, except at a kink
KINKED_SHARE = 0.1  # of the paths, that may lie on a kink


def read_derivative(derivative: object, f: object) -> Callable[[np.ndarray], ArrayLike] | None:
    if derivative is None:
        return None
    if not callable(derivative):
        raise TypeError(f"derivative must be None or a function of a chunk of paths, got {checks.show(derivative)}")
    if f is None:
        raise ValueError("derivative is that of f, and f is None; give an f with one real number for each path")
    return derivative


def check_one_number(values: np.ndarray) -> None:
    """Refuse values of f to which no derivative in the shape of xs belongs."""
    if values.size != len(values) or values.dtype.kind == "c":
        raise ValueError(
            f"with derivative, f must return one real number for each path, in the shape ({len(values)},), "
            f"got {values.dtype} of shape {values.shape}; leave derivative out, and f is differenced"
        )


def value_and_slope(f: Observable, x: np.ndarray, dx: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f(x) and d/dε f(x + ε dx) for each path, by the user's derivative or else by differences."""
    if f.derivative is None:
        return slopes.value_and_slope(f.for_pilot, x, dx)
    check_one_number(value := f.for_pilot(x.copy()))
    return value, np.vecdot(f.derivative_at(x).reshape(len(x), -1), dx.reshape(len(x), -1)).real.reshape(value.shape)


def warn_of_disagreement(f: Observable, x: np.ndarray) -> None:
    """Compare the derivative with differences of f, along a random change of all states but the first."""
    x = x.astype(np.result_type(x, float))
    dx = np.random.default_rng(0).standard_normal(x.view(float).shape).view(x.dtype)
    dx[:, 0] = 0
    with np.errstate(all="ignore"):
        dx *= abs(x) + abs(x).mean(axis=0)
        value, given = (found.ravel() for found in value_and_slope(f, x, dx))
        found = slopes.value_and_slope(f.for_pilot, x, dx)[1].ravel()
        allowed = MOST_DISAGREEMENT * (abs(found) + abs(found).mean()) + MOST_DISAGREEMENT**2 * abs(value)
        is_wrong = np.isfinite(found) & ~(abs(given - found) <= allowed)
    if is_wrong.mean() > KINKED_SHARE:
        k = int(is_wrong.argmax())
        hint = "; for complex xs it is ∂f/∂Re + i ∂f/∂Im, as 2 xs is of abs(xs)²" * (x.dtype.kind == "c")
        alert(
            f"derivative disagrees with f on {is_wrong.sum()} of {len(x)} paths, so the gradients are wrong: where f "
            f"changes at the rate {found[k]:.4g}, it gives {given[k]:.4g}. It must be ∂f/∂xs{hint}"
        )
