"""Taking a filter across some steps, and reading numbers from each: in a kernel, or in NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base import cost_table
from ...base.grid import lazy_pieces, rows_of
from ...base.limits import SCRATCH_BYTES
from ...jit import launch, payoff
from ...jit.jobs import FilterJob, packed
from ..sources import Key
from .markov import Markov, StepLaws

BAND = 4  # rows of a matrix that the kernel sums at once
STEP_COST, ENTRY_COST = 15.0, 0.02  # nanoseconds in the kernel for one path and step, and for each entry of its matrix
NUMPY_RATIO = 5  # NumPy takes so many times as long

Draw = Callable[[range], np.ndarray]  # from some paths to their Gaussians, of the shape (steps, Gaussians, paths)
# It takes paths, moves on their states (paths, states), and fills an array (paths, steps, readings).
Follow = Callable[[range, np.ndarray, np.ndarray], None]


class Forms(NamedTuple):
    """Numbers of a step as linear forms in 1, its Gaussians and the state at its start.

    Each has the shape (length of the step, number, input).
    """

    one: np.ndarray
    first: np.ndarray  # the process at the start, less its mean and over its standard deviation
    last: np.ndarray  # the same at the end
    coefficients: np.ndarray  # its Legendre coefficients
    state: np.ndarray  # at the end
    markov: Markov
    laws: StepLaws

    @classmethod
    def of(cls, markov: Markov, laws: StepLaws) -> "Forms":
        outputs = np.concatenate([np.zeros((*laws.factor.shape[:2], 1)), laws.factor, laws.transition], axis=2)
        state, coefficients = np.split(outputs, [markov.n_states], axis=1)
        one, first = np.zeros((2, len(outputs), 1, outputs.shape[2]))
        one[..., 0], first[..., -markov.n_states :] = 1, markov.c
        return cls(one, first, markov.c[None] @ state, coefficients, state, markov, laws)


Reading = Callable[[Forms], np.ndarray]  # gives the forms of the numbers that are wanted of each step


def step_cost(markov: Markov) -> float:
    return STEP_COST + ENTRY_COST * markov.n_outputs**2


def _kernel() -> launch.Kernel:
    return launch.kernel("filters", 2, 2, np.dtype(float), BAND=BAND)  # whose size lets it store four numbers at once


def repays_kernel(markov: Markov, n_paths: int, n_steps: int) -> bool:
    each = NUMPY_RATIO * step_cost(markov) * n_paths + 3 * cost_table.NUMPY_CALL
    return payoff.repays(_kernel, lambda: n_steps * each)


def in_kernel(matrices: np.ndarray, rows: np.ndarray, key: Key, intervals: range) -> Follow:
    """Step k applies `matrices[rows[k]]`, which are the forms of the state and then of the readings."""
    n_inputs, kernel = matrices.shape[2], _kernel()
    bands = np.zeros((len(matrices), -(-matrices.shape[1] // BAND), BAND, n_inputs))
    bands.reshape(len(bands), -1, n_inputs)[:, : matrices.shape[1]] = matrices
    is_used, table = np.asarray(bands.any(axis=(0, 2))), bands.mT.ravel()
    reach = np.column_stack([is_used.argmax(axis=1), n_inputs - is_used[:, ::-1].argmax(axis=1)]).ravel()

    def follow(paths: range, states: np.ndarray, out: np.ndarray) -> None:
        n_states, path_size = states.shape[1], out.strides[0] // out.itemsize
        sizes = n_inputs - n_states - 1, n_states, out.shape[2], path_size
        job = packed(FilterJob(len(paths), paths.start, len(rows), intervals.start, *key, *sizes))
        flat = np.lib.stride_tricks.as_strided(out, ((len(out) - 1) * path_size + out[0].size,), (out.itemsize,))
        kernel.call(flat, states.reshape(-1), table, rows, reach, job, kernel.scratch(n_inputs + BAND * bands.shape[1]))

    return follow


def in_numpy(matrices: np.ndarray, rows: np.ndarray, draw: Draw | None, path_bytes: int) -> Follow:
    """The twin of `in_kernel`, for Gaussians from anywhere. They take `path_bytes` of scratch memory for each path."""

    def follow(paths: range, states: np.ndarray, out: np.ndarray) -> None:
        n_states = states.shape[1]
        for some in lazy_pieces(paths, max(SCRATCH_BYTES // path_bytes, launch.GRAIN)):
            own, gaussians = rows_of(some, paths), draw(some) if draw else np.empty((len(rows), 0, len(some)))
            inputs = np.ones((matrices.shape[2], len(some)))
            inputs[-n_states:] = states[own].T
            for step, row in enumerate(rows.tolist()):
                inputs[1:-n_states] = gaussians[step]
                outputs = matrices[row] @ inputs
                inputs[-n_states:], out[own, step] = outputs[:n_states], outputs[n_states:].T
            states[own] = inputs[-n_states:].T

    return follow
