"""The integer arguments of each kernel, which reach it as one array in the order of the record's fields.

The kernels name the places in that array by constants, and a test checks that both sides agree. Each record starts
with the number of paths, from which a CUDA launch takes the size of its grid.
"""

from typing import NamedTuple

import numpy as np


class Job(NamedTuple):
    """The arguments of the kernels that take time steps: `steps`, `row_steps` and `monitored`.

    See `codegen.parts.dense.job`.
    """

    n_paths: int
    first_path: int = 0
    n_steps: int = 0
    first_interval: int = 0
    key: int = 0
    key_high: int = 0
    is_given: int = 0  # whether the Gaussians come in an array, instead of being drawn from the key
    n_channels: int = 0
    n_modes: int = 0  # Gaussians for each channel and step
    n_saved: int = 0  # slots of the result for each path
    n_kept: int = 0  # entries of the state that a slot holds
    source: int = -1  # the slot that the paths start from, or −1 for x0
    n_rows: int = 0  # of the program for the weights
    n_registers: int = 0  # of that program
    n_outputs: int = 0  # of that program
    n_letters: int = 0
    n_matrix_rows: int = 0  # of the program for a path's own commutators
    reserved_17: int = 0
    reserved_18: int = 0
    overflowed: int = 0  # the kernel sets it if a path may not be finite
    underflowed: int = 0  # the kernel sets it if a path may be zero
    routine: int = 0  # the address of machine code for the weights, or 0
    n_factors: int = 0
    n_points: int = 1  # of a sweep
    point_rows: int = 0  # rows of the matrices from one point to the next
    point_size: int = 0  # entries of the result from one point to the next
    is_steady: int = 0  # whether a path has the same letters on all steps, apart from their scales

    def packed(self, *factors: int) -> np.ndarray:
        """Return the kernel's array, which ends with three numbers for each factor of the step."""
        return np.array(self + factors, np.int64)


class BackwardJob(NamedTuple):
    """The arguments of the kernel `steps_back`, beside a `Job`. See `codegen.parts.dense.steps_back`."""

    n_cotangents: int  # for each path
    n_times: int  # at which a cotangent is given
    n_directions: int
    gradient_size: int  # for one cotangent
    path_stride: int  # from one path's gradients to the next, or 0 if all paths add to the same
    has_slopes: int  # if not, the directions are the real numbers in the terms themselves
    n_table_rows: int  # of the matrices, the slopes and the places


class NoiseJob(NamedTuple):
    """The arguments of the kernel `noise`. See `codegen.parts.noise.draws`."""

    n_paths: int
    first_path: int
    n_steps: int
    first_interval: int
    key: int
    key_high: int
    n_channels: int
    n_modes: int


class FilterJob(NamedTuple):
    """The arguments of the kernel `filters`. See `codegen.parts.noise.filters`."""

    n_paths: int
    first_path: int
    n_steps: int
    first_interval: int
    key: int
    key_high: int
    n_gaussians: int  # of a step
    n_states: int
    n_readings: int  # of a step
    path_size: int  # entries of the result from one path to the next


class SeriesJob(NamedTuple):
    """The arguments of the kernel `series`. See `codegen.parts.dense.series`."""

    n_paths: int
    n_steps: int
    n_saved: int
    n_inputs: int
    n_sums: int
    n_extend_rows: int
    n_read_rows: int
    n_registers: int
    n_outputs: int


class ChebyshevJob(NamedTuple):
    """The arguments of the sparse kernels. See `codegen.parts.sparse.job`."""

    n_paths: int
    n_matrices: int
    n_bands: int  # in one state
    margin: int  # spare bands on each side of a state
    reach: int  # the most bands by which an entry lies off the diagonal
    state_size: int = 0
    n_pieces: int = 0  # the number of times that the series is applied
    n_coefficients: int = 0  # of the series; another thread may set it to 0 to end the call
    least_terms: int = 0  # that are summed before the series may end
    first_term: int = 0  # of a tile
    tile_terms: int = 0  # the number of terms in a tile
    # Only the layout by diagonals has the rest.
    line_rows: int = 0  # in one line of the grid
    line_vectors: int = 1  # that hold those rows
    matrix_vectors: int = 0  # that hold the entries of one matrix
    n_diagonals: int = 0  # that the routine applies
    routine: int = 0  # the address of machine code for one term


class FlowJob(NamedTuple):
    """The arguments of the kernel `flows`, which the places of the paths' own values follow. See `parts.flows`."""

    n_paths: int
    first_path: int
    n_steps: int
    first_interval: int
    key: int
    key_high: int
    is_given: int  # whether the Gaussians come in an array, instead of being drawn from the key
    n_channels: int
    n_modes: int
    n_saved: int
    source: int  # the slot that the paths start from, or −1 for x0
    n_entries: int
    n_watched: int  # the first entries, which are the state itself and set the substeps
    n_values: int  # that all paths share on a step
    n_own: int  # of those, that each path replaces by its own
    n_own_steps: int  # for which those are given: none, one that serves for all, or each
    prepare: int  # the addresses of machine code for its five functions, or 0
    step: int
    slope: int
    kick: int
    finish: int
    has_lost: int = 0  # the kernel sets it if a path has ceased to be finite
    n_substeps: int = 0  # the kernel adds one for each that a vector of paths takes


def packed(job: BackwardJob | NoiseJob | FilterJob | SeriesJob | ChebyshevJob) -> np.ndarray:
    """Return the array that the kernel reads."""
    return np.array(job, np.int64)
