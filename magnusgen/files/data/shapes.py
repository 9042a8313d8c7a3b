"""The shapes in which an array from a file can serve as a matrix, a vector, times or a sequence of pulses."""

import math
from collections.abc import Iterator

import numpy as np

from .readings import UNUSUAL, Array, Reading

# Up to this size the dense kernels are the faster ones, however the matrix was stored.
MAX_DENSIFIED = 32


def dense(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.toarray()


def flattened(array: np.ndarray) -> np.ndarray:
    """Return a row, a column or a 1×1×n array as a vector, since text and MATLAB files can hold no 1-D array."""
    return array.ravel() if array.ndim and array.size == max(array.shape) else array


def as_matrices(reading: Reading, matlab: bool) -> Iterator[Reading]:
    """Yield the reading as a square matrix, or as a stack of them with shape (q, d, d)."""
    array, shape = reading.array, reading.array.shape
    if math.prod(shape) == 1:
        yield reading.then(array.reshape(1, 1))
    elif len(shape) == 2 and shape[0] == shape[1]:
        yield reading
    elif len(shape) == 3 and shape[1] in (shape[0], shape[2]):
        if shape[1] == shape[2]:
            yield reading.then(array, "noises first", is_default=not matlab, noises="first")
        if shape[1] == shape[0]:
            last = np.moveaxis(array, 2, 0)
            yield reading.then(last, "noises last", penalty=UNUSUAL * (not matlab), is_default=False, noises="last")
    else:
        raise ValueError(f"a matrix is square, but this has the shape {shape}")


def as_vector(reading: Reading, size: int | None) -> Iterator[Reading]:
    """Yield the reading as a vector, which must have `size` entries if that is given."""
    array = np.atleast_1d(flattened(dense(reading.array)))
    if array.ndim != 1 or size not in (None, len(array)):
        wanted = "one row or column" if size is None else f"{size} numbers in one row or column"
        raise ValueError(f"it must hold {wanted}, but has the shape {reading.array.shape}")
    yield reading.then(array)


def as_columns(reading: Reading, size: int) -> Iterator[Reading]:
    """Yield the reading as a vector with `size` entries, or as several such vectors side by side."""
    array = np.atleast_1d(flattened(dense(reading.array)))
    if array.ndim > 2 or len(array) != size:
        raise ValueError(f"it must have the shape ({size},) or ({size}, m), but has {reading.array.shape}")
    yield reading.then(array)


def as_rows(reading: Reading, size: int | None, count: int | None) -> Iterator[Reading]:
    """Yield the reading as `count` rows of `size` entries. Either number may be None, if it is not known."""
    array = dense(reading.array)
    array = array.reshape(-1, 1) if size == 1 and flattened(array).ndim == 1 else np.atleast_2d(flattened(array))
    if array.ndim > 2 or size not in (None, array.shape[1]) or count not in (None, len(array)):
        wanted = f"({count or 'q'}, {size or 'd'}), a row for each noise"
        raise ValueError(f"it must have the shape {wanted}, but has {reading.array.shape}")
    yield reading.then(array)


def as_times(reading: Reading) -> Iterator[Reading]:
    """Yield the reading as a vector of increasing times."""
    (vector,) = as_vector(reading, None)
    late = np.flatnonzero(np.diff(vector.array.real) <= 0)
    if len(late):
        before, after = vector.array[late[0] : late[0] + 2]
        raise ValueError(f"times must increase, but {after:g} follows {before:g}")
    yield vector.then(vector.array, penalty=UNUSUAL * (len(vector.array) == 1))


def as_pulses(reading: Reading, t: np.ndarray, matlab: bool) -> Iterator[Reading]:
    """Yield the reading as a matrix for each time, with shape (len(t), d, d) or (n_paths, len(t), d, d).

    MATLAB puts the axes of the matrix first, then the time, and then the path.
    """
    array, n = dense(reading.array), len(t)
    if array.shape == (n, 2) and np.allclose(array[:, 0], t):
        yield reading.then(array[:, 1].reshape(n, 1, 1), "column 1 as the times")
        return
    if array.ndim < 3 and flattened(array).shape == (n,):
        yield reading.then(array.reshape(n, 1, 1))
        return
    first = array.ndim in (3, 4) and array.shape[-3:-1] == (n, array.shape[-1])
    last = array.ndim in (3, 4) and array.shape[1:3] == (array.shape[0], n)
    if not first and not last:
        raise ValueError(f"{n} times need the shape ({n}, d, d) or (d, d, {n}), but it has {array.shape}")
    if first:
        yield reading.then(array, "time first", time="first")
    if last:
        turned = np.moveaxis(array.T, -1, -2)
        yield reading.then(turned, "time last", penalty=UNUSUAL * (not matlab), is_default=False, time="last")
