"""Pulses and singularities that are too narrow for the doubles that stand for their times."""

from typing import TYPE_CHECKING, cast

import numpy as np

from .evaluation import Evaluator

if TYPE_CHECKING:
    from .blocks import Blocks

MOST_EXAMINED = 64  # of the times at which a coefficient may peak
WIDEST_REACH = 1e-2  # of the span, at which a coefficient's level around a peak is read
ROUNDINGS = 4  # of the time, within which a formula's own jump or pole may lie beside the one that was found


def resolution_warning(evaluator: Evaluator, jumps: np.ndarray, start: float, end: float, tol: float) -> str:
    """Return a warning if moving one of the `jumps` by a rounding of its time changes the solution by over `tol`.

    That is so where a coefficient peaks within 1 / `tol` roundings, and the peak's height times one rounding is large.
    A lone jump to another level is no peak.
    """
    reach = np.minimum(np.spacing(abs(jumps)) / tol, WIDEST_REACH * (end - start))
    is_inside = (start <= jumps) & (jumps < end)
    is_candidate = is_inside & (any(evaluator.varies) | (np.diff(jumps, append=np.inf) < reach))
    if not is_candidate.any():
        return ""
    chosen = np.flatnonzero(is_candidate)
    chosen = chosen[np.argsort(np.diff(jumps, append=np.inf)[chosen], kind="stable")[:MOST_EXAMINED]]
    t, reach = jumps[chosen], reach[chosen]
    rounding = np.spacing(abs(t))
    inner = t + ROUNDINGS * rounding * any(evaluator.varies)
    before, after = np.where(t - reach > start, t - reach, t + reach), np.where(t + reach < end, t + reach, t - reach)
    for k in np.flatnonzero(evaluator.changes).tolist():
        peak, *sides = (_sizes(evaluator, k, times) for times in (inner, before, after))
        level, is_noise = np.maximum(*sides), k % evaluator.first_offset > 0 and evaluator.n_noises > 0
        peak, level = (peak**2, level**2) if is_noise else (peak, level)
        scale = 1.0 if k < evaluator.first_offset else level * (end - start)  # an offset has the units of the state
        if (is_lost := (peak > 2 * level) & (ROUNDINGS * peak * rounding > tol * scale)).any():
            return (
                f"{evaluator.names[k]} has a singularity or a very short pulse at t = {t[is_lost][0]:.15g}, where "
                f"times are only known to {rounding[is_lost][0]:.1g}, so the result may be wrong; shift the times so "
                "that it lies near 0, or widen it"
            )
    return ""


def _sizes(evaluator: Evaluator, k: int, t: np.ndarray) -> np.ndarray:
    """Return the largest entry of part k at each time, on the first path."""
    stack = evaluator.value(k, t, None, range(1))
    if isinstance(stack, np.ndarray):
        return np.resize(abs(stack).max(axis=(-2, -1)), len(t))
    rows = abs(cast("Blocks", stack).matrix).max(axis=1).toarray()
    return np.resize(rows.reshape(-1, evaluator.rows).max(axis=1), len(t))
