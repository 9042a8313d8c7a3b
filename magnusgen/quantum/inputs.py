"""Reading operators and states, QuTiP's among them, without importing QuTiP."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.base import checks
from ..runtime.equations import coefficients
from ..runtime.equations.coefficients import Coefficient, SparseFormula, is_function, is_scipy, is_symbolic
from ..runtime.equations.samples import PerPath, Sampled
from ..runtime.jit import bridge

FEWEST_SPARSE_LEVELS = 48  # below which no operator is worth keeping sparse
SPARSE_SHARE = 0.05  # of nonzero entries, up to which a larger array is taken as sparse
ROUNDED = 1e-6  # by which a matrix may miss being Hermitian or positive: a few roundings of single precision

SINGLE = ("float32", "complex64")


class Stated(NamedTuple):
    """An operator, with the name that errors give it."""

    name: str
    coefficient: Coefficient


def read_operator(name: str, value: object, dim: int) -> Stated:
    if value is None or (isinstance(value, int | float) and value == 0):
        value = np.zeros((dim, dim)) if dim <= FEWEST_SPARSE_LEVELS else _csr((dim, dim))
    coefficient = _read_terms(name, value, dim) if _is_terms(value) else _read_one(name, value, dim)
    if coefficients.last_noise(name, coefficient) or (isinstance(coefficient, Sampled) and coefficient.n_paths):
        raise ValueError(f"{name} must not be random: it may depend on time and parameters, but not on W or the path")
    return Stated(name, coefficient)


def read_operators(name: str, value: object, dim: int) -> tuple[Stated, ...]:
    """Read a list of operators. One that is not in a list counts as a list of one."""
    if value is None:
        return ()
    value = list(value) if isinstance(value, np.ndarray) and value.ndim == 3 else value
    if isinstance(value, list | tuple) and (dim == 1 or not _is_rows(value)):
        return tuple(read_operator(f"{name}[{j}]", item, dim) for j, item in enumerate(value))
    return (read_operator(name, value, dim),)


def read_state(value: Any, name: str = "state") -> np.ndarray:
    """Return a ket (d,) of norm 1, or a density matrix (d, d) of trace 1."""
    value = _from_qutip(name, value, ("ket", "oper"))
    state = checks.array(name, value.toarray() if is_scipy(value) else value).astype(complex)
    state = state[:, 0] if state.shape[1:] == (1,) else state
    if state.ndim not in (1, 2) or not state.size or len(state) != state.shape[-1]:
        raise ValueError(f"{name} must be a ket of shape (d,) or a density matrix of shape (d, d), got {state.shape}")
    if not state.any():
        raise ValueError(f"{name} is zero, so it cannot be normalised")
    state = (state.view(float) / abs(state.view(float)).max()).view(complex)
    return state / np.linalg.norm(state) if state.ndim == 1 else _density(name, state)


def read_states(state: object) -> tuple[np.ndarray, PerPath | None]:
    """Return the state that all paths share, or else that of the first path together with all of them."""
    if not isinstance(state, PerPath):
        return read_state(state), None
    states = np.array([read_state(own, f"state[{i}]") for i, own in enumerate(state.values)])
    return states[0], state.with_values(states)


def read_efficiencies(value: object, n_measured: int) -> tuple[float, ...]:
    found = checks.array("efficiency", value, real=True)
    if found.shape not in ((), (n_measured,)):
        raise ValueError(
            f"efficiency must be one number, or one for each of the {n_measured} measured operator(s), "
            f"got shape {found.shape}"
        )
    if ((found < 0) | (found > 1)).any():
        raise ValueError(f"efficiency must lie from 0 to 1, got {checks.show(found.tolist())}")
    return tuple(np.broadcast_to(found, n_measured).tolist())


def _density(name: str, rho: np.ndarray) -> np.ndarray:
    if abs(rho - rho.conj().T).max() > ROUNDED:
        raise ValueError(f"{name} is no density matrix: it is not Hermitian")
    rho = (rho + rho.conj().T) / 2
    weights, kets = np.linalg.eigh(rho)
    if weights[0] < -ROUNDED * abs(weights).sum():
        raise ValueError(f"{name} is no density matrix: it is not positive, and has a negative eigenvalue")
    if weights[0] < -len(rho) * np.finfo(float).eps * weights[-1]:  # a filter could make this part grow
        rho = (kets * weights.clip(0)) @ kets.conj().T
        rho = (rho + rho.conj().T) / 2
    return rho / rho.trace().real


def _is_qutip(value: object) -> bool:
    """Whether it is a Qobj. A QobjEvo is a function of time that returns one."""
    return hasattr(value, "full") and hasattr(value, "dims")


def _from_qutip(name: str, value: Any, kinds: tuple[str, ...]) -> Any:
    if not _is_qutip(value):
        return value
    if (kind := getattr(value, "type", kinds[0])) not in (*kinds, "scalar"):
        raise ValueError(f"{name} must be a Qobj of type {' or '.join(map(repr, kinds))}, got one of type {kind!r}")
    matrix: Any = getattr(value, "data", None)
    matrix = matrix.as_scipy() if hasattr(matrix, "as_scipy") else matrix
    return matrix if is_scipy(matrix) and min(matrix.shape) > FEWEST_SPARSE_LEVELS else value.full()


def _csr(matrix: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array(matrix)


def _sized(name: str, coefficient: Any, dim: int) -> Any:
    if (size := coefficients.size(coefficient)) != dim:
        raise ValueError(f"{name} must have shape ({dim}, {dim}), as state has {dim} levels, got ({size}, {size})")
    is_large = isinstance(coefficient, np.ndarray) and dim > FEWEST_SPARSE_LEVELS
    return _csr(coefficient) if is_large and np.count_nonzero(coefficient) <= SPARSE_SHARE * dim**2 else coefficient


def _symmetrised(value: Any) -> Any:
    """A matrix in single precision that is Hermitian but for its rounding, made so exactly."""
    if not _is_matrix(value) or len(set(value.shape)) > 1 or str(getattr(value, "dtype", "")) not in SINGLE:
        return value
    adjoint = value.conj().T
    return (value + adjoint) / 2 if value.size and abs(value - adjoint).max() <= ROUNDED * abs(value).max() else value


def _constant(name: str, value: Any, dim: int) -> Any:
    return _sized(name, coefficients.read_constant(name, _symmetrised(_from_qutip(name, value, ("oper",)))), dim)


def _read_one(name: str, value: Any, dim: int) -> Any:
    value = _symmetrised(_from_qutip(name, value, ("oper",)))
    if callable(value) and hasattr(value, "dims"):  # a QobjEvo
        return _OperatorFunction(name, value, dim)
    coefficient = coefficients.read(name, value)
    return _OperatorFunction(name, coefficient, dim) if is_function(coefficient) else _sized(name, coefficient, dim)


@dataclass(frozen=True)
class _OperatorFunction:
    """A user's function of time, whose values are checked under the operator's own name."""

    name: str
    function: Callable[[float], Any]
    dim: int

    def __call__(self, t: float) -> Any:
        return _constant(f"{self.name}({t:g})", self.function(t), self.dim)


def _is_matrix(value: object) -> bool:
    return len(getattr(value, "shape", ())) == 2


def _is_rows(value: Sequence[object]) -> bool:
    """Whether a list is one matrix, written as rows of numbers or formulas."""

    def is_row(row: Any) -> bool:
        is_list = isinstance(row, list | tuple) or (isinstance(row, np.ndarray) and row.ndim == 1)
        return is_list and not any(isinstance(x, list | tuple) or getattr(x, "shape", ()) for x in row)

    return bool(value) and all(map(is_row, value))


def _is_terms(value: object) -> bool:
    """Whether it has QuTiP's form [H0, [H1, factor], ...]."""
    return isinstance(value, list | tuple) and any(
        _is_matrix(term[0] if isinstance(term, list | tuple) and term else term) for term in value
    )


def _read_terms(name: str, value: Any, dim: int) -> Any:
    """A sum of constant matrices times numbers, formulas or functions of time. It stays as sparse as they are."""
    is_pair = len(value) == 2 and _is_matrix(value[0]) and not _is_matrix(value[1])
    terms = [value] if is_pair and not isinstance(value[1], list | tuple) else value
    pairs = [term if isinstance(term, list | tuple) else (term, 1) for term in terms]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"each term of {name} must be a matrix, or a pair [matrix, factor]")
    matrices = [_constant(f"{name}[{k}]", matrix, dim) for k, (matrix, _) in enumerate(pairs)]
    factors = [factor for _, factor in pairs]
    if any(isinstance(factor, str | np.ndarray | list) for factor in factors):
        raise TypeError(f"a factor in {name} must be a number, a SymPy formula or a function of t, not text or a list")
    if not any(map(is_symbolic, factors)):
        total = _Sum(name, tuple(matrices), tuple(factors))
        return _OperatorFunction(name, total, dim) if any(map(callable, factors)) else _constant(name, total(0.0), dim)
    if any(map(is_function, factors)):
        raise TypeError(f"the factors in {name} must not mix functions with SymPy formulas; write each in mg.t")
    formulas = bridge.formulas.read_matrix(name, [factors])
    return SparseFormula(tuple(zip(formulas, map(_csr, matrices))))


@dataclass(frozen=True)
class _Sum:
    name: str
    matrices: tuple[Any, ...]
    factors: tuple[Any, ...]

    def __call__(self, t: float) -> Any:
        numbers = checks.array(f"the factors in {self.name}", [f(t) if callable(f) else f for f in self.factors])
        first, *others = (matrix * number for matrix, number in zip(self.matrices, numbers))
        return sum(others, first)
