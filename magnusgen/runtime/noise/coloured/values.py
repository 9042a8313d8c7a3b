"""The values of the coloured parameters at the saved times, which results show as `traces`."""

from collections.abc import Mapping

import numpy as np

from ...base import threads
from ...base.grid import lazy_pieces, pieces
from ...base.limits import SCRATCH_BYTES, check_memory
from ..noise import Noise
from .processes import ColouredProcess
from .traces import trace_of

PATHS_AT_ONCE = 1024


def traces_at(params: Mapping[str, object], noise: Noise, ts: np.ndarray) -> dict[str, np.ndarray]:
    """Return each process among `params` at the times `ts` of the noise's grid, with the shape (paths, times)."""
    processes = {name: value for name, value in params.items() if isinstance(value, ColouredProcess)}
    check_memory(8 * len(processes) * noise.n_paths * len(ts), "traces", "use fewer paths or times")
    with threads.serial_blas():
        return {name: _values(name, process, noise, noise.grid.nearest(ts)[0]) for name, process in processes.items()}


def _values(name: str, process: ColouredProcess, noise: Noise, saves: np.ndarray) -> np.ndarray:
    trace, found = trace_of(name, process, noise), np.empty((noise.n_paths, len(saves)))

    def fill(paths: range) -> None:
        states, rows = trace.states_at(paths, int(saves[0])), found[paths.start : paths.stop]
        rows[:, 0] = states @ trace.markov.c
        for intervals in lazy_pieces(range(saves[0], saves[-1]), min(trace.stretch, SCRATCH_BYTES // (8 * len(paths)))):
            values = np.empty((len(paths), len(intervals), 1))
            trace.follower(intervals, lambda forms: forms.last)(paths, states, values)
            first, last = saves.searchsorted([intervals.start, intervals.stop], "right")
            rows[:, first:last] = values[:, saves[first:last] - intervals.start - 1, 0]

    threads.each(fill, pieces(range(noise.n_paths), PATHS_AT_ONCE))
    return process.mean + process.sigma * found
