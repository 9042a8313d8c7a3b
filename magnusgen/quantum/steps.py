"""Where a measured system's steps fall, and how long `tol` lets them be."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..runtime.accuracy.choice import MOST_REMEMBERED
from ..runtime.accuracy.search import MOST_TOL_STEPS, Hints, OutOfReach, find_step
from ..runtime.base.grid import Grid
from ..runtime.base.limits import MAX_NOISES
from ..runtime.equations.coefficients import is_scipy
from ..runtime.equations.equation import LinearSDE
from ..runtime.stepping.request import Request, read_request
from ..runtime.stepping.timeline import Timeline, timeline
from . import stages
from .inputs import FEWEST_SPARSE_LEVELS
from .pilot import MOST_STRETCH, Pilot
from .record import Record
from .system import Operators

FIRST_STEPS = 16  # that a search tries. A bias is clearest on long steps, since the noise in it falls more slowly
TRUSTED = 0.05  # a pilot's error, margin included, below which the bias is taken to follow its rate
STEEPEST = 3.0  # rate at which the bias may grow with the step
BLIND = 1e-3  # of the first step tried; far below it, a search that sees no convergence gives up

_remembered: dict[bytes, float] = {}


def line_of(
    points: Sequence[Operators], ts: np.ndarray, record: Record | None, dtype: np.dtype, tol: float | None
) -> Timeline:
    """For all points of a sweep: the saved times, the record's times, and the features of operators that vary."""
    base = record.t if record else ts
    line = Timeline(base, np.arange(len(base)))
    if not points[0].is_constant:
        first, *others = (_request(operators, base) for operators in points)
        line = timeline(first, tol, others)
    safe = min(stages.longest_step(operators, dtype) for operators in points)
    if (n_steps := (base[-1] - base[0]) / safe) > MOST_TOL_STEPS:
        raise ValueError(
            f"measured and unmeasured act so fast that they need {n_steps:.2g} steps, past the limit of "
            f"{MOST_TOL_STEPS:.0e}; give a shorter ts, or fewer levels"
        )
    return replace(line, saved=line.saved[record.saved] if record else line.saved, longest=min(line.longest, safe))


def _request(operators: Operators, ts: np.ndarray) -> Request:
    """The operators that vary, as the coefficients of one equation."""
    drift, *others = (o.model.sde.drift for o in (operators.hamiltonian, *operators.jumps) if not o.is_constant)
    if len(others) > MAX_NOISES:
        raise ValueError(f"at most the limit of {MAX_NOISES + 1} operators may vary in time, got {len(others) + 1}")
    sde = LinearSDE(drift=drift, diffusion=others or None, calculus="stratonovich")
    x0 = None if operators.dim <= FEWEST_SPARSE_LEVELS else np.ones(operators.dim)
    request = read_request(sde, ts, x0, None, 0, None, "cpu", complex, False, None)
    request.model.evaluator.allows_complex = True
    return request


def grid_of(points: Sequence[Operators], line: Timeline, step: float, name: str, is_record: bool) -> Grid:
    grid = line.grid(min(step, line.longest), name)
    if is_record and not all(map(stages.channels_commute, points)):
        # A record does not say which channel came first, so neither may. Two halves take them in both orders.
        return Grid(grid.knots, grid.counts + grid.counts % 2)
    return grid


def step_for(
    operators: Operators, line: Timeline, tol: float, dtype: np.dtype, record: Record | None, known: float | None
) -> float:
    """The step `known` to be needed elsewhere in a sweep, if it passes a check. Else the longest that meets `tol`."""
    key = None if record else _identity(operators, line, tol, dtype, known)
    if key is None or (step := _remembered.get(key)) is None:
        step = _searched(Pilot(operators, line.knots, line.saved, dtype, record), line, tol, known)
    if key is not None:
        if len(_remembered) >= MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = step
    return step


def _searched(pilot: Pilot, line: Timeline, tol: float, known: float | None) -> float:
    span = float(line.knots[-1] - line.knots[0])
    longest = min(line.longest, span / FIRST_STEPS if pilot.may_be_rough else span)
    if known is not None:
        # A bias is clearer on longer steps.
        stretch = 1.0 if pilot.record else min(max(math.sqrt(TRUSTED / tol), 1.0), MOST_STRETCH)
        known = min(known, longest)
        grid, longer = line.grid(known), line.grid(min(known * stretch, longest))
        if pilot.may_meet(longer, tol * (len(grid) / len(longer)) ** pilot.rate):
            return known
    pilot.enough = tol / 2
    guess = min(longest, span / FIRST_STEPS)
    try:
        return find_step(
            pilot, tol, Hints(guess, longest, BLIND * guess, STEEPEST, pilot.record is not None, line, trusted=TRUSTED)
        )
    except OutOfReach as error:  # its remedies are for `solve`
        raise ValueError(f"{str(error).partition(';')[0]}; give a larger tol, a shorter ts, or dt") from None


def _identity(operators: Operators, line: Timeline, *others: object) -> bytes | None:
    """Equal for equal problems with constant operators. A function may have changed since the last call."""
    groups = [[operators.hamiltonian], operators.channels, operators.losses, operators.observables]
    if not operators.is_all_constant:
        return None
    digest = hashlib.blake2b(repr((line.longest, operators.start.shape, *map(len, groups), *others)).encode())
    arrays = [operators.start, line.knots, line.saved]
    for matrix in (operator.at(line.knots[:1]) for group in groups for operator in group):
        arrays += [matrix.data, matrix.indices, matrix.indptr] if is_scipy(matrix) else [matrix]
    for array in arrays:
        digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return digest.digest()
