"""Where a measured system's steps fall, and how long `tol` lets them be."""

import hashlib
import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..runtime.accuracy.search import Hints, find_step
from ..runtime.base.grid import Grid
from ..runtime.equations.coefficients import is_scipy
from ..runtime.stepping.request import read_request
from ..runtime.stepping.timeline import timeline
from . import stages
from .inputs import FEWEST_SPARSE_LEVELS
from .pilot import Pilot
from .record import Record
from .system import Operators

FIRST_STEPS = 16  # that a search tries. A bias is clearest on long steps, since the noise in it falls more slowly
MARGIN = 1.5  # for what the rate of 2 leaves out, between the step that was measured and the one that is taken
STEEPEST = 3.0  # rate at which the bias may grow with the step
BLIND = 1e-3  # of the first step tried; far below it, a search that sees no convergence gives up
MOST_REMEMBERED = 256

_remembered: dict[bytes, float] = {}


class Line(NamedTuple):
    knots: np.ndarray  # the times that steps must land on
    saved: np.ndarray  # the places of the saved times among them
    longest: float  # step that is safe from rounding


def line_of(
    points: Sequence[Operators], ts: np.ndarray, record: Record | None, dtype: np.dtype, seeks_jumps: bool
) -> Line:
    """For all points of a sweep: the saved times, the record's times, and where any operator jumps."""
    base, found = record.t if record else ts, []
    for operators in points:
        x0 = None if operators.dim <= FEWEST_SPARSE_LEVELS else np.ones(operators.dim, complex)
        for operator in (operators.hamiltonian, *operators.jumps):
            if not operator.is_constant:
                request = read_request(operator.model.sde, base, x0, None, 0, None, "cpu", complex, False, None)
                found.append(request.serve(lambda request: timeline(request, seeks_jumps)).knots)
    knots = reduce(_merged, found, base)
    saved = knots.searchsorted(base[record.saved] if record else ts)
    return Line(knots, saved, min(stages.longest_step(operators, dtype) for operators in points))


def _merged(knots: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.union1d(knots, others[~Grid.through(knots).nearest(others)[1]])


def grid_of(points: Sequence[Operators], line: Line, step: float, name: str, is_record: bool) -> Grid:
    grid = Grid.through(line.knots, min(step, line.longest), name if step <= line.longest else "the measurement's rate")
    if is_record and not all(map(stages.channels_commute, points)):
        # A record does not say which channel came first, so neither may. Two halves take them in both orders.
        return Grid(grid.knots, grid.counts + grid.counts % 2)
    return grid


def step_for(
    operators: Operators, line: Line, tol: float, dtype: np.dtype, record: Record | None, known: float | None
) -> float:
    """The longest step that meets `tol`, and is at most the step `known` to be needed elsewhere in a sweep."""
    key = None if record else _identity(operators, line, tol, dtype, known)
    if key is None or (step := _remembered.get(key)) is None:
        step = _searched(Pilot(operators, line.knots, line.saved, dtype, record), line, tol / MARGIN, known)
    if key is not None:
        if len(_remembered) >= MOST_REMEMBERED:
            _remembered.clear()
        _remembered[key] = step
    return step


def _searched(pilot: Pilot, line: Line, tol: float, known: float | None) -> float:
    span = float(line.knots[-1] - line.knots[0])
    longest = min(line.longest, span / FIRST_STEPS if pilot.may_be_rough else span)
    if known is not None:
        pilot.enough = tol
        if pilot.error(Grid.through(line.knots, min(known, longest), "tol")) <= tol:
            return min(known, longest)
    pilot.enough = tol / 2
    guess = min(longest, span / FIRST_STEPS)
    step = find_step(pilot, tol, Hints(guess, longest, BLIND * guess, STEEPEST, remeasure=pilot.record is not None))
    return min(step, known or math.inf)


def _identity(operators: Operators, line: Line, *others: object) -> bytes | None:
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
