"""Telling the user at the start when `order` or `scheme` turns a short call into one of minutes."""

import math
from dataclasses import replace

from ..base import threads
from ..base.alerts import alert
from .search import MOST_TOL_STEPS
from .selection import MethodSelection, named

LONG_SECONDS = 60  # A call that is foreseen to take less needs no notice.
CLEAR_SPEEDUP = 10  # The free choice must be foreseen to be so many times faster.
PILOT_PATHS = 200  # The pilots take about as long as so many paths.


def seconds(cost: float, n_paths: int) -> float:
    """Return the time of a call on this machine's threads, if each of its paths takes `cost` nanoseconds."""
    return cost * (n_paths / threads.count() + PILOT_PATHS) / 1e9


def warn_if_slow(selection: MethodSelection, name: str, n_paths: int) -> None:
    """Warn if the scheme `name` is foreseen to take minutes on so many paths, and a free choice far less."""
    own = selection.propose(named(selection.schemes, name, selection.problem))
    if not own.step or (time := seconds(own.cost, n_paths)) <= LONG_SECONDS:
        return
    if (n_steps := selection.problem.n_steps(own.step, own.grading)) > MOST_TOL_STEPS:  # the search will refuse it
        return
    free = replace(selection, goal=selection.goal._replace(order=None))
    usable = (scheme for scheme in free.schemes.values() if scheme.least_cost(free.goal) < own.cost / CLEAR_SPEEDUP)
    best = min((found.cost for found in map(free.propose, usable) if found.step), default=math.inf)
    if best < own.cost / CLEAR_SPEEDUP:
        order = selection.goal.order
        choice = f"order={order}" if order else f"scheme={name!r}"
        remedy = "leave out order, or call mg.solve in place of an emitted module" if order else "leave out scheme"
        alert(
            f"with {choice}, tol needs about {n_steps:,.0f} steps, which may take {_spoken(time)}, "
            f"where a free choice may take {_spoken(seconds(best, n_paths))}; {remedy}"
        )


def _spoken(time: float) -> str:
    for unit, size in ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1):
        if time >= 1.5 * size:
            return f"{time / size:,.0f} {unit}"
    return "a second"
