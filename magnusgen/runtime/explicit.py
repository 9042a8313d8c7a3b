"""What runs the `logarithm` of an emitted module. Such modules import these names, so they must stay."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np

from .base import checks
from .base.limits import check_memory
from .equations.samples import PerPath, Sampled
from .parameters.values import Params, read_params


@numba.njit(nogil=True)
def finite(x: complex) -> complex:
    """An integrand's value at time 0, or 0 where it has none."""
    return x if np.isfinite(x) else 0.0


def along_paths(
    kernel: Callable[..., None], t: Any, w: Any, params: Any, names: Sequence[str],
    *, n_noises: int, size: int, is_complex: bool,
) -> np.ndarray:  # fmt: skip
    """`kernel(t, path, out, *values)` for each path and each point of a sweep. The values are those of `names`."""
    t, w = _paths(t, w, n_noises)
    sweep = read_params(tuple(names), params)
    dtype = np.result_type(complex if is_complex else float, *_numbers(sweep, len(w)))
    shape = (len(w), len(t), size, size)
    check_memory(sweep.n_points * int(np.prod(shape)) * dtype.itemsize, "the logarithms", "take fewer paths at once")
    ys = np.zeros((sweep.n_points, *shape), dtype)
    for point, y in zip(sweep.points(), ys):
        values = [point[name] for name in names]
        for i, path in enumerate(w):
            kernel(t, path, y[i], *(value.values[i] if isinstance(value, PerPath) else value for value in values))
    return ys.reshape(*sweep.shape, *shape)


def _paths(t: Any, w: Any, n_noises: int) -> tuple[np.ndarray, np.ndarray]:
    t, w = checks.times("t", t, least=1), checks.array("w", w, real=True)
    if t[0] != 0:
        raise ValueError(f"t must start at 0, as the formulas do, got {t[0]}")
    if w.shape[1:] != (len(t), n_noises):
        raise ValueError(f"w must have shape (n_paths, {len(t)}, {n_noises}), got {w.shape}")
    if w[:, 0].any():
        raise ValueError("w must start at 0; it holds W, not its increments")
    return t, w


def _numbers(sweep: Params, n_paths: int) -> list[np.ndarray]:
    for name, value in sweep.given.items():
        if isinstance(value, Sampled):
            raise TypeError(f"params[{name!r}] cannot be Sampled, since the formulas take it as constant; use expand")
        if isinstance(value, PerPath) and value.n_paths != n_paths:
            raise ValueError(f"params[{name!r}] has values for {value.n_paths} paths, and w has {n_paths}")
    return [value.values if isinstance(value, PerPath) else np.asarray(value) for value in sweep.given.values()]
