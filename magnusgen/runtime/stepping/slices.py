"""Cutting paths into the slices that threads share out."""

from ..base import threads
from ..base.limits import SCRATCH_BYTES

# A task is long enough to hide Python's overhead, and short enough for Ctrl-C. In nanoseconds.
SHORTEST_TASK, LONGEST_TASK = 2e5, 5e7


def slice_size(n_paths: int, grain: int, nanoseconds: float, n_bytes: float, n_tasks: int = 64) -> int:
    """Return how many paths make a slice, given the time and scratch memory of each."""
    if n_paths * nanoseconds < 3 * SHORTEST_TASK and n_paths * n_bytes < SCRATCH_BYTES:  # not worth waking a thread
        return n_paths
    wanted = min(
        max(n_paths / n_tasks, SHORTEST_TASK / nanoseconds), LONGEST_TASK / nanoseconds, SCRATCH_BYTES / (n_bytes + 1)
    )
    return max(1, int(wanted / grain)) * grain


def tapering(paths: range, grain: int, nanoseconds: float, n_bytes: float) -> list[range]:
    """Return long slices first and short ones last, so that there are few and the threads still end together."""
    found, n_tasks = [], 2 * threads.count()
    while paths:
        size = slice_size(len(paths), grain, nanoseconds, n_bytes, n_tasks)
        found.append(paths[:size])
        paths = paths[size:]
    return found
