"""The entries of a formula as numbers times factors. A large matrix has few factors, and SymPy sees only those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import sympy
from scipy import sparse

from ..symbolic.symbols import t

Entries = tuple[sympy.Expr, ...]

MOST_DENSE = 16  # factors, up to which their weights are a dense matrix


@dataclass(frozen=True, eq=False)
class Terms:
    """Term i adds `exact[i]` times factor `which[i]` to entry `where[i]`."""

    factors: Entries
    exact: list[sympy.Expr]
    which: list[int]
    where: list[int]
    n_entries: int

    @cached_property
    def numbers(self) -> np.ndarray:
        numbers = np.array([float(x) if x.is_Number else complex(x) for x in self.exact])
        return numbers if numbers.imag.any() else numbers.real

    @cached_property
    def weights(self) -> np.ndarray | sparse.csr_array:
        """The matrix of shape (factors, entries) that gives the entries from the values of the factors."""
        weights = sparse.csr_array((self.numbers, (self.which, self.where)), shape=(len(self.factors), self.n_entries))
        return weights.toarray() if len(self.factors) <= MOST_DENSE else weights

    def with_factors(self, factors: Sequence[sympy.Expr]) -> Entries:
        """Return the entries with each factor replaced by its counterpart in `factors`."""
        sums: list[list[sympy.Expr]] = [[] for _ in range(self.n_entries)]
        for number, k, entry in zip(self.exact, self.which, self.where):
            if factors[k] != 0:
                sums[entry].append(number * factors[k])
        return tuple(sympy.Add(*parts) for parts in sums)

    def matrices(self, places: np.ndarray, shape: tuple[int, int]) -> tuple[tuple[sympy.Expr, sparse.csr_array], ...]:
        """Return each factor with the matrix that it multiplies, where `places[e]` is the row and column of entry e."""
        rows = sparse.csr_array(self.weights)
        each = (rows[[k]] for k in range(len(self.factors)))
        matrices = (sparse.csr_array((row.data, tuple(places[row.indices].T)), shape=shape) for row in each)
        return tuple(zip(self.factors, matrices))


@lru_cache(maxsize=256)
def terms(entries: Entries) -> Terms:
    places: dict[sympy.Expr, int] = {}
    exact, which, where = [], [], []
    for e, entry in enumerate(entries):
        for term in sympy.Add.make_args(entry):
            numbers, rest = sympy.sift(sympy.Mul.make_args(term), _is_number, binary=True)
            exact.append(sympy.Mul(*numbers))
            which.append(places.setdefault(sympy.Mul(*rest), len(places)))
            where.append(e)
    return Terms(tuple(places), exact, which, where, len(entries))


@lru_cache(maxsize=256)
def separated(factors: Entries, names: frozenset[str]) -> tuple[Entries, Entries]:
    """Write each factor as a product of two, of which the first holds only the parameters with these `names`."""

    def is_steady(part: sympy.Expr) -> bool:
        return bool(part.free_symbols) and all(s != t and s.name in names for s in part.free_symbols)

    pairs = [sympy.sift(sympy.Mul.make_args(factor), is_steady, binary=True) for factor in factors]
    return tuple(sympy.Mul(*steady) for steady, _ in pairs), tuple(sympy.Mul(*rest) for _, rest in pairs)


def _is_number(factor: sympy.Expr) -> bool:
    """Return whether it is a real or complex literal. Other constants, such as erf(1), are evaluated as formulas."""
    return all(
        part.is_Number or part is sympy.I or part.is_Add or part.is_Mul for part in sympy.preorder_traversal(factor)
    )
