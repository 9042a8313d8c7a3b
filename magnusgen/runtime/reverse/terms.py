"""The matrices of a step's terms, and their derivatives along each perturbation. All paths share both."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..base.limits import check_memory
from ..schemes import commutators
from ..schemes.catalogue import GENERAL_SCHEME, recipe_for
from ..schemes.exact_recipe import ExactRecipe, additive_noises
from ..schemes.scheme import Method, Recipe, StepMatrices
from .member import ReverseMember

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from ..equations.blocks import Blocks

BLOCK_COPIES = 12  # the times that a term's derivative is held, about, while a recipe forms its blocks
SMALLEST_ROOT = 1e-7  # of the largest; a root of a covariance below that is the root of rounding errors


class DenseTerms(NamedTuple):
    """The terms of some steps, in rows. Steps that are alike share a row."""

    matrices: np.ndarray  # (row, term, d, d)
    slopes: np.ndarray | None  # (row, perturbation, term, d, d); None perturbs each real number in the terms


class SparseTerm(NamedTuple):
    """One term in one row."""

    matrix: "csr_array"
    places: np.ndarray  # (perturbation, row and column; entry) of the derivatives' entries
    slopes: np.ndarray  # their values


class StepTerms(NamedTuple):
    """The terms of the steps of a stretch."""

    terms: DenseTerms | list[list[SparseTerm]]
    rows: np.ndarray  # for each step
    places: np.ndarray  # (row, perturbation): where in the gradient a derivative goes


def with_kept_members(method: Method, member: ReverseMember) -> Method:
    """Return the method whose series keeps each commutator that vanishes while its derivative does not."""
    if method.scheme != GENERAL_SCHEME or not member.plain.model.is_constant or not member.perturbations.each:
        return method
    is_alive = commutators.nonzero(commutators.of_constants(member.tangent({}), method.order))
    is_alive |= commutators.nonzero(commutators.of_constants(member.plain.model, method.order))
    return method._replace(kept=tuple(np.union1d(0, np.flatnonzero(is_alive)).tolist()))


class TermMaker:
    """Makes the terms of a recipe, and reads their derivatives from the same recipe on the block equations."""

    def __init__(self, member: ReverseMember, method: Method, recipe: Recipe) -> None:
        self.recipe, self.model, self.perturbations = recipe, member.plain.model, member.perturbations
        self.units = np.array([abs(each.unit) for each in self.perturbations.each])
        self.kept = list(method.kept)
        if len(self.units):
            self.stacked = recipe_for(tangents := member.stacked_tangents(), member.tangent_start, method)
            if isinstance(recipe, ExactRecipe) and additive_noises(self.model) != additive_noises(tangents):
                raise ValueError(
                    'scheme="exact" leaves out a diffusion that is zero, and so has no derivative in its parameters; '
                    'give scheme="product"'
                )
        entries = self.model.dim * recipe.algebra.row_entries(self.model.dim)
        self.row_bytes = (1 + len(self.units)) * len(recipe.step.tree.powers) * entries * member.plain.x0.itemsize

    def __call__(self, t: np.ndarray, h: np.ndarray) -> StepTerms:
        """Return the terms of the steps that start at `t` and last `h`."""
        with np.errstate(all="ignore"):
            own, n = self.recipe.shared(t, h), len(self.units)
            firsts = np.unique(own.rows, return_index=True)[1]
            what = f"the derivatives of the steps' matrices in {n} parameters"
            check_memory(BLOCK_COPIES * self.row_bytes * len(firsts), what, "ask for fewer parameters at once")
            blocks = self.stacked.shared(np.tile(t[firsts], n), np.tile(h[firsts], n)) if n else None
            terms = self._dense(own, blocks) if isinstance(own.members, np.ndarray) else self._sparse(own, blocks)
        return StepTerms(terms, own.rows, self.perturbations.places((t + h / 2)[firsts]))

    def _dense(self, own: StepMatrices, blocks: StepMatrices | None) -> DenseTerms:
        matrices, d = scaled(own), self.model.rows
        slopes = np.zeros((len(matrices), len(self.units), *matrices.shape[1:]), matrices.dtype)
        if blocks is not None:
            whole = scaled(blocks)[:, self.kept or slice(None)]
            whole = whole.reshape(len(self.units), len(matrices), *whole.shape[1:]).swapaxes(0, 1)
            columns = np.r_[:d, 2 * d : whole.shape[-1]]
            lower = whole[..., d : 2 * d, columns] / self.units[:, None, None, None]
            if isinstance(self.recipe, ExactRecipe) and self.recipe.n_missing:
                n_chaos = len(self.recipe.chaos)
                roots, upper = matrices[:, None, n_chaos:, :d], whole[:, :, n_chaos:, :d][..., columns]
                lower = np.concatenate([lower[:, :, :n_chaos], _root_slopes(roots, upper, lower[:, :, n_chaos:])], 2)
            slopes = slopes.astype(np.result_type(slopes, lower), copy=False)
            slopes[..., :d, :] = lower
        return DenseTerms(mixed(self.recipe.step.mix, matrices), mixed(self.recipe.step.mix, slopes))

    def _sparse(self, own: StepMatrices, blocks: StepMatrices | None) -> list[list[SparseTerm]]:
        members, n_rows = cast("list[Blocks]", own.members), len(own.scales)
        found: list[list[SparseTerm]] = [[] for _ in range(n_rows)]
        for r, member in enumerate(members):
            rows, places, slopes = np.empty(0, int), np.empty((3, 0), int), np.empty(0)
            if blocks is not None:
                k = self.kept[r] if self.kept else r
                rows, places, slopes = self._entries(cast("Blocks", blocks.members[k]), blocks.scales[:, k])
            ends = rows.searchsorted(np.arange(n_rows + 1)).tolist()
            for row, terms in enumerate(found):
                at, some = row % member.count * member.dim, slice(ends[row], ends[row + 1])
                matrix = member.matrix[at : at + member.dim, at : at + member.dim] * own.scales[row, r]
                terms.append(SparseTerm(matrix, places[:, some], slopes[some]))
        return found

    def _entries(self, blocks: "Blocks", scales: np.ndarray) -> Sequence[np.ndarray]:
        """Return the rising rows, the places and the values of the entries in the derivative's corner of each block."""
        entries, d = blocks.repeated(len(scales)).tocoo(), self.model.rows
        (block, i), j = np.divmod(entries.row, blocks.dim), entries.col % blocks.dim
        perturbation, row = np.divmod(block, len(scales) // len(self.units))
        chosen = np.flatnonzero((i // d == 1) & (j // d != 1) & (entries.data != 0))
        chosen = chosen[np.argsort(row[chosen], kind="stable")]
        places = np.array([perturbation, i - d, np.minimum(j, d)], np.int64)[:, chosen]
        return row[chosen], places, entries.data[chosen] * scales[block[chosen]] / self.units[places[0]]


def scaled(found: StepMatrices) -> np.ndarray:
    """Return dense members times their scales, with the shape (row, member, d, d)."""
    return np.asarray(found.members).swapaxes(0, 1) * found.scales[..., None, None]


def mixed(mix: np.ndarray | None, members: np.ndarray) -> np.ndarray:
    """Return the terms of a step with this `mix`, from members of the shape (..., member, d, d)."""
    if mix is None:
        return members
    *lead, n_members, d, _ = members.shape
    return (mix @ members.reshape(*lead, n_members, d * d)).reshape(*lead, len(mix), d, d)


def _root_slopes(roots: np.ndarray, upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Return the derivatives of the terms that supply the variance which a step's polynomials miss.

    Any root of that covariance would do, so the block equation's roots, whose corners are `upper` and `lower`,
    are no derivatives of the `roots`. The mean of their derivative, given what the `roots` add, is one.
    """

    def flat(terms: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(terms, lower.dtype).reshape(*terms.shape[:3], -1).view(float)

    sizes = np.linalg.norm(flat(roots), axis=2, keepdims=True)
    sizes[sizes == 0] = 1
    turn = (flat(upper) / sizes) @ np.linalg.pinv(flat(roots) / sizes, SMALLEST_ROOT)
    return np.einsum("rpbk,rpbij->rpkij", turn, lower)
