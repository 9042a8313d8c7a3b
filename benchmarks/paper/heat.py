"""The stochastic heat equation du = (a/2) u_xx dt + σ u_x dW on [−2, 2], against its fundamental solution."""

import warnings

import numpy as np
import sympy
from scipy.special import ndtr

import magnusgen as mg

from . import published
from .tables import Table, mean_row

DIFFUSIVITY, SIGMA = 0.2, 0.15
TIMES = (0.1, 0.2, 0.3, 0.4, 0.5)
MESH = 1e-4
ORDERS = (1, 3)
BLOWN_UP = 100  # an error in % that the answer 0 would beat


def equation(d: int, first_derivative: str = "central") -> mg.LinearSDE:
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    drift, diffusion = DIFFUSIVITY / 2 * u.diff(x, 2), SIGMA * u.diff(x)
    return mg.discretize(u, drift=drift, diffusion=diffusion, grid={x: (-2, 2, d)}, first_derivative=first_derivative)


def fundamental(x: np.ndarray, t: float, w: np.ndarray) -> np.ndarray:
    """For each value of W_t, the mass in cell j of a Gaussian with mean x_i + σW_t and variance (a − σ²)t."""
    h = x[1] - x[0]
    edges, means = np.append(x - h / 2, x[-1] + h / 2), x[:, None] + SIGMA * w[:, None, None]
    return np.diff(ndtr((edges - means) / np.sqrt((DIFFUSIVITY - SIGMA**2) * t)))


def measure(d: int, first_derivative: str, order: int, n_paths: int, seed: int = 0) -> np.ndarray:
    """The relative error in % on the central d/2 rows, with shape (n_paths, len(TIMES))."""
    brownian = mg.Brownian(np.linspace(0, TIMES[-1], round(TIMES[-1] / MESH) + 1), n_paths=n_paths, rng=seed)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*blow up", RuntimeWarning)  # the table counts those paths
        run = mg.expand(equation(d, first_derivative), [0, *TIMES], order=order, brownian=brownian, progress=False)
    w, rows, errors = brownian.values()[..., 0], slice(d // 4, d // 4 + d // 2), []
    assert run.points is not None
    for k, t in enumerate(TIMES, 1):
        exact = fundamental(run.points[0], t, w[:, round(t / MESH)])[:, rows]
        errors.append(np.linalg.norm(run.xs[:, k, rows] - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2)))
    return 100 * np.transpose(errors)


def table(d: int, n_paths: int) -> Table:
    figures, rows = published.HEAT[d], []
    for n in ORDERS:
        rows.append(_row(f"order {n}, backward", measure(d, "backward", n, n_paths)))
        rows.append([f"order {n}, published", *figures[n], "", ""])
        rows.append(_row(f"order {n}, central", measure(d, "central", n, n_paths)))
    rows.append(["Euler, published", *figures["Euler"], "", ""])
    title = f"Heat equation on {d} points: mean error in %, {n_paths} paths"
    return Table(title, ["", *(f"t = {t:g}" for t in TIMES), "s.e.", "blown up"], rows)


def _row(label: str, errors: np.ndarray) -> list[str | float]:
    """One path that blows up would be the whole mean, so such paths are counted apart."""
    kept = (errors < BLOWN_UP).all(axis=1)
    return [*mean_row(label, errors[kept]), (~kept).sum()]
