"""Choosing the method and laying the steps. Of a scheme this knows only its cost and its error."""

import hashlib
import math
import weakref
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..equations.model import Model
from ..noise.noise import Noise
from ..schemes.catalogue import schemes_for
from ..schemes.scheme import Goal, Method, Problem, Proposal, Scheme
from ..schemes.step import Step
from ..stepping.batches import Task
from ..stepping.march import March
from ..stepping.plan import Plan
from ..stepping.request import Request
from ..stepping.timeline import Timeline, coarsest, lay_steps, timeline
from .measures import Measure, PathError
from .pilot import Pilot
from .search import Hints, find_step
from .wishes import Wishes

MOST_REMEMBERED = 256  # choices, so that a repeated problem needs no pilot
FEWEST_VARYING_STEPS = 8  # so that a pilot looks at a function about a hundred times
BIAS_MARGIN = 1.5  # a bias is measured far less surely than an error

remembered: dict[Hashable, tuple[Method, float]] = {}


class Steps(NamedTuple):
    """A method, the noise with one interval for each step, and the grid indices of the saved times."""

    method: Method
    noise: Noise
    saves: np.ndarray

    def task(self, request: Request) -> Task:
        return Task.of(request, self.noise, self.saves, partial(March.of, self.method))

    @property
    def stats(self) -> dict[str, int | str]:
        method, n_steps = self.method, int(self.saves[-1] - self.saves[0])
        return {"scheme": method.scheme, "order": method.order, "n_steps": n_steps, "backend": method.backend}


def choose(
    requests: Sequence[Request], wishes: Wishes, measure: Measure | None = None, emitted: Step | None = None
) -> Steps:
    """Steps that serve all `requests`, which differ only in their equations and starts.

    `tol` bounds `measure`, which by default is each path's error.
    """
    first = requests[0]
    line, dt = timeline(first, seeks_jumps=wishes.tol is not None), wishes.dt
    if wishes.tol is None:
        scheme = schemes_for(Problem(first.model, first.start, line.knots))["series"]
        method = scheme.for_step(wishes.order, measure is not None and measure.is_mean)
    else:
        choices = [_recalled(request, line, wishes, measure) for request in requests]
        method, dt = min(choices, key=lambda choice: choice[1])
    noise, saves = lay_steps(first, line, dt, "dt" if wishes.tol is None else "tol", method.modes)
    method = method._replace(modes=noise.modes, backend=first.backend, emitted=emitted)
    return Steps(method, replace(noise, laid_for=(method.scheme, method.order)), saves)


def _recalled(request: Request, line: Timeline, wishes: Wishes, measure: Measure | None) -> tuple[Method, float]:
    model = request.model
    if measure is not None or request.brownian is not None or model.n_functions:  # a function may have changed
        return _for_tol(request, line, wishes, measure or PathError(model.has_offsets))
    key = (_identity(model), _digest(request.ts, request.x0), wishes)
    if (choice := remembered.get(key)) is None:
        if len(remembered) >= MOST_REMEMBERED:
            remembered.clear()
        choice = remembered[key] = _for_tol(request, line, wishes, PathError(model.has_offsets))
    return choice


def _identity(model: Model) -> Hashable:
    """Equal for equal dense, constant equations. Any other is known only as the same object."""
    if model.is_constant and not model.has_sparse:
        return _digest(*map(model.algebra.dense, model.constant.letters)), model.has_offsets
    return weakref.ref(model.sde)


def _digest(*arrays: np.ndarray) -> Hashable:
    return tuple((a.shape, a.dtype, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)


def _for_tol(request: Request, line: Timeline, wishes: Wishes, measure: Measure) -> tuple[Method, float]:
    assert wishes.tol is not None
    model, problem = request.model, Problem(request.model, request.start, line.knots)
    if (
        model.is_constant
        and not model.has_sparse
        and not np.isfinite(model.algebra.dense(model.constant.correction)).all()
    ):
        raise ValueError("diffusion is too large: its square overflows; rescale time or the state")
    goal, scheme = Goal(wishes.tol, measure.is_mean, wishes.order), schemes_for(problem)["series"]
    if given := request.brownian:
        goal = goal._replace(most_modes=given.noise.modes, most_steps=problem.span / coarsest(given.noise, line))
    proposal = scheme.propose(goal)
    if proposal.step == math.inf:
        return proposal.method, math.inf
    step = _measured(problem, line, scheme, goal, proposal, measure)
    if other := scheme.reconsider(goal, proposal, step):
        return other.method, _measured(problem, line, scheme, goal, other, measure)
    return proposal.method, step


def _measured(
    problem: Problem, line: Timeline, scheme: Scheme, goal: Goal, proposal: Proposal, measure: Measure
) -> float:
    """The step at which pilots show the proposed method to meet the goal. They run on the CPU for every back end."""
    model, x0 = problem.model, problem.x0
    if not goal.is_mean and not model.has_offsets and x0.any():  # a relative error does not depend on the scale
        x0 = x0 / abs(x0).max()
    plan = Plan(model, x0, proposal.method)
    outlook = scheme.outlook(goal, proposal, plan.recipe)
    longest = min(outlook.longest, problem.span / (FEWEST_VARYING_STEPS if any(model.varies) else 1))
    # The noise in a pilot of the bias falls more slowly than the bias, so that is measured on long steps alone.
    remeasure = not proposal.method.weak and not plan.engine.traits.is_iterative
    hints = Hints(proposal.step, longest, outlook.blind, outlook.steepest, remeasure)
    return find_step(Pilot(plan, line, outlook, measure), goal.tol / (BIAS_MARGIN if goal.is_mean else 1), hints)
