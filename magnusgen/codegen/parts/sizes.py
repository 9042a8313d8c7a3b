"""The constants that a kernel is compiled for. The runtime sets the first group for each problem."""

from typing import Any

from ...runtime.jit.vectors import Vector

DIM = 2
COLUMNS = 2
LANES = 8
TILE_ROWS = 2
TILE_COLUMNS = 2
WORDS = 1  # of Philox's four, that become Gaussians side by side
BATCH = 4  # vectors of Y that the kernel `row_steps` sums at once
MOST_TERMS = 36  # of a Taylor series that it applies to a state
COMPLEX = False
SINGLE = False
NORMALISED = False  # whether a state is kept as its direction, and the logarithm of its norm

TEAM = 1  # the threads that share a path; more only on a GPU
SIZE = DIM * DIM
STATE = DIM * COLUMNS
WIDEST = max(SIZE, STATE)
LOG_ENTRIES = (2 if SINGLE else 1) if NORMALISED else 0  # follow a saved state; the logarithm is their sum
TILE = TILE_ROWS * TILE_COLUMNS
BITS: Any = Vector("uint64", LANES)
FLOAT: Any = Vector("float32", LANES)
MANY_BITS: Any = Vector("uint64", WORDS * LANES)
MANY_FLOATS: Any = Vector("float32", WORDS * LANES)
DOUBLE: Any = Vector("float64", LANES)
REAL: Any = FLOAT if SINGLE else DOUBLE
NUMBER: Any = Vector("complex64" if SINGLE else "complex128", LANES) if COMPLEX else REAL
