"""Copying between arrays with one row for each path, and vectors. Only the first `count` lanes hold real paths."""

from typing import Any

from ...runtime.jit.lanes import each, get_lane, part, scatter, set_lane, stay_apart, sync
from .sizes import LANES, STATE, TEAM

BLOCK = 8 if TEAM == 1 else 1  # entries moved together, so that both sides of a transposition stay in the cache
RUN = 4 if STATE >= 4 else 2 if STATE >= 2 else 1  # entries that are transposed in registers


@part
def load(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that the team shares. Spare lanes repeat the last path."""
    stay_apart()
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(LANES):
            row = rows + min(lane, count - 1) * stride
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                set_lane(vectors + e, lane, row[e])
    sync()


@part
def load_local(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that is private to the thread."""
    stay_apart()
    for lane in range(LANES):
        row = rows + min(lane, count - 1) * stride
        for e in range(size):
            set_lane(vectors + e, lane, row[e])


@part
def store_lanes(rows: Any, stride: int, vectors: Any, size: int, count: int) -> None:
    stay_apart()
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(count):
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                rows[lane * stride + e] = get_lane(vectors + e, lane)
    sync()


@part
def store(rows: Any, stride: int, vectors: Any, size: int, count: int) -> None:
    if LANES > 1 and count == LANES and size >= RUN:
        for first in range(0, size, RUN):
            at = min(first, size - RUN)
            scatter(rows + at, stride, vectors + at, RUN)
    else:
        store_lanes(rows, stride, vectors, size, count)


@part
def store_alike(rows: Any, stride: int, entries: Any, size: int, count: int) -> None:
    """Give all paths the same entries. Writing row by row lets the processor fetch the memory ahead of later stores."""
    stay_apart()
    for lane in range(count):
        if size == STATE:  # a loop of known length has no overhead
            for e in each(STATE):
                rows[lane * stride + e] = entries[e]
        else:
            for e in each(size):
                rows[lane * stride + e] = entries[e]
    sync()
