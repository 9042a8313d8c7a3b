"""Choosing the method and laying the steps. Of a scheme this knows only its cost and its error."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.alerts import alert
from ..base.grading import Grading
from ..equations.model import digest
from ..noise.noise import DEFAULT_MODES, Noise
from ..schemes.catalogue import schemes_for
from ..schemes.scheme import TRUSTED, Goal, Method, Pace, Problem, Proposal
from ..schemes.step import Step
from ..stepping.batches import Task
from ..stepping.laying import coarsest, lay_steps
from ..stepping.march import March
from ..stepping.request import Request
from ..stepping.timeline import Timeline, timeline
from .contest import Contest, named
from .measures import Measure, path_error
from .rounding import rounding_caveat
from .sweeps import for_all
from .wishes import Wishes

MOST_REMEMBERED = 256  # choices, so that a repeated problem needs no pilot
SLACK_SHARE = 0.02  # of `tol`, that the exponentials of all steps may use up

remembered: dict[Hashable, Proposal] = {}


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
    line = timeline(first, wishes.tol, requests[1:])
    if wishes.tol is None:
        found = _for_step(requests, line, wishes, measure is not None and measure.is_mean)
    else:
        found = _recalled(requests, line, wishes, measure)
    caveats = (rounding_caveat(r.model, r.start, first.ts[-1] - first.ts[0], wishes.tol or TRUSTED) for r in requests)
    if caveat := found.caveat or next(filter(None, caveats), ""):
        alert(caveat)
    step, name = (found.step if wishes.tol or not first.brownian else wishes.dt), "tol" if wishes.tol else "dt"
    # A module with no tails for its areas keeps its own step.
    areas = found.method.areas and not (wishes.tol is None and emitted and emitted.modes <= DEFAULT_MODES)
    noise, saves = lay_steps(first, line, step, name, found.method.modes, areas, found.grading)
    method = found.method._replace(
        modes=noise.modes, areas=areas and noise.has_areas, backend=first.backend, emitted=emitted
    )
    return Steps(method, replace(noise, laid_for=(method.scheme, method.order), ranked=method.ranked), saves)


def _for_step(requests: Sequence[Request], line: Timeline, wishes: Wishes, is_mean: bool) -> Proposal:
    """The method where the user has set the steps. Noise that comes from a solution brings that one's scheme."""
    given = requests[0].brownian.noise if requests[0].brownian else None
    step = min(wishes.dt or (coarsest(given, line) if given else math.inf), np.diff(line.knots).max())
    pace, name = Pace(float(step), is_mean, wishes.order, given.modes if given else None), _fixed_scheme(wishes)
    problems = [Problem(request.model, request.start, line.knots) for request in requests]
    offered = [schemes_for(problem) for problem in problems]
    if given and given.laid_for and given.laid_for[0] != "series" and wishes.dt is None:
        scheme, order = given.laid_for
        if wishes.order in (None, order) and wishes.scheme in (None, scheme) and scheme in offered[0]:
            pace, name = pace._replace(order=order), scheme
    if name is None:
        shared = [name for name in offered[0] if all(name in schemes for schemes in offered)]
        name = next(name for name in shared if any(schemes[name].suits(pace) for schemes in offered))
    chosen = [named(schemes, name, problem) for schemes, problem in zip(offered, problems)]
    found = [scheme.for_step(pace) for scheme in chosen]
    method = max((each.method for each in found), key=lambda method: method.order)
    slack = min(scheme.slack(pace.step) for scheme in chosen)
    method = method._replace(slack=slack, ranked=given is not None and given.ranked)
    grading, caveat = Grading.finest([each.grading for each in found]), max(each.caveat for each in found)
    return Proposal(method, min(each.step for each in found), grading=grading, caveat=caveat)


def _fixed_scheme(wishes: Wishes) -> str | None:
    return wishes.scheme or ("series" if wishes.order else None)


def _recalled(requests: Sequence[Request], line: Timeline, wishes: Wishes, measure: Measure | None) -> Proposal:
    first, model = requests[0], requests[0].model
    if len(requests) > 1 or first.brownian is not None or model.n_functions or not _is_value(measure):
        return _for_tol(requests, line, wishes, measure)  # a function may have changed
    key = (model.identity, digest(first.ts, first.x0), wishes, repr(measure), model.normalises)
    if (choice := remembered.get(key)) is None:
        if len(remembered) >= MOST_REMEMBERED:
            remembered.clear()
        choice = remembered[key] = _for_tol(requests, line, wishes, measure)
    return choice


def _is_value(measure: Measure | None) -> bool:
    """Whether it is all numbers, and so the same whenever it is equal."""
    return measure is None or (isinstance(measure, tuple) and all(isinstance(field, int | float) for field in measure))


def _for_tol(requests: Sequence[Request], line: Timeline, wishes: Wishes, measure: Measure | None) -> Proposal:
    assert wishes.tol is not None
    measure = measure or path_error(requests[0].model)
    goal, contests = Goal(wishes.tol, measure.is_mean, wishes.order), []
    if given := requests[0].brownian:
        span = line.knots[-1] - line.knots[0]
        goal = goal._replace(
            most_modes=given.noise.modes, most_steps=span / coarsest(given.noise, line), areas=given.noise.has_areas
        )
    for request in requests:
        model = request.model
        if model.is_constant and not model.has_sparse and not np.isfinite(np.asarray(model.constant.correction)).all():
            raise ValueError("diffusion is too large: its square overflows; rescale time or the state")
        contests.append(Contest(Problem(model, request.start, line.knots), line, goal, measure))
    name = _fixed_scheme(wishes)
    found = contests[0].winner(name) if len(contests) == 1 else for_all(contests, name)
    longest = min(found.step, np.diff(line.knots).max())
    slack = min(contest.schemes[found.method.scheme].slack(longest) for contest in contests)
    allowed = SLACK_SHARE * goal.tol / contests[0].problem.n_steps(longest, found.grading)
    return found._replace(method=found.method._replace(slack=min(slack, allowed)))
