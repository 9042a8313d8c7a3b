"""A step of the scheme "exact" for one equation: a weighted sum of matrices, applied with no exponential."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ..base import cost_table, legendre
from ..base.exponential import exponential
from ..base.roots import canonical_root
from ..equations.algebra import DENSE, Algebra
from ..equations.field_noise import is_nothing
from ..equations.model import CoefficientValues, Model
from . import collocation, costs, doubling
from .hermite import Chaos, chaos
from .scheme import Method, SharedCoefficients, StepMatrices, distinct
from .step import Factor, Step, plain_terms

EXACT_LAW = 2  # From this order on, additive noise also gets the variance that the path's Gaussians miss.
# So many sequences of doublings are searched for the lengths of the steps. Any lengths that are left are computed side
# by side.
MOST_SEQUENCES = 4
N_LOOKS = 1 + collocation.N_PARTS * collocation.N_STAGES  # A step evaluates changing coefficients so often.
LENGTH_ULPS = 4  # A step counts as a level of a sequence if their lengths differ by so many roundings of a time.


def ito_letters(model: Model, values: CoefficientValues) -> np.ndarray:
    """Return B in Itô's form and each A_j, as one array of shape (letter, row, d, d)."""
    drift, *noises = (model.algebra.dense(stack) for stack in (values.drift, *values.diffusion))
    if model.sde.calculus == "stratonovich":
        drift = drift + sum(a @ a for a in noises) / 2
    return DENSE.gathered([drift, *noises])


def additive_noises(model: Model) -> tuple[bool, ...]:
    """Return, for each of the independent noises, whether it is only added and does not multiply the state."""
    multiplies = np.array([not is_nothing(c) for c in model.given[1:]], bool)
    return tuple((~((model.mixing != 0).T @ multiplies)).tolist())


def n_missing(model: Model, x0: np.ndarray, method: Method) -> int:
    """Return how many further Gaussians a step draws to get its exact second moments."""
    parts = 1 + (x0.dtype.kind == "c")
    if is_additive(model):
        return parts * model.rows * (method.order >= EXACT_LAW)
    return parts * model.rows * model.dim * method.weak


def is_additive(model: Model) -> bool:
    """Return whether the equation has noise, and all of it is additive."""
    return model.has_offsets and model.n_noises > 0 and all(additive_noises(model))


@lru_cache(maxsize=64)
def _step(monomials: Chaos, n_extra: int) -> Step:
    weights, channels = monomials.weights(n_extra)
    return plain_terms(weights, channels, monomials.modes, (Factor(range(weights.n_outputs), is_exponential=False),))


class ExactRecipe(SharedCoefficients):
    """Makes the chaos coefficients of each step.

    Coefficients that change are held at the middle of a step, and `collocation` then corrects the step's mean.
    """

    algebra: Algebra = DENSE
    only_scales = False

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.model, self.is_additive, self.dtype = model, is_additive(model), np.result_type(x0, float)
        self.chaos = chaos(additive_noises(model), 1 if self.is_additive else method.order, method.modes)
        self.n_missing = n_missing(model, x0, method)
        self.is_legacy = method.is_legacy
        self.step = _step(self.chaos, self.n_missing)
        n_products = 4 if self.is_additive else len(self.chaos.splits[0])
        self.doubling_cost = 2 * doubling.SPARE_HALVINGS * n_products * costs.product(x0)
        self.shared_cost = (self.doubling_cost + N_LOOKS * cost_table.FUNCTION_CALL * model.n_functions) * (
            not model.is_constant
        )

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        if self.model.is_constant:
            lengths, rows = distinct(h)
            members = self._for_lengths(lengths, LENGTH_ULPS * np.spacing(max(abs(t[0]), abs(t[-1] + h[-1]))))
        else:
            members, rows = self._for_changing(t, h), np.arange(len(h))
        return StepMatrices(members, np.ones(members.shape[1::-1]), rows)

    def _letters(self, t: np.ndarray) -> np.ndarray:
        return ito_letters(self.model, self.model.at(t))

    def _for_changing(self, t: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return the members for steps whose coefficients change. The first member is the mean."""
        if self.is_legacy:
            means = sum(self._letters(t + node * h) * weight for node, weight in zip(*legendre.gauss(2)))
            return next(self._at_levels(np.asarray(means), h, [0]))
        letters, lengths = self._letters(t + h / 2), h[:, None, None].astype(self.dtype)
        members = next(self._at_levels(letters, h, [0]))
        if any(self.model.varies):
            nodes = collocation.node_times(t, h, self.model.start)
            at_nodes = (np.array([self._letters(times)[0] * lengths for times in part]) for part in nodes)
            members[0] += collocation.mean_correction(letters[0] * lengths, at_nodes)
        return members

    def _for_lengths(self, lengths: np.ndarray, rounding: float) -> np.ndarray:
        """Return the members for each of the rising `lengths`. Those that differ by a power of 2 share their work."""
        letters = ito_letters(self.model, self.model.constant)
        members = np.empty((self.step.weights.n_outputs, len(lengths), *letters.shape[2:]), self.dtype)
        left = np.arange(len(lengths))
        for _ in range(MOST_SEQUENCES):
            top = lengths[left[-1:]]
            levels = np.rint(np.log2(top / lengths[left])).astype(int)
            is_level = abs(top * 0.5**levels - lengths[left]) <= np.minimum(rounding, 1e-3 * lengths[left])
            wanted = np.unique(levels[is_level])[::-1].tolist()
            for level, terms in zip(wanted, self._at_levels(letters, top, wanted)):
                members[:, left[is_level & (levels == level)]] = terms
            if not len(left := left[~is_level]):
                return members
        members[:, left] = next(self._at_levels(letters, lengths[left], [0]))
        return members

    def _at_levels(self, letters: np.ndarray, h: np.ndarray, levels: list[int]) -> Iterator[np.ndarray]:
        """Yield the members for steps of length `h` / 2ˡ, for each l of `levels`, from the shortest step on."""
        letters = letters.astype(self.dtype)
        if self.is_additive:
            for level, additive in doubling.additive_steps(self.chaos.modes, letters, h, levels[0]):
                if level in levels:
                    yield np.concatenate([additive.terms(), self._missing_vectors(additive.missed)])
            return
        for level, step in doubling.chaos_steps(self.chaos, letters, h, levels[0]):
            if level in levels:
                yield np.concatenate([step.g, self._missing_matrices(letters, h * 0.5**level, step.g)])

    def _missing_vectors(self, missed: np.ndarray) -> np.ndarray:
        """Return the members that add Gaussian vectors with the covariance `missed`."""
        d = self.model.dim
        if not self.n_missing:
            return np.empty((0, len(missed), d, d))
        roots = _roots(missed, np.einsum("...ii->...i", missed), self.n_missing, self.is_legacy)
        roots = roots if self.dtype.kind == "f" else roots[..., :d] + 1j * roots[..., d:]
        return doubling.as_last_columns(roots)

    def _missing_matrices(self, letters: np.ndarray, h: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return the members that supply the covariance by which the polynomials miss a step's second moments."""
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
        roots = _roots(whole - kept @ kept.mT, np.einsum("...ii->...i", whole), self.n_missing, self.is_legacy)
        roots = roots if self.dtype.kind == "f" else roots[..., : g[0, 0].size] + 1j * roots[..., g[0, 0].size :]
        roots = roots.reshape(-1, *g.shape[1:])
        roots[..., self.model.rows :, :] = 0
        return roots


def _second_moments(letters: np.ndarray, h: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the mean products of the entries of a step's matrix with those for the letters `others`."""
    d = letters.shape[-1]
    one = np.broadcast_to(np.eye(d), (1, *letters.shape[1:]))
    left, right = np.concatenate([letters, one]), np.concatenate([one, others[1:], others[:1]])
    generator = np.einsum("anik,anjl->nijkl", left, right).reshape(-1, d * d, d * d)
    return exponential(generator * h[:, None, None]).reshape(-1, d, d, d, d).swapaxes(2, 3).reshape(-1, d * d, d * d)


def _roots(covariance: np.ndarray, sizes: np.ndarray, count: int, is_legacy: bool) -> np.ndarray:
    """Return vectors, of shape (count, row, entry), whose outer products sum to `covariance`.

    The entries are first scaled by their variances `sizes`, so that small ones keep their accuracy.
    """
    scales = np.sqrt(np.where(sizes > 0, sizes, 0))
    scaled = covariance / np.where(scales, scales, np.inf)[:, None] / np.where(scales, scales, np.inf)[..., None]
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).mT[:, -count:]
    return ((root if is_legacy else canonical_root(root)) * scales[:, None]).swapaxes(0, 1)
