"""Between arrays with one row for each path, and vectors. `count` lanes hold real paths."""

from typing import Any

from ...runtime.jit.lanes import each, get_lane, inlined, part, set_lane, sync
from .sizes import LANES, TEAM

BLOCK = 8 if TEAM == 1 else 1  # entries moved together, so that both sides of a transposition stay in the cache


@part
def load(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that the team shares. Spare lanes repeat the last path."""
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(LANES):
            row = rows + min(lane, count - 1) * stride
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                set_lane(vectors + e, lane, row[e])
    sync()


@part
def load_local(vectors: Any, rows: Any, stride: int, size: int, count: int) -> None:
    """Fill an array that is private to the thread."""
    for lane in range(LANES):
        row = rows + min(lane, count - 1) * stride
        for e in range(size):
            set_lane(vectors + e, lane, row[e])


@inlined
def store(rows: Any, stride: int, vectors: Any, size: int, count: int) -> None:
    for block in each((size + BLOCK - 1) // BLOCK):
        for lane in range(count):
            for e in range(block * BLOCK, min(size, block * BLOCK + BLOCK)):
                rows[lane * stride + e] = get_lane(vectors + e, lane)
    sync()
