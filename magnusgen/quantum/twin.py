"""The kernel's twin in NumPy, for jobs too small to repay compiling it. The two agree to rounding."""

import math

import numpy as np

from ..runtime.base import threads
from ..runtime.stepping.stepper import Block
from .clicks import DrawnClicks
from .counting import Counter
from .ensemble import Ensemble
from .lanes import Drive
from .splitting import EACH_CHANNEL, Prepared, Splitting
from .stages import Law

MOST_ENTRIES = 1 << 16  # of a matrix, past which only the kernel serves
STAGE, RATIO = 1e5, 8.0  # nanoseconds for NumPy's calls in one stage, and its time for a path over the kernel's


def nanoseconds(method: Splitting, n_paths: int, cost: float) -> float:
    """Return the time that a job would take, if the kernel takes `cost` for each path."""
    if method.size**2 > MOST_ENTRIES:
        return math.inf
    operators = method.operators
    n_stages = 1 + len(operators.channels) + len(operators.losses) + 8 * bool(operators.counted)
    return cost * (RATIO * n_paths + STAGE * n_stages / method.cost)


def advance(method: Splitting, prepared: Prepared, block: Block, drive: Drive) -> DrawnClicks | None:
    """Take a block over a stretch, with the Gaussians in `drive`. Return the clicks that were drawn."""
    (stretch, steps, lengths, rows, observed), operators, out = prepared, method.operators, block.saved
    carried, n_paths, n_channels = block.carried["state"], len(block.paths), len(operators.channels)
    paths = Ensemble.of(carried if carried.size else np.tile(method.x0, (n_paths, 1)), method)
    record = np.zeros((n_paths, n_channels))
    counter = Counter(method, prepared, block, drive)
    half = (len(steps.versions) - EACH_CHANNEL * n_channels) // 2 if operators.counted else 1

    def save(slot: int) -> None:
        out["states"][:, slot] = paths.rows()[:, : out["states"].shape[2]]
        out["record"][:, slot], out["counts"][:, slot], out["log_likelihood"][:, slot, 0] = (
            record,
            counter.counts,
            paths.logs,
        )
        for k, versions in enumerate(observed.arrays):
            out["expectations"][:, slot, k] = paths.expect(versions[min(slot - stretch.first_slot, len(versions) - 1)])

    def take_stages(some: Ensemble, places: np.ndarray | slice, step: int, is_reversed: bool) -> None:
        assert drive.xi is not None
        h, n_stages = lengths[rows[step]], n_channels + (bool(operators.losses) and not operators.counted)
        for j in range(n_stages)[:: -1 if is_reversed else 1]:
            own = [m if m.ndim == 2 else m[..., places] for m in matrices[2 * half + EACH_CHANNEL * j :]]
            damping, norm = norms[2 * half + EACH_CHANNEL * j :][:2]
            if j == n_channels:
                some.lose(own[0], damping, own[1:])
                continue
            xi = drive.xi[places, j, step, 0]
            y = xi * math.sqrt(h) if method.is_filter else Law(*map(some.expect, own[2:6])).increments(h, xi)
            record[places, j] += y
            some.condition(own[0], damping, own[1], norm, y)

    if prepared.source < 0:
        save(0)
    else:
        record[:], paths.logs[:] = out["record"][:, prepared.source], out["log_likelihood"][:, prepared.source, 0]
    has_order, times = n_channels + (bool(operators.losses) and not operators.counted) > 1, prepared.times
    reversals = drive.order.reversals(block.paths) * has_order
    groups = [np.flatnonzero(reversals == k) for k in (0, 1)] if np.ptp(reversals) else [slice(None)]
    with np.errstate(all="ignore"):  # `trajectories` reports a state that is lost
        for step, (row, slot) in enumerate(stretch.schedule(rows).tolist()):
            threads.checkpoint()
            matrices, norms = [versions[row] for versions in steps.arrays], steps.norms[row]
            for k in (0, 1):
                if operators.counted:
                    counter.count(paths, matrices[k * half :][:half], norms[k * half :], *times[2 * step + k :][:2])
                elif k == 0 or slot >= 0 or norms[k] >= 0:  # else the next step's first matrix holds this half too
                    paths.evolve(matrices[k], norms[k])
                for places in groups if k == 0 else ():
                    with paths.part(places) as some:
                        take_stages(some, places, step, bool((reversals[places][0] + stretch.intervals[step]) % 2))
            if slot >= 0:
                paths.settle()
                save(slot)
    if carried.size:
        carried[:] = paths.rows()
    return counter.finish()
