"""SPDEs on [−4, 4]², their exact solutions, and the peer: Milstein's method as the Numba stencil that an expert writes.

du = (−speed v u_x + (across/2) u_xx + (A/2) c u_vv) dt + SIGMA √c u_v dW, from u = exp(−(x² + v²)/2) until T = 1.
c is 1, or 1 + 1/(1 + x²) for the equation "variable", which has no closed form.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

A, SIGMA = 1.1, 10**-0.5
EQUATIONS = {"kinetic": (1.0, 0.0), "heat": (0.0, 1.1), "variable": (1.0, 0.0)}  # speed, across


def axis(n: int) -> np.ndarray:
    return np.linspace(-4, 4, n + 2)[1:-1]


def start(n: int) -> np.ndarray:
    return np.exp(-np.add.outer(axis(n) ** 2, axis(n) ** 2) / 2)


def middle(u: np.ndarray) -> np.ndarray:
    """Of fields (n_paths, n, n), the points with |x|, |v| ≤ 0.5."""
    near = abs(axis(u.shape[1])) <= 0.5
    return u[:, near][:, :, near].reshape(len(u), -1)


def exact(name: str, n: int, t: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The middle of the solution on the whole plane, for values of W (n_paths, times) at the times t."""
    (speed, across), nu = EQUATIONS[name], A - SIGMA**2
    x, v = (middle(points[None]) for points in np.meshgrid(axis(n), axis(n), indexing="ij"))
    link, area = speed * (1 + nu / 2), np.trapezoid(w, t)
    c = np.array([[1 + across + speed**2 * (1 + nu / 3), link], [link, 1 + nu]])
    z = np.array([x + speed * SIGMA * area[:, None], v + SIGMA * w[:, -1:]])
    return np.exp(-np.einsum("ipk,ij,jpk->pk", z, np.linalg.inv(c), z) / 2) / np.sqrt(np.linalg.det(c))


def error(u: np.ndarray, reference: np.ndarray) -> float:
    return float(np.mean(np.linalg.norm(middle(u) - reference, axis=1) / np.linalg.norm(reference, axis=1)))


@numba.njit(nogil=True, fastmath=True)
def _milstein(u0: np.ndarray, speeds: np.ndarray, across: float, c: np.ndarray, dws: np.ndarray) -> np.ndarray:
    n, dt = len(u0), 1 / dws.shape[1]
    h, out, roots = 8 / (n + 1), np.empty((len(dws), n, n)), np.sqrt(c)
    u, nxt = np.zeros((n + 2, n + 2)), np.zeros((n + 2, n + 2))
    side, carry = across * dt / (2 * h * h), speeds * (dt / (2 * h))
    for p in range(len(dws)):
        u[1:-1, 1:-1] = u0
        for dw in dws[p]:
            push, spread = SIGMA * dw / (2 * h), (A * dt + SIGMA**2 * (dw * dw - dt)) / (2 * h * h)
            for i in range(1, n + 1):
                first, second = push * roots[i - 1], spread * c[i - 1]
                up, down, centre = second + first, second - first, 1 - 2 * second - 2 * side
                left, row, right, new = u[i - 1, 1:], u[i], u[i + 1, 1:], nxt[i, 1:]
                for j in range(n):
                    along = centre * row[j + 1] + up * row[j + 2] + down * row[j]
                    new[j] = along + (side - carry[j]) * right[j] + (side + carry[j]) * left[j]
            u, nxt = nxt, u
        out[p] = u[1:-1, 1:-1]
    return out


def milstein(name: str, n: int, dws: np.ndarray) -> np.ndarray:
    """On every core."""
    (speed, across), cores = EQUATIONS[name], numba.get_num_threads()
    fixed = start(n), speed * axis(n), across, 1 + (name == "variable") / (1 + axis(n) ** 2)
    with ThreadPoolExecutor(cores) as pool:
        return np.concatenate(list(pool.map(lambda part: _milstein(*fixed, part), np.array_split(dws, cores))))
