"""The progress bar, and the notice of what a long wait is for."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0  # a run that ends sooner shows no bar unless it is asked to

Tick = Callable[[float], None]  # takes the work just done, in paths × steps


def no_tick(amount: float) -> None:
    """Do nothing. This is the `Tick` of a run that shows no bar."""


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def waiting(reason: str) -> Iterator[None]:
    """Print the reason in a terminal or notebook, if the block lasts longer than a moment."""
    if not _is_watched():
        yield
        return
    timer = threading.Timer(QUIET_SECONDS, lambda: print(f"magnusgen: {reason}", file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def bar(total: float, show: bool | None) -> Iterator[Tick]:
    """Yield a `Tick` that any thread may call.

    If `show` is None, only a long run in a terminal or notebook has a bar.
    """
    if not (_is_watched() if show is None else show):
        yield no_tick
        return
    lock, start, done = threading.Lock(), time.monotonic(), 0.0
    meter = None

    def tick(amount: float) -> None:
        nonlocal done, meter
        with lock:
            done += amount
            if meter is not None:
                meter.update(amount)
            elif show or time.monotonic() - start > QUIET_SECONDS:
                from tqdm import tqdm

                meter = tqdm(total=total, initial=done, unit=" path-steps", unit_scale=True)

    tick(0)
    try:
        yield tick
    finally:
        if meter is not None:
            meter.close()
