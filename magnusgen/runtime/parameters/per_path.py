"""Paths with their own values, each as a plain equation.

Only the series can give each path its own matrices. A stiff or a large equation gains more from the other schemes, and
from the engines for shared matrices, than it loses by setting one up for each path.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..accuracy.options import StepOptions
from ..base import threads
from ..base.grid import rows_of
from ..base.progress import Tick, no_tick
from ..engines.work import Trouble
from ..equations.model import Model
from ..equations.samples import PerPath, Sampled, representatives
from ..noise.noise import Noise
from ..schemes.scheme import Method, Problem
from ..schemes.stiffness import Stiffness
from ..stepping.march import March
from ..stepping.request import Request
from ..stepping.runners import Runner

SET_UP = 1e6  # nanoseconds for the matrices of one path, about
LARGEST_TOGETHER = 64  # rows, past which forming a path's commutators on every step costs more than that
STIFF_SPAN = 3e4  # rate × span, at which the steps of the series do
STIFF_SPARSE_SPAN = 1e2  # the same where each step lays out each path's sparse matrices
STIFF_STEP = 2.0  # rate × step, past which the series is wrong on steps that the user has set
PROBES = 6  # paths that the steps are chosen for, beside those with the extreme values


def runner(method: Method, model: Model, x0: np.ndarray, noise: Noise, saves: np.ndarray) -> Runner:
    is_apart = model.is_separable and (method.scheme != "series" or _is_large(model))
    return (Apart if is_apart else March.of)(method, model, x0, noise, saves)


def probes(requests: Sequence[Request], options: StepOptions) -> list[Request]:
    """The plain equations of a few paths, if paths are to be run apart. `tol` is then met on each of them."""
    if not requests[0].model.is_separable or not any(_needs_plain_equations(r, options) for r in requests):
        return []
    own = _own(requests[0].model)
    rows = np.unique(representatives(own, requests[0].n_paths)[: 2 * len(own) + PROBES])
    found = [r.for_equation(r.model.sde.on_path(row)).for_pilots() for r in requests for row in rows]
    for probe in found:
        probe.model.jumps = requests[0].model.jumps
    return found


def _own(model: Model) -> list[PerPath | Sampled]:
    return [value for value in model.data if value.n_paths]


def _is_large(model: Model) -> bool:
    """Samples for each path would need a large equation set up anew at each of their times."""
    has_samples = any(value.n_paths for value in model.sampled)
    return (model.rows > LARGEST_TOGETHER and not has_samples) or model.sde.field_noise is not None


def _needs_plain_equations(request: Request, options: StepOptions) -> bool:
    given = request.brownian.noise if request.brownian else None
    scheme = options.scheme or (given.laid_for[0] if given and given.laid_for and options.dt is None else "series")
    if scheme != "series" or _is_large(request.model):
        return True
    if options.order or options.scheme or request.model.rows > LARGEST_TOGETHER:
        return False
    problem = Problem(request.for_pilots().model, request.start, request.ts)
    rate = Stiffness(problem).norm
    if options.tol is not None:
        most = STIFF_SPARSE_SPAN if request.model.algebra.fills_in else STIFF_SPAN
        return rate * problem.span > most * (1 + len(request.model.jumps))
    step = options.dt or (given.grid.spacings.max() if given else math.inf)
    return rate * min(step, np.diff(request.ts).max()) > STIFF_STEP


class Apart:
    """A `Runner`. Neighbouring paths that have the same values share their equation."""

    def __init__(self, method: Method, model: Model, x0: np.ndarray, noise: Noise, saves: np.ndarray) -> None:
        self.method, self.model, self.x0, self.noise, self.saves = method, model, x0, noise, saves
        first = self._march(model.evaluator.first_path)
        self.cost, self.modes = first.cost + SET_UP, noise.modes

    def __len__(self) -> int:
        return int(self.saves[-1] - self.saves[0])

    def run(self, paths: range, out: np.ndarray, tick: Tick = no_tick) -> Trouble:
        model, troubles = self.model, {Trouble.NONE}
        values = np.hstack([model.evaluator.own(own, paths).reshape(len(paths), -1) for own in _own(model)])
        edges = [0, *(np.flatnonzero(np.diff(values, axis=0).any(axis=1)) + 1), len(paths)]
        groups = [paths[start:stop] for start, stop in pairwise(edges)]

        def run_alike(some: range) -> None:
            troubles.add(self._march(some.start).run(some, out[rows_of(some, paths)], tick))

        for some in [groups] if self.method.backend == "cpu" else ([group] for group in groups):
            threads.each(run_alike, some)
        return Trouble(int(np.bitwise_or.reduce(list(troubles))))

    def _march(self, path: int) -> March:
        model = self.model
        assert model.n_paths is not None
        sde = model.sde.on_path((path - model.evaluator.first_path) % model.n_paths)
        return March.of(self.method, model.for_equation(sde, model.starts), self.x0, self.noise, self.saves)
