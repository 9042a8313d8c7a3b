"""Units for ∂X in which it is about as large as X.

The scheme "exact" lays its steps by a forecast of what they lose of the whole state, which pilots cannot see. A ∂X
that is small beside X would count for nothing there.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..accuracy.choice import choose
from ..accuracy.pilot import KEY
from ..accuracy.wishes import Wishes
from ..stepping.march import March
from ..stepping.request import Request
from ..stepping.task import Task

ROUGH_STEPS, ROUGH_PATHS = 4, 16  # of the run that shows the sizes
MOST_POWER = 20  # of two; a ∂X that is smaller still is zero, or as good as


def factors(members: Sequence[Request], wishes: Wishes) -> np.ndarray:
    """A power of two for each block equation, by which to multiply its unit."""
    return np.array([_factor(member, wishes) for member in members])


def _factor(member: Request, wishes: Wishes) -> float:
    if member.model.is_pathwise:
        return 1.0
    ts = member.ts[[0, -1]]
    rough = replace(member, ts=ts, n_paths=ROUGH_PATHS, key=KEY, brownian=None, backend="cpu")
    steps = choose([rough], wishes._replace(dt=float(ts[1] - ts[0]) / ROUGH_STEPS, tol=None))
    if steps.method.scheme != "exact":
        return 1.0
    task = Task.of(rough, steps.noise, steps.saves, partial(March.of, steps.method))
    out, size = task.empty(ROUGH_PATHS), member.x0.size // 2
    task.ready().run(range(ROUGH_PATHS), out)
    with np.errstate(all="ignore"):
        power = np.log2(np.linalg.norm(out[:, -1, :size]) / np.linalg.norm(out[:, -1, size : 2 * size]))
    return 2.0 ** round(power) if abs(power) <= MOST_POWER else 1.0
