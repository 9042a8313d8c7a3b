"""The kernel that only draws."""

from ....runtime.jit.lanes import Bytes, Doubles, Integers, counting, kernel, pointer, scratch, teams
from ..sizes import BITS, DOUBLE, LANES
from ..transfer import store
from .gaussians import draw

# Places in the integer arguments, which `runtime.jit.jobs.NoiseJob` packs. The key takes two.
N_PATHS = 0
FIRST_PATH = 1
N_STEPS = 2
FIRST_INTERVAL = 3
KEY = 4
N_CHANNELS = 6
N_MODES = 7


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
