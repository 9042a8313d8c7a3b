"""An equation with coloured parameters, rewritten so that each process is one more channel of noise, after the W_j.

Where a process u enters the drift as B + u A, its channel is the integral of u, and A is that channel's diffusion. So
all paths still share their matrices. Otherwise the channel is u itself, and the coefficients are formulas in it.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..base.combinations import check_combination
from ..base.limits import MAX_NOISES
from ..jit import bridge
from ..noise.coloured.processes import ColouredProcess
from . import coefficients
from .coefficients import Coefficient, Expression
from .equation import LinearSDE


class Scale(NamedTuple):
    name: str  # of a process, and of the parameter that gets its mean
    sigma: str  # the name of the parameter that gets its standard deviation


def sigma_of(name: str) -> str:
    return f"the sigma of {name}"


def with_channels(sde: LinearSDE, processes: Mapping[str, ColouredProcess]) -> LinearSDE:
    """Return the equation with a channel for each process, and with parameters for its mean and `sigma_of` it."""
    if not processes:
        return sde
    check_combination({"coloured noise": True, "field noise": sde.field_noise})
    q, scales = len(sde.diffusion), tuple(Scale(name, sigma_of(name)) for name in processes)
    if q + len(scales) > MAX_NOISES:
        raise ValueError(
            f"white and coloured noises must together be at most the limit of {MAX_NOISES}, got {q} and {len(scales)}"
        )
    matrices, offsets = [sde.drift, *sde.diffusion], sde.offsets()
    has_integrals = _has_integrals(sde, scales)
    for parts in (matrices, offsets):
        if has_integrals:
            parts += [response(parts[0], scale) for scale in scales]
        else:
            parts[:] = [*(_in_motions(c, scales, q + 1) for c in parts), *[None] * len(scales)]
    return sde.with_processes(tuple(processes.items()), matrices, offsets, _widened(sde.correlation, len(scales)))


def _has_integrals(sde: LinearSDE, scales: tuple[Scale, ...]) -> bool:
    """Return whether processes are only factors of terms in the drift and its offset, and no formula holds W."""
    held = [(name, c) for name, c in sde.parts() if holds(c, scales)]
    are_factors = [is_affine(c, scales) and name.startswith("drift") for name, c in held]
    return all(are_factors) and not any(coefficients.last_noise(*part) for part in sde.parts())


def holds(c: Coefficient, scales: tuple[Scale, ...]) -> bool:
    return any(scale.name in coefficients.parameters(c) for scale in scales)


def is_affine(c: Coefficient, scales: tuple[Scale, ...]) -> bool:
    return not holds(c, scales) or bridge.coloured.is_affine(*_formulas(c), scales)


def response(c: Coefficient, scale: Scale) -> Coefficient:
    """Return what one standard deviation of a process adds to a coefficient that is affine in it."""
    if scale.name not in coefficients.parameters(c):
        return None
    return coefficients.with_expressions(c, bridge.coloured.responses(*_formulas(c), *scale))


def _in_motions(c: Coefficient, scales: tuple[Scale, ...], first: int) -> Coefficient:
    if not coefficients.parameters(c):
        return c
    return coefficients.with_expressions(c, bridge.coloured.with_motions(*_formulas(c), scales, first))


def _formulas(c: Coefficient) -> tuple[tuple[Expression, ...], tuple[Expression, ...]]:
    return coefficients.expressions(c), tuple(coefficients.axes(c))


def _widened(correlation: np.ndarray | None, n_more: int) -> np.ndarray | None:
    if correlation is None:
        return None
    found = np.eye(len(correlation) + n_more)
    found[:-n_more, :-n_more] = correlation
    return found
