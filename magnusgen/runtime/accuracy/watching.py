"""Which saved times a pilot compares. An error can come and go between any two, so it is all of them as a rule."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..stepping.state import bytes_of
from ..stepping.timeline import Timeline
from .pilot import MOST_BATCH_BYTES, MOST_TIMES, Pilot
from .search import Hints, Settled, settle

MANY_TIMES = 2000  # saved times, past which it is worth asking whether they alone make the steps short enough
CROWDED = 16  # times shorter than `tol` needs, at which steps leave an error too small to look for


def settle_at_all_times(
    pilot: Pilot, tol: float, hints: Hints, graded: Callable[[Timeline], Timeline] = lambda line: line
) -> Settled:
    """Return the step at which the error meets `tol` at every saved time of the pilot's line.

    `graded` adds the short steps that the saved times of a line need. Fewer times are compared only where they crowd
    the steps far below that length, or where the states of one path would fill the memory.
    """
    line = pilot.line
    if pilot.measure.is_mean:  # f takes all times
        return settle(replace(pilot, line=graded(line)), tol, hints)
    if len(line.saved) > MANY_TIMES:
        found = settle(replace(pilot, line=graded(line.thinned(MOST_TIMES).without_spare_knots())), tol, hints)
        if found.step >= CROWDED * np.diff(line.knots[line.saved]).max():
            return found
    most = max(MOST_BATCH_BYTES // bytes_of(pilot.integrator.parts), MOST_TIMES)
    return settle(replace(pilot, line=graded(line.thinned(most))), tol, hints)
