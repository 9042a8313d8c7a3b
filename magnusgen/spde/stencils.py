"""Finite-difference matrices on one evenly spaced axis."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import sympy
from numpy.polynomial import Legendre
from scipy import linalg, sparse

# The narrowest corner for which the inner product of `_corner` is safely positive definite at accuracy 6.
CORNER = 12
REACH = 7  # the most points past an end that a stencil asks for: the eighth derivative at accuracy 6 needs 6
SPONGE = 12  # points before an outflow that absorb what it reflects
# For each accuracy: the degree of the polynomial that continues u past a Neumann wall, and the points it is fitted to.
# At accuracy 6 an exact fit gives ∂ₓ real eigenvalues or ∂ₓ² complex ones, and one point more cures both.
NEUMANN_FITS = {2: (1, 1), 4: (5, 5), 6: (6, 7)}


class Difference(NamedTuple):
    """A derivative is `inner @ u + walls @ (the value given at the low end, that at the high end)`."""

    inner: sparse.csr_array
    walls: np.ndarray


@dataclass(frozen=True)
class GridLine:
    """One axis of a grid, with n points at a distance h, and the finite differences along it.

    A Dirichlet wall lies h past the last point, and any other h/2 past it. Those others are all closed as Neumann
    walls, by the slope at the wall.
    """

    n: int
    h: float
    ends: tuple[str, str]
    accuracy: int
    is_damped: bool = True  # whether the equation diffuses along it
    is_even: bool = False  # whether solutions are even about a Neumann wall, so that a mirror is exact

    def difference(self, order: int, side: str = "central") -> Difference:
        """Return the derivative of this order. A central stencil has error O(h^accuracy).

        The "backward" or "forward" one, for first derivatives, lacks its last or first point and has error
        O(h^(accuracy − 1)). At accuracy 2 that is the two-point difference.
        """
        if order == 0:
            return Difference(sparse.eye_array(self.n, format="csr"), np.zeros((self.n, 2)))
        reach = (order + self.accuracy - 1) // 2
        inner = range(-reach + (side == "forward"), reach + 1 - (side == "backward"))
        may_grow = self.accuracy == 6 or (self.accuracy == 4 and "outflow" in self.ends)
        by_parts = may_grow and side == "central" and not self.is_damped and self.n >= CORNER
        stencils = [inner] * self.n if by_parts else self._stencils(order, inner, side)
        if order == 1 and "outflow" in self.ends:
            stencils = list(map(self._narrowed, stencils, range(self.n)))
        matrix = _assemble(order, stencils) @ self._continued()
        if by_parts and "dirichlet" in self.ends:
            matrix = _closed_by_parts(matrix, order, inner, self.ends)
        return _parted(matrix / self.h**order)

    def fluxes(self, order: int, side: str = "central") -> dict[float, Difference]:
        """Return the derivative of c u (order 1) or of c u′ (order 2) as a sum of differences of fluxes.

        Each difference is to be multiplied by c at its key, which is a distance in spacings. What leaves one point
        enters another, so the sum of u changes only at walls. Past accuracy 2 this needs a periodic axis.
        """
        continued, reach = self._continued(), self.accuracy // 2

        def near(k: int) -> sparse.csr_array:
            return continued[REACH + k : REACH + k + self.n]

        if side != "central" and self.accuracy > 2:
            offsets = range(-reach + (side == "forward"), reach + 1 - (side == "backward"))
            return {k: _parted(weight / self.h * near(k)) for k, weight in zip(offsets, _weights(1, offsets))}
        if side != "central":
            upwind = {sign: near((sign + (1 if side == "forward" else -1)) // 2) for sign in (-1, 1)}
            return {sign / 2: _parted(sign * values / self.h) for sign, values in upwind.items()}
        offsets, own = range(-reach, reach + 1), near(0) * (1 if order == 1 else -1)
        weights = zip(offsets, _weights(order, offsets) / self.h**order)
        return {k / 2: _parted(weight * (near(k) + own)) for k, weight in weights if k}

    def on_wall(self, end: int) -> tuple[sparse.csr_array, float]:
        """Return the row r and the number s for which u = r @ u + s u′ at a wall that lies h/2 past the last point."""
        degree, count = NEUMANN_FITS[self.accuracy]
        *weights, slope = _on_neumann(degree, count)
        row = sparse.csr_array([weights]) @ sparse.eye_array(self.n, format="csr")[self._nearest(end, count)]
        return row, slope * (self.h if end else -self.h)

    def upwinding(self) -> sparse.csr_array:
        """Return the matrix U for which c u′ + |c| U u is an upwind difference at the last point before an outflow.

        Where the flow enters there instead, that point keeps its value. On the last few points U also damps third
        differences, which absorbs the shortest wave, the only one that can run back against the flow.
        """
        matrix = sparse.lil_array((self.n, self.n))
        for end in (end for end, kind in enumerate(self.ends) if kind == "outflow" and self.n > 1):
            last, before = self._nearest(end, 2)
            matrix[last, [last, before]] = np.array([-0.5, 0.5]) / self.h
            if self.n >= 2 * len(near := self._nearest(end, SPONGE)):
                bends = np.diff(np.eye(SPONGE), 3, axis=0)
                matrix[np.ix_(near, near)] -= bends.T @ bends / (32 * self.h)
        return sparse.csr_array(matrix)

    def _nearest(self, end: int, count: int) -> np.ndarray:
        return self.n - 1 - np.arange(count) if end else np.arange(count)

    def _stencils(self, order: int, inner: range, side: str) -> list[range]:
        """Return the offsets of each row's stencil. Near a Dirichlet wall they are shifted so as to end at it.

        A one-sided difference never looks at its downwind wall, where the flow leaves and the value is not felt.
        """
        first = -1 + (side == "forward") if self.ends[0] == "dirichlet" else -REACH
        last = self.n - (side == "backward") if self.ends[1] == "dirichlet" else self.n + REACH
        width = order + self.accuracy - (side != "central")
        return [_shifted(inner, width, first - row, last - row) for row in range(self.n)]

    def _narrowed(self, offsets: range, row: int) -> range:
        """Return the offsets of a first derivative, with the accuracy lowered step by step toward an outflow."""
        gap = min(gap for gap, kind in zip((row, self.n - 1 - row), self.ends) if kind == "outflow")
        cut = max(self.accuracy // 2 - max(gap, 1), 0)
        return offsets[cut : len(offsets) - cut]

    def _continued(self) -> sparse.csr_array:
        """Return the matrix that extends u by REACH ghost points on each side, from u and the two walls' values."""
        n = self.n
        points = sparse.eye_array(n, n + 2, format="csr")
        if self.ends[0] == "periodic":
            return points[np.arange(-REACH, n + REACH) % n]
        return sparse.vstack([self._ghosts(0)[::-1], points, self._ghosts(1)], format="csr")

    def _ghosts(self, end: int) -> sparse.csr_array:
        """Return the rows that give the ghost points past one end, the nearest first."""
        n, identity = self.n, sparse.eye_array(self.n + 2, format="csr")
        if self.ends[end] == "dirichlet":
            return identity[[n + end] * REACH]
        degree, count = NEUMANN_FITS[self.accuracy]
        known = sparse.vstack([identity[self._nearest(end, count)], identity[[n + end]] * (self.h if end else -self.h)])
        return sparse.csr_array(_past_neumann(degree, count, self.is_even or self.ends[end] == "outflow")) @ known


def _parted(matrix: sparse.csr_array) -> Difference:
    """Return a matrix whose last two columns belong to the walls as a `Difference`."""
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    square = matrix[:, :-2]  # narrow indices carry over to the whole grid, and save a quarter of its memory
    narrow = (square.data, square.indices.astype(np.int32), square.indptr.astype(np.int32))
    return Difference(sparse.csr_array(narrow, shape=square.shape), matrix[:, -2:].toarray())


@cache
def _past_neumann(degree: int, count: int, is_even: bool) -> np.ndarray:
    """Row k gives u at k + ½ past the wall, from the nearest `count` points and the outward derivative, for h = 1.

    That is a mirror, which conserves the plain sum of u, with the least change that makes it exact for polynomials.
    """
    mirror = sympy.eye(REACH, count).row_join(sympy.Matrix(range(1, 2 * REACH, 2)))
    return np.array(mirror, float) if is_even else _made_exact(mirror, degree, sympy.S.Half)


@cache
def _on_neumann(degree: int, count: int) -> np.ndarray:
    """Return the like of a row of `_past_neumann` for u on the wall itself."""
    return _made_exact(sympy.eye(1, count).row_join(sympy.Matrix([sympy.S.Half])), degree, sympy.S.Zero)[0]


def _made_exact(rows: sympy.Matrix, degree: int, first: sympy.Rational) -> np.ndarray:
    """Change the rows as little as will make them give polynomials exactly at `first`, `first` + 1, … past the wall."""
    past = sympy.Matrix(rows.rows, degree + 1, lambda k, power: (k + first) ** power)
    inside = sympy.Matrix(rows.cols - 1, degree + 1, lambda k, power: (-k - sympy.S.Half) ** power)
    known = inside.col_join(sympy.eye(degree + 1)[1, :])
    return np.array(rows + (past - rows * known) * (known.T * known).inv() * known.T, float)


def _shifted(inner: range, width: int, left: int, right: int) -> range:
    """Return the offsets `inner`, or if they pass `left` or `right`, the `width` offsets that end at that limit."""
    if inner[0] < left:
        return range(left, left + width)
    if inner[-1] > right:
        return range(right + 1 - width, right + 1)
    return inner


def _assemble(order: int, stencils: list[range]) -> sparse.csr_array:
    """Return the matrix for h = 1 whose row i uses the points i + stencils[i]. Its columns start at point −REACH."""
    n = len(stencils)
    rows = np.repeat(np.arange(n), [len(offsets) for offsets in stencils])
    values = np.concatenate([_weights(order, offsets) for offsets in stencils])
    return sparse.csr_array((values, (rows, rows + REACH + np.concatenate(stencils))), shape=(n, n + 2 * REACH))


@cache
def _weights(order: int, offsets: range) -> np.ndarray:
    return np.array(sympy.finite_diff_weights(order, list(offsets), 0)[order][-1], dtype=float)


def _closed_by_parts(central: sparse.csr_array, order: int, inner: range, ends: tuple[str, str]) -> sparse.csr_array:
    """Return the central difference T, closed at Dirichlet walls by summation by parts as (I + G)⁻¹(T + E).

    Shifted stencils of accuracy 6 give ∂ₓ real eigenvalues and ∂ₓ² complex ones, so transport and Schrödinger equations
    would blow up. This form is skew or symmetric in the inner product I + G, as the derivative itself is. It does not
    suit diffusion: the two derivatives have different G, so a ∂ₓ² − (σ ∂ₓ)² can have growing modes.
    """
    n, (g, e) = central.shape[0], _corner(order, inner)
    identity = sparse.eye_array(n + 2, format="csr")
    weight, form = identity[:n, :n], central
    for end in (end for end, kind in enumerate(ends) if kind == "dirichlet"):
        near = n - 1 - np.arange(CORNER) if end else np.arange(CORNER)
        pick = identity[near][:, :n]
        above_wall = identity[near] - identity[[n + end] * CORNER]
        weight = weight + pick.T @ sparse.csr_array(g) @ pick
        form = form + pick.T @ sparse.csr_array(e * (-1) ** (order * end)) @ above_wall
    pick = identity[np.union1d(np.arange(CORNER), np.arange(n - CORNER, n))][:, :n]
    change = linalg.inv((pick @ weight @ pick.T).toarray()) - np.eye(pick.shape[0])
    return sparse.csr_array(form + pick.T @ sparse.csr_array(change) @ pick @ form)


@cache
def _corner(order: int, inner: range) -> tuple[np.ndarray, np.ndarray]:
    """Return the least G = Gᵀ and E = ±Eᵀ with (T + E) p = (I + G) p⁽ᵒʳᵈᵉʳ⁾ for polynomials p with p(0) = 0."""
    x = np.arange(1, CORNER + inner[-1] + 1)
    legendre = [Legendre.basis(degree, [0, CORNER]) for degree in range(1, order + 2 * inner[-1])]
    values = np.column_stack([p(x) - p(0) for p in legendre])
    derivatives = np.column_stack([p.deriv(order)(x) for p in legendre])
    defect = derivatives - _assemble(order, [inner] * len(x))[:, REACH:-REACH] @ values
    units = np.eye(CORNER**2).reshape(-1, CORNER, CORNER)
    gs, es = units + units.mT, units + (-1) ** order * units.mT
    system = np.concatenate([-gs @ derivatives[:CORNER], es @ values[:CORNER]]).reshape(2 * len(units), -1)
    g, e = np.split(linalg.lstsq(system.T, defect[:CORNER].ravel(), cond=1e-12)[0], 2)
    return np.tensordot(g, gs, 1), np.tensordot(e, es, 1)
