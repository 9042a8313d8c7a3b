"""A step that is exact in the drift, for one equation: a sum of matrices that is applied as it is."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..base import cost_table, legendre
from ..base.exponential import exponential
from ..equations.algebra import DENSE, Algebra
from ..equations.field_noise import is_nothing
from ..equations.model import Model, Values
from . import costs, doubling
from .hermite import Chaos, chaos
from .scheme import Method, SharedCoefficients, StepMatrices, distinct
from .step import Factor, Step, plain_terms

EXACT_LAW = 2  # the order at which additive noise also gets the variance that the path's Gaussians miss
MOST_LADDERS = 4  # that are searched for shorter steps among their rungs; other lengths are climbed to side by side
TIME_ROUNDINGS = 4  # by which a step's length may differ from a rung's


def ito_letters(model: Model, values: Values) -> np.ndarray:
    """B in Itô's form and each A_j, as one array (letter, row, d, d)."""
    drift, *noises = (model.algebra.dense(stack) for stack in (values.drift, *values.diffusion))
    if model.sde.calculus == "stratonovich":
        drift = drift + sum(a @ a for a in noises) / 2
    return DENSE.gathered([drift, *noises])


def additive_noises(model: Model) -> tuple[bool, ...]:
    """Which of the independent noises do not multiply the state."""
    multiplies = np.array([not is_nothing(c) for c in model.given[1:]], bool)
    return tuple((~((model.mixing != 0).T @ multiplies)).tolist())


def n_missing(model: Model, x0: np.ndarray, method: Method) -> int:
    """The further Gaussians that give a step its exact second moments."""
    parts = 1 + (x0.dtype.kind == "c")
    if is_additive(model):
        return parts * model.rows * (method.order >= EXACT_LAW)
    return parts * model.rows * model.dim * method.weak


def is_additive(model: Model) -> bool:
    return model.has_offsets and model.n_noises > 0 and all(additive_noises(model))


@lru_cache(maxsize=64)
def _step(monomials: Chaos, n_extra: int) -> Step:
    weights, channels = monomials.weights(n_extra)
    return plain_terms(weights, channels, monomials.modes, (Factor(range(weights.n_outputs), is_exponential=False),))


class ExactRecipe(SharedCoefficients):
    """Coefficients that change are held at their means over each step."""

    algebra: Algebra = DENSE
    only_scales = False

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.model, self.is_additive, self.dtype = model, is_additive(model), np.result_type(x0, float)
        self.chaos = chaos(additive_noises(model), 1 if self.is_additive else method.order, method.modes)
        self.n_missing = n_missing(model, x0, method)
        self.step = _step(self.chaos, self.n_missing)
        n_products = 4 if self.is_additive else len(self.chaos.splits[0])
        self.ladder_cost = 2 * doubling.SPARE_RUNGS * n_products * costs.product(x0)
        self.shared_cost = (self.ladder_cost + 2 * cost_table.FUNCTION_CALL * model.n_functions) * (
            not model.is_constant
        )

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        if self.model.is_constant:
            lengths, rows = distinct(h)
            members = self._for_lengths(lengths, TIME_ROUNDINGS * np.spacing(max(abs(t[0]), abs(t[-1] + h[-1]))))
        else:
            nodes = zip(*legendre.gauss(2))
            letters = sum(ito_letters(self.model, self.model.at(t + node * h)) * weight for node, weight in nodes)
            members, rows = next(self._rungs(np.asarray(letters), h, [0])), np.arange(len(h))
        return StepMatrices(members, np.ones(members.shape[1::-1]), rows)

    def _for_lengths(self, lengths: np.ndarray, rounding: float) -> np.ndarray:
        letters = ito_letters(self.model, self.model.constant)
        members = np.empty((self.step.weights.n_outputs, len(lengths), *letters.shape[2:]), self.dtype)
        left = np.arange(len(lengths))
        for _ in range(MOST_LADDERS):
            top = lengths[left[-1:]]
            levels = np.rint(np.log2(top / lengths[left])).astype(int)
            is_rung = abs(top * 0.5**levels - lengths[left]) <= np.minimum(rounding, 1e-3 * lengths[left])
            wanted = np.unique(levels[is_rung])[::-1].tolist()
            for level, terms in zip(wanted, self._rungs(letters, top, wanted)):
                members[:, left[is_rung & (levels == level)]] = terms
            if not len(left := left[~is_rung]):
                return members
        members[:, left] = next(self._rungs(letters, lengths[left], [0]))
        return members

    def _rungs(self, letters: np.ndarray, h: np.ndarray, levels: list[int]) -> Iterator[np.ndarray]:
        """The members for steps of `h` halved so many times, from the shortest on."""
        letters = letters.astype(self.dtype)
        if self.is_additive:
            for level, pushes in doubling.pushes(self.chaos.modes, letters, h, levels[0]):
                if level in levels:
                    yield np.concatenate([pushes.terms(), self._missing_pushes(pushes.missed)])
            return
        for level, expansion in doubling.expansions(self.chaos, letters, h, levels[0]):
            if level in levels:
                yield np.concatenate([expansion.g, self._missing_matrices(letters, h * 0.5**level, expansion.g)])

    def _missing_pushes(self, missed: np.ndarray) -> np.ndarray:
        d = self.model.dim
        if not self.n_missing:
            return np.empty((0, len(missed), d, d))
        roots = _roots(missed, np.einsum("...ii->...i", missed), self.n_missing)
        roots = roots if self.dtype.kind == "f" else roots[..., :d] + 1j * roots[..., d:]
        return doubling.as_last_columns(roots)

    def _missing_matrices(self, letters: np.ndarray, h: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Gaussian matrices with the covariance that the monomials miss, from the exact second moments of a step."""
        if not self.n_missing:
            return g[:0]
        whole = _second_moments(letters, h, letters.conj())
        kept = np.moveaxis(g.reshape(*g.shape[:2], -1) * self.chaos.norms[:, None, None], 0, -1)
        if self.dtype.kind == "c":  # of the real and imaginary parts
            plain, kept = _second_moments(letters, h, letters), np.concatenate([kept.real, kept.imag], axis=1)
            whole = (
                np.block([[(plain + whole).real, (plain - whole).imag], [(plain + whole).imag, (whole - plain).real]])
                / 2
            )
        roots = _roots(whole - kept @ kept.mT, np.einsum("...ii->...i", whole), self.n_missing)
        roots = roots if self.dtype.kind == "f" else roots[..., : g[0, 0].size] + 1j * roots[..., g[0, 0].size :]
        roots = roots.reshape(-1, *g.shape[1:])
        roots[..., self.model.rows :, :] = 0
        return roots


def _second_moments(letters: np.ndarray, h: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The mean products of the entries of a step's matrix with those of the equation whose letters are `others`."""
    d = letters.shape[-1]
    one = np.broadcast_to(np.eye(d), (1, *letters.shape[1:]))
    left, right = np.concatenate([letters, one]), np.concatenate([one, others[1:], others[:1]])
    generator = np.einsum("anik,anjl->nijkl", left, right).reshape(-1, d * d, d * d)
    return exponential(generator * h[:, None, None]).reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(-1, d * d, d * d)


def _roots(covariance: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """(count, row, entry): vectors whose squares sum to it. Entries are scaled by size, so small ones are kept."""
    scales = np.sqrt(np.where(sizes > 0, sizes, 0))
    scaled = covariance / np.where(scales, scales, np.inf)[:, None] / np.where(scales, scales, np.inf)[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
    return np.moveaxis(vectors * np.sqrt(np.maximum(values, 0))[:, None] * scales[..., None], -1, 0)[-count:]
