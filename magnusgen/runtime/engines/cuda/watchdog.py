"""How much work one launch may have, in the nanoseconds that one CPU core would take for it."""

from . import device

LONGEST_LAUNCH = 2e10  # Ctrl-C waits for a launch to end
# In double precision, the slowest GPUs that drive a display are about as fast as one core. A watchdog allows 2e9.
LONGEST_WATCHED = 2e8
BLOCK_SLOWNESS = 5  # a lone block has one multiprocessor, which on such a GPU has two units for doubles


def longest_launch() -> float:
    return LONGEST_WATCHED if device.has_watchdog() else LONGEST_LAUNCH


def check_indivisible(nanoseconds: float, work: str = "one exponential") -> None:
    """Refuse work for one block that cannot be cut, and that might take over half of what a watchdog allows."""
    if nanoseconds > LONGEST_WATCHED and device.has_watchdog():
        raise RuntimeError(
            f"backend 'cuda' cannot run: {work} may take {BLOCK_SLOWNESS * nanoseconds / 1e9:.1f} s, "
            "and this GPU has a display watchdog, which ends a kernel after about 2 s; "
            "use a GPU that drives no display, or backend 'cpu'"
        )
