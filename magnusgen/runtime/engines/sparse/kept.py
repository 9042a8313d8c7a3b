"""Things that are dear to make, and that slices of paths on several threads ask for again."""

import threading
import weakref
from collections.abc import Callable, Hashable
from itertools import islice
from typing import Any, Generic, TypeVar

from ...base.limits import SCRATCH_BYTES

Value = TypeVar("Value")

ROOM = 64 * SCRATCH_BYTES
FEWEST, MOST = 4, 4096
DIGITS = 13  # to which lengths of steps are told apart; even grids differ in the rest


def rounded(length: float) -> float:
    return float(f"{length:.{DIGITS - 1}e}")


class Kept(Generic[Value]):
    """Each takes about `n_bytes`. The first ones stay, since steps come round in order, and so do the last few."""

    def __init__(self, n_bytes: float) -> None:
        self._most = min(max(ROOM / (n_bytes + 1), FEWEST), MOST)
        self._lock, self._known = threading.RLock(), dict[Hashable, Value]()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._known:
                value = make()
                if len(self._known) >= self._most:
                    del self._known[next(islice(reversed(self._known), FEWEST - 1, None))]
                self._known[key] = value
            return self._known[key]


_by_owner: dict[tuple[int, ...], Kept[Any]] = {}


def kept_with(*owners: object) -> Kept[Any]:
    """For as long as all these objects live. What it keeps must not refer to them."""
    key, new = tuple(map(id, owners)), Kept[Any](0)
    if (found := _by_owner.setdefault(key, new)) is new:
        for owner in owners:
            weakref.finalize(owner, _by_owner.pop, key, None)
    return found
