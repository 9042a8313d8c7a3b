"""The progress bar."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 2.0  # seconds

Tick = Callable[[float], None]  # takes the work just done, in paths × steps


def no_tick(amount: float) -> None:
    """The `Tick` of a run that shows no bar."""


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def bar(total: float, show: bool | None) -> Iterator[Tick]:
    """A `Tick` that any thread may call. With `show` None, a short run shows nothing."""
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
            elif show or time.monotonic() - start > PATIENCE:
                from tqdm import tqdm

                meter = tqdm(total=total, initial=done, unit=" path-steps", unit_scale=True)

    tick(0)
    try:
        yield tick
    finally:
        if meter is not None:
            meter.close()
