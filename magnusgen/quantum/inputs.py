"""Reading operators and efficiencies, in each of the forms that a user may give them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.base import checks
from ..runtime.equations import coefficients
from ..runtime.equations.coefficients import Coefficient, SparseFormula, is_function, is_scipy, is_symbolic
from ..runtime.equations.samples import Sampled
from ..runtime.jit import bridge
from . import foreign
from .algebra import Matrix
from .states import ROUNDED

FEWEST_SPARSE_LEVELS = 32  # up to which no operator is worth keeping sparse
SPARSE_SHARE = 0.2  # of nonzero entries, up to which a larger matrix is taken as sparse

SINGLE = ("float32", "complex64")


class Term(NamedTuple):
    """A whole coefficient, or else a coefficient of one row and column that multiplies a fixed `matrix`."""

    coefficient: Coefficient
    matrix: Matrix = None


class Stated(NamedTuple):
    """An operator that is a sum of terms, with the name that errors give it."""

    name: str
    terms: tuple[Term, ...]
    slopes: tuple[Term, ...] = ()  # whose sum is its derivative, where a gradient is taken


def read_operator(name: str, value: object, dim: int, ts: np.ndarray) -> Stated:
    if value is None or (isinstance(value, int | float) and value == 0):
        value = np.zeros((dim, dim)) if dim <= FEWEST_SPARSE_LEVELS else _csr((dim, dim))
    value = foreign.evolving_terms(name, value) if foreign.is_evolving(value) else value
    terms = _read_terms(name, value, dim, ts) if _is_terms(value) else [Term(_read_whole(name, value, dim))]
    for c, _ in terms:
        if coefficients.last_noise(name, c) or (isinstance(c, Sampled) and c.n_paths):
            raise ValueError(
                f"{name} must not be random: it may depend on time and parameters, but not on W or the path; "
                "what differs between paths belongs in params"
            )
    return Stated(name, tuple(terms))


def read_operators(name: str, value: object, dim: int, ts: np.ndarray) -> tuple[Stated, ...]:
    """Read a list of operators. One that is not in a list counts as a list of one."""
    if value is None:
        return ()
    value = list(value) if isinstance(value, np.ndarray) and value.ndim == 3 else value
    if isinstance(value, list | tuple) and (dim == 1 or not _is_rows(value)):
        return tuple(read_operator(f"{name}[{j}]", item, dim, ts) for j, item in enumerate(value))
    return (read_operator(name, value, dim, ts),)


def read_efficiencies(value: object, n_measured: int) -> tuple[Stated, ...]:
    """Return each as an operator of one level. It is a number, or a formula in parameters."""
    has_symbols = coefficients.holds_symbols(value)
    found = np.array(value, object) if has_symbols else checks.array("efficiency", value, real=True)
    if found.shape not in ((), (n_measured,)):
        raise ValueError(
            f"efficiency must be one number, or one for each of the {n_measured} measured operator(s), "
            f"got shape {found.shape}"
        )
    if not has_symbols:
        check_efficiency(found)
    return tuple(read_operator("efficiency", [[share]], 1, np.empty(0)) for share in np.broadcast_to(found, n_measured))


def check_efficiency(shares: np.ndarray) -> None:
    if len(wrong := shares[(shares.real < 0) | (shares.real > 1) | (shares.imag != 0)]):
        raise ValueError(f"efficiency must lie from 0 to 1, got {wrong[0]:g}")


def stored(matrix: Matrix) -> Matrix:
    """Return a matrix as a sparse one if it is large and mostly zero, and else as an array."""
    dim, n_entries = matrix.shape[0], matrix.nnz if is_scipy(matrix) else np.count_nonzero(matrix)
    if dim > FEWEST_SPARSE_LEVELS and n_entries <= SPARSE_SHARE * dim**2:
        return matrix if is_scipy(matrix) else _csr(matrix)
    return matrix.toarray() if is_scipy(matrix) else matrix


def _csr(matrix: Any) -> Any:
    from scipy.sparse import csr_array

    return csr_array(matrix)


def _sized(name: str, coefficient: Any, dim: int) -> Any:
    if (size := coefficients.size(coefficient)) != dim:
        raise ValueError(f"{name} must have shape ({dim}, {dim}), as state has {dim} levels, got ({size}, {size})")
    return coefficient


def _symmetrised(value: Any) -> Any:
    """A matrix in single precision that is Hermitian but for its rounding, made so exactly."""
    if not _is_matrix(value) or len(set(value.shape)) > 1 or str(getattr(value, "dtype", "")) not in SINGLE:
        return value
    adjoint = value.conj().T
    return (value + adjoint) / 2 if value.size and abs(value - adjoint).max() <= ROUNDED * abs(value).max() else value


def _constant(name: str, value: Any, dim: int) -> Matrix:
    matrix = _symmetrised(foreign.from_qobj(name, value, ("oper",)))
    return _sized(name, coefficients.read_constant(name, matrix), dim)


def _read_whole(name: str, value: Any, dim: int) -> Coefficient:
    value = _symmetrised(foreign.from_qobj(name, value, ("oper",)))
    if is_function(value):
        return _OperatorFunction(name, coefficients.read_function(name, foreign.of_time_alone(name, value)), dim)
    return _sized(name, coefficients.read(name, value), dim)


@dataclass(frozen=True)
class _OperatorFunction:
    """A user's function of time, whose values are checked under the operator's own name."""

    name: str
    function: Callable[[float], Any]
    dim: int

    def __call__(self, t: float) -> Any:
        return _constant(f"{self.name}({t:g})", self.function(t), self.dim)


@dataclass(frozen=True)
class _Factor:
    """A user's factor times the size of its matrix, by which the search for its features knows what matters."""

    name: str
    function: Callable[[float], Any]
    size: float

    def __call__(self, t: float) -> np.ndarray:
        value = self.function(t)
        if not (isinstance(value, float | complex) and abs(value) < np.inf):
            value = _number(f"{self.name}({t:g})", value)
        return np.array([[value * self.size]])


def _number(name: str, value: object) -> complex:
    if (found := checks.array(name, value)).size != 1:
        raise ValueError(f"{name} must be one number, got shape {found.shape}")
    return found.item()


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
    firsts = (
        (t[0] if isinstance(t, list | tuple) and t else t for t in value) if isinstance(value, list | tuple) else ()
    )
    return any(_is_matrix(first) or is_function(first) for first in firsts)


def _pairs(name: str, value: Any) -> list[tuple[Any, Any]]:
    """Return each term with its factor, which is None if it has none."""
    last = value[-1]
    is_term = (
        _is_matrix(last) or isinstance(last, list | tuple) or (isinstance(last, Sampled) and last.values[0].size > 1)
    )
    is_pair = len(value) == 2 and _is_matrix(value[0]) and not is_term
    pairs = []
    for k, term in enumerate([value] if is_pair else value):
        if foreign.is_evolving(term):
            pairs += [_pairs(name, [own])[0] for own in foreign.evolving_terms(f"{name}[{k}]", term)]
        elif isinstance(term, list | tuple) and (len(term) != 2 or foreign.is_evolving(term[0])):
            raise ValueError(f"each term of {name} must be an operator, or a pair [matrix, factor] with a fixed matrix")
        else:
            pairs.append(tuple(term) if isinstance(term, list | tuple) else (term, None))
    return pairs


def _read_terms(name: str, value: Any, dim: int, ts: np.ndarray) -> list[Term]:
    """Read a sum. Its constant terms become one, and so do those whose factors are formulas."""
    terms, constants, formulas = [], [], []
    for k, (given, factor) in enumerate(_pairs(name, value)):
        own, label = f"{name}[{k}]", f"the factor in {name}[{k}]"
        if isinstance(factor, str):
            raise TypeError(f"a factor in {name} must be a number, a SymPy formula or a function of t, not text")
        matrix = _read_whole(own, given, dim) if factor is None else _constant(own, given, dim)
        if isinstance(factor, list) or (isinstance(factor, np.ndarray) and factor.ndim > 0):
            factor = foreign.through_samples(label, factor, ts)
        if not (isinstance(matrix, np.ndarray) or is_scipy(matrix)):
            terms.append(Term(matrix))
        elif isinstance(factor, Sampled):
            terms.append(Term(factor.as_columns(label, 0), stored(matrix)))
        elif is_symbolic(factor):
            formulas.append((bridge.formulas.read_matrix(name, [[factor]])[0], _csr(matrix)))
        elif callable(factor):
            size = 2.0 ** int(np.frexp(abs(matrix).max())[1])
            terms.append(Term(_Factor(label, foreign.of_time_alone(label, factor), size), stored(matrix / size)))
        else:
            constants.append(stored(matrix) * (1 if factor is None else _number(label, factor)))
    terms += [Term(SparseFormula(tuple(formulas)))] if formulas else []
    return terms + ([Term(_constant(name, sum(constants[1:], constants[0]), dim))] if constants else [])
