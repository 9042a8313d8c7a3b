"""Paths with their own values, each as a plain equation.

Only the series can give each path its own matrices. A stiff or a large equation gains more from the other schemes, and
from the engines for shared matrices, than it loses by setting one up for each path.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..accuracy.options import StepOptions
from ..equations.model import Model
from ..equations.samples import representatives
from ..noise.noise import Noise
from ..schemes.catalogue import GENERAL_SCHEME
from ..schemes.scheme import Method, Problem
from ..schemes.stiffness import Stiffness
from ..stepping.linear import linear_runner
from ..stepping.loop import Runner
from ..stepping.per_path_runs import PerPathRuns
from ..stepping.request import LinearMember, Request

LARGEST_TOGETHER = 64  # rows, past which forming a path's commutators on every step costs more than that
SERIES_SPAN = 3e4  # rate × span, at which the steps of the series do
SPARSE_SERIES_SPAN = 1e2  # the same where each step lays out each path's sparse matrices
SERIES_STEP = 2.0  # rate × step, past which the series is wrong on steps that the user has set
PROBES = 6  # paths that the steps are chosen for, beside those with the extreme values


def runner(method: Method, member: LinearMember, noise: Noise, saves: np.ndarray) -> Runner:
    if runs_apart(method.scheme, member.model):
        return PerPathRuns(member, lambda own: linear_runner(method, own, noise, saves), method.backend == "cpu")
    return linear_runner(method, member, noise, saves)


def runs_apart(scheme: str, model: Model) -> bool:
    """Return whether each path is set up as a plain equation of its own."""
    return model.is_separable and (scheme != GENERAL_SCHEME or _is_large(model))


def probes(requests: Sequence[Request], options: StepOptions) -> list[Request]:
    """Return the plain equations of a few paths, if each path is to be run by itself. `tol` is met on each of them."""
    first = requests[0]
    if not first.model.is_separable or not any(_needs_plain_equations(r, options) for r in requests):
        return []
    own = first.model.sde.per_path_values
    rows = np.unique(representatives(own, first.n_paths)[: 2 * len(own) + PROBES])
    found = [r.for_equation(r.model.sde.on_path(row)).for_pilots() for r in requests for row in rows]
    return [replace(probe, model=replace(probe.model, all_jumps=first.model.jumps)) for probe in found]


def _is_large(model: Model) -> bool:
    """Samples for each path would need a large equation set up anew at each of their times."""
    has_samples = any(value.n_paths for value in model.sampled)
    return (model.rows > LARGEST_TOGETHER and not has_samples) or bool(model.sde.field_noise or model.sde.mass)


def _needs_plain_equations(request: Request, options: StepOptions) -> bool:
    given = request.brownian.noise if request.brownian else None
    scheme = options.scheme or (
        given.laid_for[0] if given and given.laid_for and options.dt is None else GENERAL_SCHEME
    )
    if scheme != GENERAL_SCHEME or _is_large(request.model):
        return True
    if options.order or options.scheme or request.model.rows > LARGEST_TOGETHER:
        return False
    problem = Problem(request.for_pilots().model, request.start, request.ts)
    rate = Stiffness(problem).norm
    if options.tol is not None:
        most = SPARSE_SERIES_SPAN if request.model.algebra.has_dear_steps else SERIES_SPAN
        return rate * problem.span > most * (1 + len(request.model.jumps))
    step = options.dt or (given.grid.spacings.max() if given else math.inf)
    return rate * min(step, np.diff(request.ts).max()) > SERIES_STEP
