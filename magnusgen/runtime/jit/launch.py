"""Calling the CPU kernels."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..base import gaussians
from . import bridge, compiler, payoff
from .jobs import Job as Job
from .jobs import NoiseJob, packed
from .lanes import ALIGNMENT

GRAIN = 32  # a multiple of every lane count; paths are handed out in multiples of it
BATCH = 4  # vectors of Y that the kernel whose vectors lie along rows sums at once

NO_DOUBLES = np.empty(0)


class Kernel(NamedTuple):
    """A compiled CPU kernel, with the number of lanes in its vectors."""

    call: Callable[..., None]
    lanes: int
    dtype: np.dtype

    def scratch(self, n_vectors: int) -> np.ndarray:
        return np.empty(n_vectors * self.lanes * max(self.dtype.itemsize, 8) + ALIGNMENT, np.uint8)


def _registers() -> tuple[int, int]:
    """The doubles in one of this processor's vector registers, and how many registers it has."""
    features = compiler.cpu_features()
    return (8, 32) if "+avx512f" in features else (4, 16) if "+avx" in features else (2, 16)


def band_shape(dtype: np.dtype) -> tuple[int, int]:
    """Return how many paths and rows the sparse kernel sums at once: as many as leave it four free registers."""
    (width, registers), parts = _registers(), 1 + (dtype.kind == "c")
    lanes = min(16, 4 * width // parts)
    return lanes, min(4, (registers - 4) * width // (lanes * parts))


def run_shape() -> tuple[int, int]:
    """Return the rows in a vector and the vectors in a band, for the sparse kernel whose lanes are rows."""
    width = _registers()[0]
    return width, min(8, 32 // width)


def row_sizes(dtype: np.dtype) -> dict[str, int]:
    """Return the constants of `row_steps`: a vector is one register, and a tile of a product fills the registers."""
    width, registers = _registers()
    is_complex, is_single = dtype.kind == "c", np.finfo(dtype).bits == 32
    rows, columns = ((4, 3) if is_complex else (6, 3)) if registers == 32 else (2, 2) if is_complex else (4, 3)
    tile = {"TILE_ROWS": rows, "TILE_COLUMNS": columns, "BATCH": BATCH}
    return {"LANES": width * (1 + is_single), "WORDS": 4, "MOST_TERMS": most_terms(dtype), **tile}


def most_terms(dtype: np.dtype) -> int:
    """Return the longest Taylor series that may be applied to a state. A longer one would lose digits by cancelling."""
    return 24 if np.finfo(dtype).bits == 32 else 36


def sizes(dim: int, columns: int, dtype: np.dtype, widest: int = 4) -> dict[str, int]:
    """Return the constants of a kernel with a path in each lane, chosen for this processor's vector registers.

    A number takes at most `widest` registers.
    """
    width, registers = _registers()
    is_complex, is_single = dtype.kind == "c", np.finfo(dtype).bits == 32
    # Small matrices leave room for several registers to a number, which hides the generator's latency.
    numbers = dim * dim * (1 + is_complex)
    is_roomy = numbers <= 18 or (width == 4 and not is_complex and 6 <= dim <= 8)  # as measured
    spread = 4 if numbers <= 8 and width == 8 and not is_single else 2 if is_roomy else 1
    spread = min(spread, widest)
    room = registers // (spread * (1 + is_complex))

    def loads(tile: tuple[int, int]) -> float:
        rows, across = tile
        return -(-dim // rows) * -(-dim // across) * (rows * across + 0.5 * (rows + across) + 4 / dim)

    tiles = [(r, c) for r in range(1, dim + 1) for c in range(r, dim + 1) if r * c + r + 1 <= max(room, 3)]
    tile_rows, tile_columns = min(tiles, key=loads)
    lanes = width * spread * (1 + is_single)
    return {
        "DIM": dim,
        "COLUMNS": columns,
        "LANES": lanes,
        "TILE_ROWS": tile_rows,
        "TILE_COLUMNS": tile_columns,
        "WORDS": min(4, 8 * width // lanes),
        "COMPLEX": is_complex,
        "SINGLE": is_single,
    }


@lru_cache(maxsize=256)
def kernel(name: str, dim: int, columns: int, dtype: np.dtype, source: str | None = None, **others: int) -> Kernel:
    """Return the kernel `name` for these sizes, compiled from `source` or else from the module that reads tables."""
    constants = sizes(dim, columns, dtype) | others
    text = compiler.specialised(source or bridge.python.module(name), constants)
    return Kernel(compiler.compiled(text, name, dtype), constants["LANES"], dtype)


def noise() -> Kernel:
    return kernel("noise", 1, 1, NO_DOUBLES.dtype)


def draw(key: tuple[int, int], paths: range, channels: int, intervals: range, modes: int) -> np.ndarray:
    """Return the Gaussians that the fused kernel would draw, with the shape (paths, channels, intervals, modes)."""
    count = len(paths) * channels * len(intervals)
    if count and not payoff.repays(noise, lambda: gaussians.nanoseconds(count, modes), keeps_bits=True):
        return gaussians.draw(key, paths, channels, intervals, modes)
    xi = np.empty((len(paths), channels, len(intervals), modes))
    if xi.size:
        job = NoiseJob(len(paths), paths.start, len(intervals), intervals.start, *key, channels, modes)
        noise().call(xi.ravel(), packed(job), noise().scratch(modes))
    return xi
