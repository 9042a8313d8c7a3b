"""Finite-difference matrices on one evenly spaced axis."""

from functools import cache

import numpy as np
from numpy.polynomial import Legendre
from scipy import linalg, sparse
from sympy import finite_diff_weights

# The narrowest corner for which the inner product of `_corner` is safely positive definite at accuracy 6.
CORNER = 12


def difference(
    order: int, n: int, h: float, *, accuracy: int, periodic: bool, side: str = "central", damped: bool = True
) -> sparse.csr_array:
    """The n × n matrix of the derivative of this order, with u = 0 one step past each end unless `periodic`.

    A central stencil has error O(h^accuracy). The "backward" or "forward" one, for first derivatives, lacks its last or
    first point and has error O(h^(accuracy − 1)). At accuracy 2 that is the two-point difference. `damped` says that
    the equation diffuses along this axis.
    """
    if order == 0:
        return sparse.eye_array(n, format="csr")
    reach = (order + accuracy - 1) // 2
    inner = range(-reach + (side == "forward"), reach + 1 - (side == "backward"))
    if periodic:
        matrix = _assemble(order, [inner] * n, wrap=True)
    elif accuracy == 6 and side == "central" and not damped and n >= CORNER:
        matrix = _closed_by_parts(order, n, inner)
    else:
        # A one-sided difference never looks at its downwind wall, where the flow leaves and u = 0 is not felt.
        first, last = -1 + (side == "forward"), n - (side == "backward")
        width = order + accuracy - (side != "central")
        matrix = _assemble(order, [_shifted(inner, width, first - row, last - row) for row in range(n)])
    return matrix / h**order


def _shifted(inner: range, width: int, left: int, right: int) -> range:
    """The offsets of `inner` or, if they pass `left` or `right`, the `width` offsets that start there."""
    if inner[0] < left:
        return range(left, left + width)
    if inner[-1] > right:
        return range(right + 1 - width, right + 1)
    return inner


def _assemble(order: int, stencils: list[range], wrap: bool = False) -> sparse.csr_array:
    """The matrix for h = 1 whose row i uses the points i + stencils[i]; those off the grid wrap or count as 0."""
    n = len(stencils)
    rows = np.repeat(np.arange(n), [len(offsets) for offsets in stencils])
    columns = rows + np.concatenate(stencils)
    values = np.concatenate([_weights(order, offsets) for offsets in stencils])
    if wrap:
        columns %= n
    kept = (columns >= 0) & (columns < n) & (values != 0)
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(n, n))


@cache
def _weights(order: int, offsets: range) -> np.ndarray:
    return np.array(finite_diff_weights(order, list(offsets), 0)[order][-1], dtype=float)


def _closed_by_parts(order: int, n: int, inner: range) -> sparse.csr_array:
    """The central difference T, corrected at both walls to (I + G)⁻¹(T + E).

    Shifted stencils of accuracy 6 give ∂ₓ real eigenvalues and ∂ₓ² complex ones, so transport and Schrödinger equations
    would blow up. This form is skew or symmetric in the inner product I + G, as the derivative itself is. It does not
    suit diffusion: the two derivatives have different G, so a ∂ₓ² − (σ ∂ₓ)² can have growing modes.
    """
    g, e = _corner(order, inner)
    weight = sparse.eye_array(n) + _in_corners(g, n, 1)
    form = _assemble(order, [inner] * n) + _in_corners(e, n, (-1) ** order)
    edge = np.union1d(np.arange(CORNER), np.arange(n - CORNER, n))
    pick = sparse.eye_array(n, format="csr")[edge]
    change = linalg.inv((pick @ weight @ pick.T).toarray()) - np.eye(len(edge))
    return sparse.csr_array(form + pick.T @ sparse.csr_array(change) @ pick @ form)


def _in_corners(block: np.ndarray, n: int, sign: int) -> sparse.csr_array:
    """An n × n matrix with `block` at the top left, plus `sign` times its mirror image."""
    rows, columns = np.indices(block.shape).reshape(2, -1)
    left = sparse.csr_array((block.ravel(), (rows, columns)), shape=(n, n))
    return left + sign * left[::-1, ::-1]


@cache
def _corner(order: int, inner: range) -> tuple[np.ndarray, np.ndarray]:
    """The least G = Gᵀ and E = ±Eᵀ with (T + E) p = (I + G) p⁽ᵒʳᵈᵉʳ⁾ for polynomials p that vanish at the wall."""
    x = np.arange(1, CORNER + inner[-1] + 1)
    legendre = [Legendre.basis(degree, [0, CORNER]) for degree in range(1, order + 6)]
    values = np.column_stack([p(x) - p(0) for p in legendre])
    derivatives = np.column_stack([p.deriv(order)(x) for p in legendre])
    defect = derivatives - _assemble(order, [inner] * len(x)) @ values
    units = np.eye(CORNER**2).reshape(-1, CORNER, CORNER)
    gs, es = units + units.mT, units + (-1) ** order * units.mT
    system = np.concatenate([-gs @ derivatives[:CORNER], es @ values[:CORNER]]).reshape(2 * len(units), -1)
    g, e = np.split(linalg.lstsq(system.T, defect[:CORNER].ravel(), cond=1e-12)[0], 2)
    return np.tensordot(g, gs, 1), np.tensordot(e, es, 1)
