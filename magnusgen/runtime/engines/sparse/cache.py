"""A cache for objects that are expensive to make, and that slices of paths on several threads ask for again."""

import threading
import weakref
from collections.abc import Callable, Hashable
from itertools import islice
from typing import TypeVar, cast

from ...base.limits import SCRATCH_BYTES

Value = TypeVar("Value")

CACHED_BYTES = 64 * SCRATCH_BYTES
FEWEST_ITEMS, MOST_ITEMS = 4, 4096
LENGTH_DIGITS = 13  # lengths of steps that agree to so many digits count as equal


def rounded(length: float) -> float:
    """Round the length of a step, so that the steps of an even grid have the same key."""
    return float(f"{length:.{LENGTH_DIGITS - 1}e}")


class Cache:
    """A thread-safe cache of limited memory, for values that take about `n_bytes` each.

    Each slice of paths asks for the steps in the same order, so dropping the oldest value would never give a hit.
    Instead the first values stay, and so do the last few.
    """

    def __init__(self, n_bytes: float) -> None:
        self._most = min(max(CACHED_BYTES / (n_bytes + 1), FEWEST_ITEMS), MOST_ITEMS)
        self._lock, self._known = threading.RLock(), dict[Hashable, object]()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Return the value for `key`, and call `make` if there is none yet."""
        with self._lock:
            if key not in self._known:
                value = make()
                if len(self._known) >= self._most:
                    del self._known[next(islice(reversed(self._known), FEWEST_ITEMS - 1, None))]
                self._known[key] = value
            return cast(Value, self._known[key])


_by_owner: dict[tuple[int, ...], Cache] = {}


def cache_of(*owners: object) -> Cache:
    """Return the cache that lasts as long as all of these objects do. Its values must not refer to them."""
    key, new = tuple(map(id, owners)), Cache(0)
    if (found := _by_owner.setdefault(key, new)) is new:
        for owner in owners:
            weakref.finalize(owner, _by_owner.pop, key, None)
    return found
