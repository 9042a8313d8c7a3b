"""The stated limits. docs/limits.md explains them."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MAX_NOISES = 64
MAX_PATHS = 10**13
MAX_STEPS = 10**9
MAX_ORDER = 8
MAX_ODE_ORDER = 10
MAX_WORDS = 20_000  # (n_noises + 1) ** order, which a scheme's size follows
MAX_DENSE = 8192

SCRATCH_BYTES = 1 << 22  # the size that temporary arrays are cut to
LARGEST_DIM = 24  # rows, for kernels that keep a path in each vector lane
SURELY_FITS = 1 << 26  # bytes; Python and Numba have taken more already, and the limits are slow to read


def check_order(order: int, n_noises: int) -> None:
    most = highest_order(n_noises)
    if order > most:
        raise ValueError(f"order must be at most the limit of {most} with {n_noises} noise(s), got {order}")


def highest_order(n_noises: int) -> int:
    if n_noises == 0:
        return MAX_ODE_ORDER
    return max(order for order in range(1, MAX_ORDER + 1) if (n_noises + 1) ** order <= MAX_WORDS)


def check_memory(n_bytes: int, what: str, remedy: str) -> None:
    """Raise a ValueError that names `what` and the `remedy` if so many bytes cannot fit in memory."""
    if n_bytes > SURELY_FITS and n_bytes > (memory := _memory()):
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and there is {memory / 1e9:,.1f} GB of memory; {remedy}"
        )


def _memory() -> float:
    """Return the bytes of physical memory, or the share of the container or the process, or infinity if unknown."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")] if hasattr(os, "sysconf") else []
    for file in _cgroup_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(file.read_text()))
    return min([*limits, *_process_rooms()], default=math.inf)


def _process_rooms() -> Iterator[int]:
    """Yield what `ulimit -v` and `ulimit -d` leave to this process. Its libraries and threads have taken a part."""
    if sys.platform == "win32":
        return
    import resource

    pages = [0] * 6
    with suppress(OSError, ValueError):
        pages = [int(word) for word in Path("/proc/self/statm").read_text().split()]
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(limit - used * resource.getpagesize(), 0)


def _cgroup_files() -> Iterator[Path]:
    """Yield the files that may limit the memory of this process's cgroup and its ancestors, in versions 1 and 2.

    A container may be told its group's full name, and yet find the group at the top of the hierarchy.
    """
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), name)
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups[controller].lstrip("/"))
        yield from (Path("/sys/fs/cgroup", controller) / folder / file for folder in (group, *group.parents))
