"""The ODEs for the moments of dx = (B x + b) dt + Σ (A_j x + a_j) dW_j, in Itô's form with independent noises.

The mean m and the covariance C obey

    m′ = B m + b,        C′ = L C + Σ g_j g_j† + Q,        L C = B C + C B† + Σ A_j C A_j†,

where g_j = A_j m + a_j, and Q is the covariance of the additive noise. C is never found as E[x x†] − m m†, so a small
variance about a large mean keeps its digits. If there is a mass matrix, the coefficients are divided by it first.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np

from ..equations.algebra import Stack
from ..equations.field_noise import is_nothing
from ..equations.model import Model

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "np.ndarray | csr_array"
SomeMatrix = TypeVar("SomeMatrix", bound=Matrix)


def adjoint(x: np.ndarray) -> np.ndarray:
    return x.conj().mT


def dense(a: Matrix) -> np.ndarray:
    return a if isinstance(a, np.ndarray) else a.toarray()


def times(a: Matrix, x: np.ndarray) -> np.ndarray:
    """Return a x for each matrix in the stack x."""
    if isinstance(a, np.ndarray):
        return a @ x
    return np.reshape([a @ each for each in x.reshape(-1, *x.shape[-2:])], x.shape)


def row_norm(a: Matrix) -> float:
    return float(abs(a).sum(axis=1).max())


def bordered(matrix: Matrix, column: np.ndarray) -> Matrix:
    """Return the matrix with a column on its right, and a row of zeros below."""
    if isinstance(matrix, np.ndarray):
        whole = np.zeros((len(column) + 1,) * 2, np.result_type(matrix, column))
        whole[:-1, :-1], whole[:-1, -1] = matrix, column
        return whole
    from scipy import sparse

    return sparse.block_array(
        [[matrix, sparse.csr_array(column[:, None])], [None, sparse.csr_array((1, 1))]], format="csr"
    )


@dataclass(frozen=True, eq=False)
class MomentGenerator:
    """The coefficients of those ODEs at one time. Its methods take stacks of Hermitian matrices."""

    drift: Matrix
    offset: np.ndarray
    diffusion: tuple[Matrix, ...]  # of the noises that multiply the state
    pushes: tuple[np.ndarray, ...]  # the a_j of the same noises
    additive: np.ndarray | None = None  # Q, if there are other noises and it was asked for

    @property
    def dim(self) -> int:
        return len(self.offset)

    @cached_property
    def norm(self) -> float:
        """An upper bound on the rates of L."""
        return 2 * row_norm(self.drift) + sum(row_norm(a) ** 2 for a in self.diffusion)

    @cached_property
    def is_homogeneous(self) -> bool:
        return self.additive is None and not self.offset.any() and not any(a.any() for a in self.pushes)

    def unit(self, h: float) -> float:
        """Return a constant for the offsets to act on. It is about what they add in a step, so it inflates no norm."""
        time = min(h, 1 / (self.norm or 1e-300))
        variance = max(
            [abs(push).max() ** 2 for push in self.pushes] + [0 if self.additive is None else abs(self.additive).max()]
        )
        return float(max(abs(self.offset).max() * time, np.sqrt(variance * time))) or 1.0

    def apply(self, c: np.ndarray) -> np.ndarray:
        """Return L C, which is Hermitian to the last bit."""
        half = times(self.drift, c) + self.half_scattered(c)
        return half + adjoint(half)

    def half_scattered(self, c: np.ndarray) -> np.ndarray:
        """Return ½ Σ A_j C A_j†."""
        return sum((times(a, adjoint(times(a, c))) for a in self.diffusion), np.zeros(())) * 0.5

    def noise_vectors(self, means: np.ndarray) -> np.ndarray:
        """Return the g_j, of the shape (means, dim, noises), for means of the shape (means, dim)."""
        vectors = np.empty((*means.shape, len(self.diffusion)), means.dtype)
        for j, (a, push) in enumerate(zip(self.diffusion, self.pushes)):
            vectors[..., j] = (a @ means.T).T + push
        return vectors

    def source(self, means: np.ndarray) -> np.ndarray:
        """Return Σ g_j g_j† + Q for each mean."""
        vectors = self.noise_vectors(means)
        return vectors @ adjoint(vectors) + (0 if self.additive is None else self.additive)

    def about(self, origin: np.ndarray) -> "MomentGenerator":
        """Return the generator of x − origin."""
        pushes = tuple(self.noise_vectors(origin[None])[0].T)
        return replace(self, offset=self.drift @ origin + self.offset, pushes=pushes)

    def transposed(self) -> "MomentGenerator":
        """Return the generator whose L is the adjoint of this one's."""
        return replace(self, drift=self.drift.conj().T, diffusion=tuple(a.conj().T for a in self.diffusion))

    def numerical_range(self) -> np.ndarray:
        """Return a box [[left, right], [bottom, top]] that holds ⟨C, L C⟩ for every C of norm 1.

        Since |⟨C, A C A†⟩| ≤ ⟨C, (A†A + A A†) C⟩ / 2, a noise that a diffusion outweighs does not move it past zero.
        """
        hermitian, spread, turn = (self.drift + self.drift.conj().T) / 2, self.drift * 0, 0.0
        for a in self.diffusion:
            spread = spread + (a.conj().T @ a + a @ a.conj().T) / 4
            turn += row_norm(a + a.conj().T) * row_norm(a - a.conj().T) / 2
        turn += 2 * row_norm(self.drift - hermitian)
        return np.array([[-2 * _highest(spread - hermitian), 2 * _highest(spread + hermitian)], [-turn, turn]])


def _highest(hermitian: Matrix) -> float:
    return float(np.linalg.eigvalsh(dense(hermitian))[-1])


class MomentCoefficients:
    """The generator of a model at any time. Q takes d² numbers, so it is formed only `with_noise`."""

    def __init__(self, model: Model, with_noise: bool = True) -> None:
        self.model, self.with_noise = model, with_noise
        self.is_additive = all(map(is_nothing, model.sde.diffusion))

    def at(self, t: float) -> MomentGenerator:
        model, rows = self.model, self.model.rows
        values = model.constant if model.is_constant else model.at(np.array([t]))
        is_stratonovich = model.sde.calculus == "stratonovich"
        needed = values.diffusion if self.with_noise or is_stratonovich else []
        drift, *noises = (self._divided(_matrix(stack)) for stack in (values.drift, *needed))
        if is_stratonovich:
            drift = sum((a @ a / 2 for a in noises), drift)

        def matrix_and_offset(whole: Matrix) -> tuple[Matrix, np.ndarray]:
            if not model.has_offsets:
                return whole, np.zeros(rows)
            return whole[:rows, :rows], dense(whole[:rows, rows:])[:, 0] * model.unit

        if not self.with_noise:
            return MomentGenerator(*matrix_and_offset(drift), (), ())
        pairs = list(map(matrix_and_offset, noises))
        multiplying = [pair for pair in pairs if abs(pair[0]).max()]
        pushes = np.array([push for a, push in pairs if not abs(a).max() and push.any()])
        additive = pushes.T @ pushes.conj() if len(pushes) else None
        if model.sde.field_noise:
            scale = model.offset(model.n_noises + 1, np.array([t]))[0]
            field = self._divided(adjoint(self._divided(self._field_covariance * np.outer(scale, scale.conj()))))
            additive = field + (0 if additive is None else additive)
        diffusion, own_pushes = zip(*multiplying) if multiplying else ((), ())
        return MomentGenerator(*matrix_and_offset(drift), diffusion, own_pushes, additive)

    def _divided(self, matrix: SomeMatrix) -> "SomeMatrix | np.ndarray":
        """Return M⁻¹ times a matrix, if there is a mass M. A last row for the offsets is zero, and stays so."""
        if (mass := self.model.sde.mass) is None:
            return matrix
        whole, rows = dense(matrix), self.model.rows
        return np.vstack([mass.solve(whole[:rows]), whole[rows:]])

    @cached_property
    def _field_covariance(self) -> np.ndarray:
        """The covariance that the field noise adds in unit time, if its scale is 1."""
        field = self.model.sde.field_noise
        assert field is not None
        fields = replace(field, scale=np.ones(self.model.rows))(np.eye(field.n_noises))
        return fields.T @ fields.conj()


def _matrix(stack: Stack) -> Matrix:
    return stack[0] if isinstance(stack, np.ndarray) else stack.matrix  # type: ignore[attr-defined]
