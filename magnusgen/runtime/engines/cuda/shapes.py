"""The constants that a CUDA kernel is compiled with: how many threads share a path, and where its matrices lie."""

import numpy as np

THREAD_BYTES = 128  # of the largest matrix that one thread works on: six of them fill three quarters of its registers
CHIP_BYTES = 5760  # of the largest matrix in shared memory: eight of them and a sum's terms fit in 48 KiB
WARP, LARGEST_TEAM = 32, 256
LONE_BLOCK = 128  # threads in a block where each has its own path; BLOCK_THREADS in the kernel
BAND = 4  # rows of a sparse matrix that a thread sums at once


def dense(dim: int, columns: int, dtype: np.dtype) -> dict[str, int]:
    """Return the constants for dense matrices. A small one gets a thread, and a larger one a block of threads."""
    entries = dim * max(dim, columns)
    if entries * dtype.itemsize <= THREAD_BYTES:
        return _settings(dim, columns, dtype, 1, (1, dim), True)
    # A larger tile loads less for each product, as long as there are enough tiles for the team.
    side = min(dim, 1 if dim <= 8 else 2 if dim < 64 or dtype.itemsize > 8 else 4)
    team = _whole_warps(-(-dim // side) * -(-max(dim, columns) // side))
    return _settings(dim, columns, dtype, team, (side, side), entries * dtype.itemsize <= CHIP_BYTES)


def sparse(size: int, dtype: np.dtype) -> dict[str, int]:
    """Return the constants for one block to each vector. There are two sizes of block, since each needs compiling."""
    return _settings(1, 1, dtype, WARP if size <= LARGEST_TEAM else LARGEST_TEAM, (1, 1), True) | {"BAND": BAND}


def block(settings: dict[str, int]) -> int:
    return LONE_BLOCK if settings["TEAM"] == 1 else settings["TEAM"]


def _whole_warps(n_threads: int) -> int:
    return min(-(-n_threads // WARP) * WARP, LARGEST_TEAM)


def _settings(
    dim: int, columns: int, dtype: np.dtype, team: int, tile: tuple[int, int], on_chip: bool
) -> dict[str, int]:
    return {
        "DIM": dim,
        "COLUMNS": columns,
        "COMPLEX": int(dtype.kind == "c"),
        "SINGLE": int(np.finfo(dtype).bits == 32),
        "NORMALISED": 0,
        "TEAM": team,
        "TILE_ROWS": tile[0],
        "TILE_COLUMNS": tile[1],
        "ON_CHIP": int(on_chip),
    }
