"""SampleMoments of the entries of X₁ for the constant problem."""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations

import numpy as np
from scipy.linalg import expm

import magnusgen as mg

from . import published
from .errors import MESH, ORDERS
from .problems import CONSTANT, A, B
from .tables import Table, standard_error


def exact(k: int) -> np.ndarray:
    """The mean of each entry to the power k.

    By Itô's formula, X ⊗ … ⊗ X has the drift Σ B_i + Σ_{i<j} A_i A_j, where a subscript picks the factor acted on.
    """

    def on(matrix: np.ndarray, *places: int) -> np.ndarray:
        return reduce(np.kron, [matrix if i in places else np.eye(2) for i in range(k)])

    drift = sum(on(B, i) for i in range(k)) + sum(on(A, i, j) for i, j in combinations(range(k), 2))
    return expm(drift)[np.ix_([0, -1], [0, -1])].ravel()


def sample(n_paths: int, orders: Sequence[int] = ORDERS, seed: int = 0) -> dict[int, np.ndarray]:
    """X₁ by each order, on the same paths, with shape (n_paths, 4)."""
    brownian = mg.Brownian(np.linspace(0, 1, round(1 / MESH) + 1), n_paths=n_paths, rng=seed)
    runs = {n: mg.expand(CONSTANT.sde, [0, 1], order=n, brownian=brownian, progress=False) for n in orders}
    return {n: run.xs[:, -1].reshape(-1, 4) for n, run in runs.items()}


def table(samples: dict[int, np.ndarray], k: int) -> Table:
    figures, highest = published.MOMENTS[k], max(samples)
    rows = [["exact", *exact(k)]]
    for n, xs in samples.items():
        rows.append([f"order {n}", *(xs**k).mean(axis=0)])
        if n in figures:
            rows.append([f"order {n}, published", *figures[n]])
    rows.append(["Euler, published", *figures["Euler"]])
    rows.append([f"s.e. of order {highest}", *(f"{error:.2g}" for error in standard_error(samples[highest] ** k))])
    title = f"Constant: moment {k} of the entries at t = 1, mesh {MESH:g}, {len(samples[highest]):,} paths"
    return Table(title, ["", "X11", "X12", "X21", "X22"], rows, digits=4)
