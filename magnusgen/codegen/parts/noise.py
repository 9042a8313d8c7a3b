"""The kernel that only draws."""

from ...runtime.jit.lanes import Bytes, Doubles, Integers, counting, kernel, pointer, scratch, teams
from .gaussians import draw
from .job import FIRST_INTERVAL, FIRST_PATH, KEY, N_CHANNELS, N_MODES, N_PATHS, N_STEPS
from .sizes import BITS, DOUBLE, LANES
from .transfer import store


@kernel
def noise(out: Doubles, call: Integers, work: Bytes) -> None:
    """Fill `out`, of shape (paths, channels, steps, modes)."""
    job = pointer(call)
    xi = scratch(DOUBLE, work)
    modes = job[N_MODES]
    stride = job[N_CHANNELS] * job[N_STEPS] * modes
    for first in teams(0, job[N_PATHS], LANES):
        path = counting(BITS, job[FIRST_PATH] + first)
        for j in range(job[N_CHANNELS]):
            for step in range(job[N_STEPS]):
                draw(xi, modes, path, job[FIRST_INTERVAL] + step, j, job + KEY)
                rows = pointer(out) + (first * stride + (j * job[N_STEPS] + step) * modes)
                store(rows, stride, xi, modes, min(LANES, job[N_PATHS] - first))
