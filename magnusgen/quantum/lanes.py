"""Running a measured system in one kernel, with a path in each vector lane. It skips the zeros of every matrix."""

from typing import NamedTuple

import numpy as np

from ..runtime.base import threads
from ..runtime.base.limits import check_memory
from ..runtime.jit import launch
from ..runtime.jit.launch import NO_DOUBLES, Job, Kernel
from ..runtime.noise.sources import Key
from ..runtime.stepping.stepper import Block
from .clicks import DrawnClicks, GivenClicks
from .splitting import Prepared, Splitting
from .stages import Order

STATE_COPIES = 5  # that the kernel works on
TALLY = 7  # vectors that it keeps for a path, besides the Gaussians, the counts and the record
FIRST_CLICKS = 1 << 20  # that a block has room for at first; only the pages that are written to take memory
SAVED = ("states", "expectations", "record", "log_likelihood", "counts")
TOTALS = SAVED[2:]
NO_BOUNDS = np.empty(0, np.int64)


class Drive(NamedTuple):
    """What drives a block of paths on a stretch."""

    xi: np.ndarray | None  # Gaussians (paths, channels, steps, 1), which for a filter are ΔY/√h; None to draw them
    key: Key
    order: Order
    clicks: GivenClicks | None  # of these paths, for a filter


class MeasuredLayout(NamedTuple):
    """The sizes of one call, in the order of `codegen.parts.quantum.layout`."""

    levels: int
    n_losses: int
    n_observed: int
    n_matrices: int
    row_size: int
    group_size: int
    slot_size: int
    observed_group_size: int
    first_slot: int
    is_record: int
    is_reversed: int
    block_size: int
    period: int
    n_counted: int
    n_leaps: int
    most_clicks: int = 0
    n_clicks: int = 0


def kernel_for(method: Splitting) -> Kernel:
    operators = method.operators
    room = STATE_COPIES * method.x0.nbytes * method.grain * threads.count()
    check_memory(room, f"the work on states of {operators.dim} levels", "use fewer levels, or a ket with no losses")
    return launch.kernel(
        "monitored", 1, 1, method.dtype, LANES=method.grain, WORDS=1, DENSITY=operators.is_density, OWN=method.is_own,
        BLOCKS=1 + operators.is_dual, COUNTED=bool(operators.counted),
    )  # fmt: skip


def advance(kernel: Kernel, method: Splitting, prepared: Prepared, block: Block, drive: Drive) -> DrawnClicks | None:
    """Take a block over a stretch. Return the clicks that were drawn, if the block keeps them."""
    (stretch, steps, lengths, rows, observed), operators, out = prepared, method.operators, block.saved
    n_channels, n_counted = len(operators.channels), len(operators.counted)
    job = Job(
        len(block.paths), block.paths.start, len(rows), stretch.intervals.start, *drive.key,
        is_given=drive.xi is not None, n_channels=n_channels, n_modes=1, n_saved=out["states"].shape[1],
        n_kept=out["states"].shape[2], source=prepared.source,
    )  # fmt: skip
    layout = MeasuredLayout(
        method.size, len(operators.losses), len(observed.versions), len(steps.versions), *steps.table[3:],
        *observed.table[3:], stretch.first_slot, method.is_filter, *drive.order, n_counted, method.n_leaps(steps),
    )  # fmt: skip
    carried = block.carried["state"], block.carried["waiting"]
    arrays = (
        *(out[name] for name in SAVED), *carried, method.x0, *steps.table[:3], steps.norms,
        *observed.table[:3], stretch.schedule(rows), prepared.times, lengths,
        NO_DOUBLES if drive.xi is None else drive.xi,
    )  # fmt: skip

    def call(clicks: np.ndarray, bounds: np.ndarray) -> int:
        sizes = np.array(layout._replace(most_clicks=len(clicks)), np.int64)
        work = kernel.scratch(TALLY + 2 * n_channels + n_counted), kernel.scratch(STATE_COPIES * len(method.x0))
        kernel.call(*(array.ravel() for array in (*arrays, clicks, bounds)), sizes, job.packed(), *work)
        return int(sizes[-1])

    if not out["clicks"].size:
        call(*(drive.clicks or (NO_DOUBLES, NO_BOUNDS)))
        return None
    inputs = [*carried, *(out[name][:, prepared.source] for name in TOTALS)]
    copies, clicks = [array.copy() for array in inputs], np.empty((FIRST_CLICKS, 4))
    if (n_clicks := call(clicks, NO_BOUNDS)) > len(clicks):
        check_memory(32 * n_clicks, f"{n_clicks:,} clicks", "use fewer paths, or a shorter ts")
        for array, copy in zip(inputs, copies):
            array[:] = copy
        call(clicks := np.empty((n_clicks, 4)), NO_BOUNDS)
    return DrawnClicks(clicks[:n_clicks].copy())
