"""The engine for sparse matrices: exp(Y) acts on blocks of paths, and no dense matrix of their size is formed."""

import threading
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ...base import checks
from ...equations.blocks import Blocks
from ...schemes import costs
from ...schemes.step import Step
from .. import ranges
from ..engine import Traits
from ..work import Trouble, Work
from .bands import Bands
from .cache import cache_of
from .flows import Flow, flow_for
from .polynomial import ChebyshevFlow, HostMachine, Machine

SLICE_COST = 1e7  # nanoseconds, as foreseen, that a step of a slice of paths should take to outweigh Python's work
MOST_GRAIN = 1024  # the most paths that a slice is asked to have
PATHWISE_COST = 20  # times that of shared matrices: forming and laying out each path's own
MOST_STRETCH = 2  # the commutators alone may add this much to the logarithm of a vector's norm in one step
MOST_PARTS = 4096  # the most parts into which a factor is cut to keep a normalised state in range
LOWEST_LOG = -600.0  # a norm with a lower logarithm may have lost digits to underflow
DAMPED_GROWTH = 10  # a squared norm may grow by this factor between saved times, since later steps damp a wall


class Exponent(NamedTuple):
    """The flow of one factor, the commutators among its matrices, and whether all paths have the same weights."""

    flow: Flow
    commutators: list[sparse.csr_array]
    is_shared: bool


class Sparse:
    """The sparse engine. It works in double precision whatever the result's dtype, since the series cancels."""

    is_fused = evaluates = False
    traits = Traits(only_scales=True, longest_stretches=(256, 1), state_copies=8, is_iterative=True)

    def __init__(self, step: Step, x0: np.ndarray, pathwise: bool, machine: Machine | None = None) -> None:
        self.step, self.pathwise, self.machine = step, pathwise, machine or HostMachine()
        self.dtype = np.result_type(x0, float)
        self.cost = costs.sparse_step(x0, step.weights.n_outputs) * (1 + PATHWISE_COST * pathwise)
        self.grain = self._grain(Bands.grain)
        self._shared: tuple[list[Blocks], list[Exponent]] = [], []
        self._lock = threading.Lock()
        self._begun: tuple[object, np.ndarray] = None, x0  # the key and the result of `_once`

    def _grain(self, least: int) -> int:
        return max(least, 2 ** int(np.log2(np.clip(SLICE_COST / self.cost, 1, MOST_GRAIN))))

    def share(self, members: list[Blocks], scales: np.ndarray) -> tuple[list[Exponent], np.ndarray]:
        """Return an exponent for each factor, and the scales. Factors with the same matrices share one."""
        known, exponents = self._shared
        if known is not members:
            keys = [tuple(id(members[r]) for r in factor.terms) for factor in self.step.factors]
            # A product has its drift in several factors, and only a constant one is the same in those.
            is_reused = len(set(keys)) < len(keys) or not self.step.product
            made = {
                key: self._exponent([members[r] for r in factor.terms], factor.is_shared, is_reused)
                for key, factor in dict(zip(keys, self.step.factors)).items()
            }
            exponents = [made[key] for key in keys]
            self._shared = members, exponents
            self.grain = self._grain(max(exponent.flow.grain for exponent in exponents))
        return exponents, scales

    def _exponent(self, members: list[Blocks], is_shared: bool, is_reused: bool) -> Exponent:
        is_shared, matrices = is_shared or not self.step.channels, [member.matrix for member in members]
        cache = cache_of(*members) if is_reused and self.step.product and self.machine.is_host else None
        flow = flow_for(self.machine, matrices, self.dtype, self.step.exponential_tol, is_shared, is_reused, cache)
        return Exponent(flow, [] if self.step.product else matrices[len(self.step.tree.letters) :], is_shared)

    def advance(self, work: Work) -> Trouble:
        xi, trouble = work.gaussians(self.step.channels, self.step.modes), Trouble.NONE
        x = work.state().astype(self.dtype, copy=False)
        n, dim, columns = x.shape
        # Paths with matrices of their own make one long vector, and their matrices one block diagonal.
        size, owed = n * dim if self.pathwise else dim, np.zeros(())
        with np.errstate(all="ignore"):
            for k, (row, slot) in enumerate(work.schedule):
                vectors = x.reshape(-1, size, columns).swapaxes(1, 2).reshape(-1, size)
                factors = list(self._factors(work, row, self.step.weigh(xi[:, :, k])))
                # Between saved times, a last factor that is like the first becomes part of the next step's.
                joins = slot < 0 and len(factors) > 1 and factors[0][0] is factors[-1][0] and factors[0][0].is_shared
                for i, (exponent, weights) in enumerate(factors[: len(factors) - joins]):
                    weights, before = np.repeat(weights + owed * (i == 0), columns, axis=0), vectors
                    if exponent.is_shared and self.machine.is_host and work.source < 0 and k == i == 0:
                        vectors = self._once(exponent.flow, weights, before, columns)
                    else:
                        vectors = exponent.flow(weights, before)
                    trouble |= self._blow_up(exponent.commutators, weights, before, vectors, slot >= 0)
                    if work.normalises and (columns == 1 or not self.pathwise):  # so that a path's entries adjoin
                        vectors = self._in_range(work, exponent.flow, weights, before, vectors)
                owed = factors[-1][1] if joins else np.zeros(())
                x = vectors.reshape(-1, columns, size).swapaxes(1, 2).reshape(x.shape)
                work.save(slot, x)
        return trouble | work.trouble()

    def _factors(self, work: Work, row: int, weights: np.ndarray) -> Iterator[tuple[Exponent, np.ndarray]]:
        """Yield each factor of one step, with the weights of its matrices on each path."""
        if self.pathwise:
            n_letters = len(self.step.tree.letters)
            whole, first = (self.step.logarithm(work.matrices, c) for c in (weights, weights[:, :n_letters]))
            parts = [cast(Blocks, part).repeated(len(weights)) for part in (first, whole - first)]
            yield (
                Exponent(ChebyshevFlow(self.machine, parts, self.dtype, 0.0, False), parts[1:], False),
                np.ones((1, 2)),
            )
            return
        exponents, scales = work.matrices
        for exponent, factor in zip(exponents, self.step.factors):
            yield exponent, (weights * scales[row])[:, factor.terms]

    def _in_range(
        self, work: Work, flow: Flow, weights: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Return `after`, scaled to a norm near 1, and record the growth in `work`.

        If the state left the range of the dtype, the factor is applied again in equal parts, with scaling between them.
        """
        n, n_parts = len(work.out), 1
        if ranges.is_usual(after.reshape(n, -1, 1)):
            return after
        logs, is_alive = _normalise(after, n), checks.on_host(abs(before).reshape(n, -1).sum(axis=1)) > 0
        while not np.isfinite(logs[is_alive]).all() and n_parts < MOST_PARTS:
            after, n_parts, logs = before, 4 * n_parts, np.zeros(n)
            for _ in range(n_parts):
                logs += _normalise(after := flow(weights / n_parts, after), n)
                if not np.isfinite(logs[is_alive]).all():
                    break
        work.grow(logs)
        return after

    def _once(self, flow: Flow, weights: np.ndarray, x: np.ndarray, columns: int) -> np.ndarray:
        """Apply the first factor of a run only once, since it gives the same on all paths that start from x0."""
        key = flow, weights[0].tobytes(), x[:columns].tobytes()
        with self._lock:
            if self._begun[0] != key:
                self._begun = key, flow(weights[:columns], x[:columns])
            begun = self._begun[1]
        return np.tile(begun, (len(x) // columns, 1))

    def _blow_up(
        self, commutators: list[sparse.csr_array], weights: np.ndarray, before: np.ndarray, after: np.ndarray,
        is_saved: bool,
    ) -> Trouble:  # fmt: skip
        """Report a vector that grew in a direction which the commutators alone stretch by more than e² in a step.

        Slight growth at a wall is damped again by the next steps, so it counts only at a saved time.
        """
        if not commutators:
            return Trouble.NONE
        sizes = np.vecdot(after, after).real
        grown = np.flatnonzero(sizes > np.vecdot(before, before).real * (1 if is_saved else DAMPED_GROWTH))
        if not len(grown):
            return Trouble.NONE
        x, own = after[grown], weights[grown, -len(commutators) :]
        rates = sum(c * np.vecdot(x, (matrix @ x.T).T).real for c, matrix in zip(own.T, commutators))
        is_tame = (rates <= MOST_STRETCH * sizes[grown]).all() and np.isfinite(sizes[grown]).all()
        return Trouble.NONE if is_tame else Trouble.BLOW_UP


def _normalise(vectors: np.ndarray, n_paths: int) -> np.ndarray:
    """Scale each path to norm 1 in place, and return its log norm, which is not finite if it was out of range."""
    logs = ranges.normalise(vectors.reshape(n_paths, -1, 1))
    return np.where(logs < LOWEST_LOG, -np.inf, logs)
