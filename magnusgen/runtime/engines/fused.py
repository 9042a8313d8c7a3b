"""The engine for small dense matrices: one kernel, with a path in each vector lane."""

from collections.abc import Sequence
from functools import cache, cached_property
from types import ModuleType

import numpy as np

from ..base import legendre
from ..jit import bridge, launch
from ..jit.jobs import Job
from ..jit.launch import NO_DOUBLES
from ..jit.program import Program
from ..jit.routine import Routine, routine
from ..noise.sources import Drawn
from ..schemes import costs
from ..schemes.step import Step
from .engine import Traits
from .work import Trouble, Work

_NO_PROGRAM = Program((), 0, 0)
_OVERFLOWED = Job._fields.index("overflowed")


class Fused:
    """Takes whole steps in the kernel `steps`. With `pathwise`, each path has coefficients of its own."""

    is_fused = True
    traits = Traits(only_scales=False, takes_scales=True, takes_sweeps=True)

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool, generator: str | None = None) -> None:
        self.step, self.dtype, self.pathwise, self.evaluates = step, x0.dtype, pathwise, generator is not None
        self.shape, self.generator = x0.shape, generator
        self.brackets = step.tree.program if pathwise else _NO_PROGRAM
        self.splits = False  # whether slots hold the X and ∂X of a complex step apart, unless they are normalised
        self._kernels: dict[bool, launch.Kernel] = {}
        self.grain = self.lanes = self._lanes()
        n_terms, n_brackets = step.weights.n_outputs, len(self.brackets.rows)
        self.cost = costs.dense_step(x0, n_terms, n_brackets) if pathwise else costs.dense_factors(x0, step.factors)
        self.rule = _rule(len(step.tree.letters), step.modes) if generator else NO_DOUBLES

    def kernel(self, normalises: bool) -> launch.Kernel:
        """Return the kernel for plain or for normalised states, which is compiled when it is first asked for."""
        if normalises not in self._kernels:
            constants = {"NORMALISED": True} if normalises else {"SPLIT": True} if self.splits else {}
            self._kernels[normalises] = self._variant(**constants)
        return self._kernels[normalises]

    def _lanes(self) -> int:
        return launch.sizes(self.shape[0], self.shape[1], self.dtype)["LANES"]

    def _variant(self, **constants: int) -> launch.Kernel:
        source = None
        if self.pathwise:
            source = self.generator and bridge.python.module("steps", self.generator)
            constants |= {"PATHWISE": True, "NOISES": self.step.channels if self.generator else 0}
        return launch.kernel("steps", self.shape[0], self.shape[1], self.dtype, source, **constants)

    @cached_property
    def routine(self) -> Routine:
        return routine(self.step.weights, self.dtype, self.lanes)

    def share(self, members: np.ndarray, scales: np.ndarray) -> object:
        """Return the matrices of all terms, as a flat array in the order (row, term, entry).

        `members` has the shape (member, row, d, d), and `scales` has the shape (row, member).
        """
        table = members.reshape(*members.shape[:2], -1).swapaxes(0, 1) * scales[..., None]
        table = table if self.step.mix is None else self.step.mix @ table
        return np.ascontiguousarray(table, self.dtype).ravel()

    def advance(self, work: Work) -> Trouble:
        weights, brackets = self.step.weights, self.brackets
        kernel, job = self.kernel(work.normalises), self.job(work).packed(*self.step.factor_table)
        kernel.call(
            work.out.reshape(-1) if work.sweep is None else _spanned(work.sweep),
            work.x0.ravel(),
            self.matrices(work),
            work.schedule.ravel(),
            NO_DOUBLES if isinstance(work.noise, Drawn) else work.noise.ravel(),
            weights.table,
            weights.factors,
            brackets.table,
            brackets.factors,
            work.times,
            self.rule if work.scales is None else work.scales.ravel(),
            work.motion.reshape(-1),
            job,
            kernel.scratch(weights.n_registers * (1 if work.sweep is None else len(work.schedule))),
            kernel.scratch(brackets.n_registers * len(work.x0) ** 2),
        )
        return reported(job)

    def job(self, work: Work) -> Job:
        step, key = self.step, work.noise.key if isinstance(work.noise, Drawn) else None
        job = Job(
            len(work.out), work.paths.start, len(work.schedule), work.intervals.start, *(key or (0, 0)),
            is_given=key is None, n_channels=step.channels, n_modes=step.modes,
            n_saved=work.out.shape[1], n_kept=work.n_kept, source=work.source,
            n_rows=len(step.weights.rows), n_registers=step.weights.n_registers,
            n_outputs=step.weights.n_outputs, n_letters=len(step.tree.letters),
            n_matrix_rows=len(self.brackets.rows), routine=self.routine.address, n_factors=len(step.factors),
            is_steady=work.scales is not None,
        )  # fmt: skip
        if work.sweep is None:
            return job
        n_rows = work.matrices[0].size // (step.weights.n_outputs * len(work.x0) ** 2)
        return job._replace(
            n_points=len(work.sweep), point_rows=n_rows, point_size=work.sweep.strides[0] // work.sweep.itemsize
        )

    def matrices(self, work: Work) -> np.ndarray:
        if not self.pathwise:
            return work.matrices.ravel()
        if self.evaluates:
            return np.empty(0, self.dtype)
        return side_by_side(work.matrices, len(work.out), work.n_letter_steps, self.dtype)


def _spanned(sweep: np.ndarray) -> np.ndarray:
    """Return a flat view from the sweep's first entry to its last, which includes other paths between its points."""
    size = (len(sweep) - 1) * (sweep.strides[0] // sweep.itemsize) + sweep[0].size
    return np.lib.stride_tricks.as_strided(sweep, (size,), (sweep.itemsize,))


def reported(job: np.ndarray) -> Trouble:
    """Return the overflow and underflow flags that a kernel has set in its integer arguments."""
    overflowed, underflowed = job[_OVERFLOWED : _OVERFLOWED + 2].tolist()
    return Trouble(overflowed * Trouble.OVERFLOW + underflowed * Trouble.UNDERFLOW)


def side_by_side(
    letters: Sequence[np.ndarray], n_paths: int, n_steps: int, dtype: np.dtype, arrays: ModuleType = np
) -> np.ndarray:
    """Pack the letters as kernels read them, into a flat array in the order (path, step, letter, d, d).

    With CuPy as `arrays` it is made on the device, so that a letter which paths share is uploaded once.
    """
    packed = arrays.empty((n_paths, n_steps, len(letters), *letters[0].shape[-2:]), dtype)
    for k, letter in enumerate(letters):
        packed[:, :, k] = arrays.asarray(letter)
    return packed.ravel()


@cache
def _rule(n_nodes: int, modes: int) -> np.ndarray:
    """Return the Gauss rule in the layout that the kernel's function `integrate_letters` describes."""
    nodes = legendre.gauss(n_nodes)[0]
    return np.column_stack([nodes, legendre.analysis(n_nodes), *legendre.path_at_nodes(n_nodes, modes)]).ravel()
