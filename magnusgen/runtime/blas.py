"""The engine for large dense matrices: the same scheme, with BLAS for every product."""

import math

import numpy as np

from . import costs, threads
from .scheme import Scheme
from .work import Trouble, Work

_CACHE_BYTES = 1 << 17  # of one stack of matrices, so that the several in use stay in the core's own cache


class Blas:
    is_fused = evaluates = False

    def __init__(self, scheme: Scheme, x0: np.ndarray, pathwise: bool) -> None:
        self.scheme, self.dtype, self.pathwise = scheme, x0.dtype, pathwise
        self.grain = max(1, _CACHE_BYTES // (max(x0.shape) * len(x0) * x0.itemsize))
        self.cost = 300 + costs.dense_step(x0, scheme.weights.n_outputs)

    def share(self, members: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = members.reshape(*members.shape[:2], -1).swapaxes(0, 1)
        sizes = np.ldexp(1.0, np.frexp(abs(flat).max(axis=2))[1])  # moved into the scales, to stay in float32's range
        return np.ascontiguousarray(flat / sizes[..., None], self.dtype), scales * sizes

    def advance(self, work: Work) -> Trouble:
        scheme, n_steps = self.scheme, len(work.schedule)
        xi = work.gaussians(scheme.channels, scheme.modes).swapaxes(1, 2)
        weights = scheme.weigh(xi.reshape(len(xi) * n_steps, *xi.shape[2:])).reshape(len(xi), n_steps, -1)
        weights = weights if scheme.mix is None else weights @ scheme.mix
        with np.errstate(all="ignore"):
            for first in range(0, len(xi), self.grain):
                self._advance(work, slice(first, first + self.grain), weights)
        return work.trouble()

    def _advance(self, work: Work, paths: slice, weights: np.ndarray) -> None:
        work = work._replace(out=work.out[paths])
        x, dim = work.state(), len(work.x0)
        for step, (row, slot) in enumerate(work.schedule):
            threads.checkpoint()
            c = weights[paths, step]
            if self.pathwise:
                whole = (len(weights), len(work.schedule), dim, dim)
                letters = [np.broadcast_to(letter, whole)[paths, step] for letter in work.matrices]
                y = self.scheme.logarithm(letters, c).astype(self.dtype)
            else:
                members, scales = work.matrices
                y = (c * scales[row]).astype(self.dtype) @ members[row % len(members)]
            x = propagate(y.reshape(-1, dim, dim), x)
            work.save(slot, x)


def propagate(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """exp(y) x for stacks, by the cheaper method."""
    dim, columns = x.shape[1:]
    if 8 * columns <= dim:
        sizes = abs(y)
        norm = float(np.sqrt(sizes.sum(axis=1).max(axis=1) * sizes.sum(axis=2).max(axis=1)).max())
        if norm * columns < 0.25 * dim:
            return _act(y, x, norm)
    return _exponential(y) @ x


def _act(y: np.ndarray, x: np.ndarray, norm: float) -> np.ndarray:
    """A Taylor series on x in pieces of norm at most 4, each summed until two terms are below rounding."""
    pieces, eps = 1 + int(norm / 4), np.finfo(x.dtype).eps
    for _ in range(pieces):
        term, floor, n_small = x, eps / 2 * abs(x).max(axis=1), 0
        for k in range(1, _degree(norm / pieces, eps) + 1):
            term = y @ term / (k * pieces)
            x = x + term
            n_small = n_small + 1 if (abs(term).max(axis=1) <= floor).all() else 0
            if n_small == 2:
                break
    return x


def _degree(norm: float, eps: float) -> int:
    return next(m for m in range(2, 99) if norm ** (m + 1) <= eps / 2 * math.factorial(m + 1))


def _exponential(y: np.ndarray) -> np.ndarray:
    """The method of the kernel's `exponential`, for sizes at which a product outweighs all else."""
    info, (n, dim, _) = np.finfo(y.dtype), y.shape
    powers = np.empty((3, n, dim, dim), y.dtype)
    squarings = np.maximum(np.frexp(abs(y).max(axis=(1, 2)))[1] + dim.bit_length() - info.maxexp // 7, 0)
    np.multiply(y, np.ldexp(info.dtype.type(1), -squarings)[:, None, None], out=powers[0])
    np.matmul(powers[0], powers[0], out=powers[1])
    np.matmul(powers[1], powers[0], out=powers[2])
    flat = powers.reshape(3, n, -1).view(info.dtype)
    bounds = np.nan_to_num(np.maximum(*(np.vecdot(flat[k], flat[k]) ** (0.5 / (k + 1)) for k in (1, 2))), posinf=0)
    halvings = np.maximum(np.frexp(bounds)[1], 0)
    if halvings.any():
        flat *= np.ldexp(info.dtype.type(1), -halvings * np.arange(1, 4)[:, None])[..., None]
    rounds = -(-_degree(float(np.ldexp(bounds, -halvings).max()), info.eps) // 3)
    inverses = np.array([1 / math.factorial(k) for k in range(3 * rounds + 1)], info.dtype)
    sums = (inverses[1:].reshape(rounds, 3) @ flat.reshape(3, -1)).view(y.dtype).reshape(rounds, n, dim, dim)
    result = sums[-1]
    for lower in sums[-2::-1]:
        result = result @ powers[2]
        result += lower
    result.reshape(n, -1)[:, :: dim + 1] += 1
    squarings += halvings
    for k in range(squarings.max()):
        result = (
            result @ result
            if k < squarings.min()
            else np.where((k < squarings)[:, None, None], result @ result, result)
        )
    return result
