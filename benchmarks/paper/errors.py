"""Err_t, the relative error averaged over [0, t], of each order on each path."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

import magnusgen as mg

from . import published, reference
from .problems import Problem
from .tables import Table, mean_row

ORDERS = (1, 2, 3, 4, 5, 6)
MESH = 0.01  # the paper's, for the integrals and for the average over time
FINE_MESH = 2.5e-4
CHUNK = 10**7  # Brownian values held at once


@dataclass(frozen=True)
class Errors:
    """Each array holds Err_t in %, with shape (n_paths, len(problem.times))."""

    problem: Problem
    fine_mesh: float
    coarse: dict[int, np.ndarray]  # by order, with integrals on the paper's mesh
    fine: dict[int, np.ndarray]  # by order, with integrals on the reference's mesh
    reference: np.ndarray  # the reference against itself on every other point

    def at(self, t: float, errors: np.ndarray) -> np.ndarray:
        return errors[:, self.problem.times.index(t)]


def measure(
    problem: Problem, n_paths: int, fine_mesh: float = FINE_MESH, orders: Sequence[int] = ORDERS, seed: int = 0
) -> Errors:
    every, n_steps = round(MESH / fine_mesh), round(problem.times[-1] / fine_mesh)
    t, rng, size = np.arange(n_steps + 1) * fine_mesh, np.random.default_rng(seed), CHUNK // n_steps
    parts = defaultdict(list)
    for first in range(0, n_paths, size):
        w = reference.motions(rng, min(size, n_paths - first), n_steps, fine_mesh)
        exact = reference.solution(problem, t, w, every)
        for key, xs in _approximations(problem, t, w, every, orders):
            parts[key].append(_time_averages(xs, exact, problem.times))
    found = {key: np.concatenate(chunks) for key, chunks in parts.items()}
    coarse, fine = ({n: found[mesh, n] for n in orders} for mesh in ("coarse", "fine"))
    return Errors(problem, fine_mesh, coarse, fine, found["reference", 0])


def _approximations(
    problem: Problem, t: np.ndarray, w: np.ndarray, every: int, orders: Sequence[int]
) -> Iterator[tuple[tuple[str, int], np.ndarray]]:
    yield ("reference", 0), reference.solution(problem, t[::2], w[:, ::2], every // 2)
    for mesh, stride in (("coarse", every), ("fine", 1)):
        brownian = mg.Brownian.from_values(t[::stride], w[:, ::stride, None])
        for n in orders:
            yield (mesh, n), mg.expand(problem.sde, t[::every], order=n, brownian=brownian, progress=False).xs


def _time_averages(xs: np.ndarray, exact: np.ndarray, times: Sequence[float]) -> np.ndarray:
    relative = np.linalg.norm(xs - exact, axis=(2, 3)) / np.linalg.norm(exact, axis=(2, 3))
    counts = np.rint(np.array(times) / MESH).astype(int)
    return 100 * relative.cumsum(axis=1)[:, counts] / counts


def mean_table(errors: Errors) -> Table:
    """The paper's own setting, with its figures."""
    figures, rows = published.ERRORS[errors.problem.name], []
    for n, values in errors.coarse.items():
        rows.append(mean_row(f"order {n}", values))
        if n in figures:
            rows.append([f"order {n}, published", *figures[n], ""])
    return _by_time(errors, f"mean Err_t in %, mesh {MESH:g}", rows)


def fine_table(errors: Errors) -> Table:
    """The error of cutting the series, with that of the integrals out of the way."""
    rows = [mean_row(f"order {n}", values) for n, values in errors.fine.items()]
    rows.append(mean_row("reference, mesh doubled", errors.reference))
    return _by_time(errors, f"mean Err_t in %, mesh {errors.fine_mesh:g}", rows)


def distribution_table(errors: Errors, t: float = 0.75) -> Table:
    levels = (0.1, 0.25, 0.5, 0.75, 0.9, 0.99)
    rows = [[f"order {n}", *np.quantile(errors.at(t, values), levels)] for n, values in errors.coarse.items()]
    title = f"{errors.problem.name.capitalize()}: quantiles of Err_{t:g} in %, mesh {MESH:g}"
    return Table(title, ["", *(f"{level:.0%}" for level in levels)], rows)


def _by_time(errors: Errors, what: str, rows: list[list[str | float]]) -> Table:
    title = f"{errors.problem.name.capitalize()}: {what}, {len(errors.reference):,} paths"
    return Table(title, ["", *(f"t = {t:g}" for t in errors.problem.times), "s.e."], rows)
