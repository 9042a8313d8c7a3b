"""Choosing the method and laying the steps. Of a scheme this knows only its cost and its error."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.alerts import alert
from ..base.grading import Grading
from ..equations.model import digest
from ..noise.noise import DEFAULT_MODES, Noise
from ..schemes.catalogue import GENERAL_SCHEME, schemes_for
from ..schemes.scheme import TRUSTED, FixedSteps, Goal, Method, Problem, Proposal
from ..schemes.step import Step
from ..schemes.stiffness import Stiffness
from ..stepping.linear import linear_runner
from ..stepping.request import LinearMember, Request, linear_task
from ..stepping.task import Task
from ..stepping.time_grid import coarsest, lay_steps
from ..stepping.timeline import Timeline, timeline
from . import slow_choices
from .measures import path_error
from .memory import recall
from .options import StepOptions
from .pilot import Biases, Finding, Measure
from .rounding import rounding_warning
from .selection import MethodSelection, named
from .sweeps import for_all

EXPONENTIAL_SHARE = 0.02  # of `tol`, that the exponentials of all steps may use up
BLOCK_RATE = 4  # times the rate of an equation, that its block equation may seem to have with the same eigenvalues


class Discretization(NamedTuple):
    """A method, the noise with one interval for each step, and the grid indices of the saved times."""

    method: Method
    noise: Noise
    saves: np.ndarray
    biases: tuple[Biases, ...] = ()  # for each request

    def task(self, requests: Sequence[Request]) -> Task[LinearMember]:
        return linear_task(requests, self.noise, self.saves, partial(linear_runner, self.method))

    @property
    def stats(self) -> dict[str, int | str]:
        method, n_steps = self.method, int(self.saves[-1] - self.saves[0])
        return {"scheme": method.scheme, "order": method.order, "n_steps": n_steps, "backend": method.backend}


class _Chosen(NamedTuple):
    """The outcome of the search for `tol`, as it is remembered."""

    proposal: Proposal
    findings: list[Finding | None]  # for each request, unless another stood for it
    fingerprint: Hashable  # of the measure


def choose(
    requests: Sequence[Request], options: StepOptions, measure: Measure | None = None, emitted: Step | None = None,
    plain: Sequence[Request] = (),
) -> Discretization:  # fmt: skip
    """Return the method and the steps that serve all `requests`, which differ only in their equations and starts.

    `tol` bounds `measure`, which by default is each path's error. If the requests are the block equations of a
    gradient, `plain` holds those of the call without it, whose method they take on steps that the user has set.
    """
    first = requests[0]
    line = timeline(first, [request.model.evaluator for request in requests], options.tol)
    warnings = (
        rounding_warning(r.model, r.start, first.ts[-1] - first.ts[0], options.tol or TRUSTED) for r in requests
    )
    if warning := next(filter(None, warnings), ""):  # before the search, which rounding can make long
        alert(warning)
    biases: tuple[Biases, ...] = ()
    if options.tol is None:
        for_step = partial(_for_step, line=line, options=options, is_mean=measure is not None and measure.is_mean)
        found = _as_plain(for_step(requests), for_step(plain), requests, plain, line) if plain else for_step(requests)
    else:
        measure = measure or path_error(first.model)
        search, holds = partial(_for_tol, requests, line, options, measure), partial(_holds_for, measure)
        holds = partial(_is_short, holds, first.n_paths) if _fixed_scheme(options) else holds
        found, findings, _ = recall(_key(requests, options, measure), search, holds)
        biases = tuple(finding.biases if finding else () for finding in findings)
    if found.warning:
        alert(found.warning)
    step, name = (found.step if options.tol or not first.brownian else options.dt), "tol" if options.tol else "dt"
    # A module with no tails for its areas keeps its own step.
    areas = found.method.areas and not (options.tol is None and emitted and emitted.modes <= DEFAULT_MODES)
    noise, saves = lay_steps(first, line, step, name, found.method.modes, areas, found.grading)
    is_legacy = first.brownian is not None and first.brownian.noise.is_legacy
    method = found.method._replace(
        modes=noise.modes, areas=areas and noise.has_areas, backend=first.backend, emitted=emitted, is_legacy=is_legacy
    )
    noise = replace(noise, laid_for=(method.scheme, method.order), ranked=method.ranked, is_legacy=is_legacy)
    return Discretization(method, noise, saves, biases)


def _for_step(requests: Sequence[Request], line: Timeline, options: StepOptions, is_mean: bool) -> Proposal:
    """Choose the method for steps that the user has set. Noise that comes from a solution brings its scheme."""
    given = requests[0].brownian.noise if requests[0].brownian else None
    step = min(options.dt or (coarsest(given, line) if given else math.inf), np.diff(line.knots).max())
    fixed, name = (
        FixedSteps(float(step), is_mean, options.order, given.modes if given else None),
        _fixed_scheme(options),
    )
    problems = [Problem(request.model, request.start, line.knots) for request in requests]
    usable = [schemes_for(problem) for problem in problems]
    if given and given.laid_for and given.laid_for[0] != GENERAL_SCHEME and options.dt is None:
        scheme, order = given.laid_for
        if options.order in (None, order) and options.scheme in (None, scheme) and scheme in usable[0]:
            fixed, name = fixed._replace(order=order), scheme
    if name is None:
        shared = [name for name in usable[0] if all(name in schemes for schemes in usable)]
        name = next(name for name in shared if any(schemes[name].suits(fixed) for schemes in usable))
    chosen = [named(schemes, name, problem) for schemes, problem in zip(usable, problems)]
    found = [scheme.for_step(fixed) for scheme in chosen]
    method = max((each.method for each in found), key=lambda method: method.order)
    exponential_tol = min(scheme.exponential_tol(fixed.step) for scheme in chosen)
    method = method._replace(exponential_tol=exponential_tol, ranked=given is not None and given.ranked)
    grading, warning = Grading.finest([each.grading for each in found]), max(each.warning for each in found)
    return Proposal(method, min(each.step for each in found), grading=grading, warning=warning)


def _as_plain(
    own: Proposal, found: Proposal, blocks: Sequence[Request], plain: Sequence[Request], line: Timeline
) -> Proposal:
    """Return the proposal `found` for the `plain` equations, so that a gradient is that of the plain call.

    The `blocks` keep their `own` if they are too large for it, or if the derivative meets a fast rate that the state
    does not, as where a coupling is 0. For the same reason they read the areas if either does.
    """
    if own.method.scheme == found.method.scheme:
        return found._replace(method=found.method._replace(areas=found.method.areas or own.method.areas))
    problems = [[Problem(r.model, r.start, line.knots) for r in requests] for requests in (blocks, plain)]
    own_rate, rate = (max(Stiffness(problem).rate() for problem in each) for each in problems)
    is_missed = found.method.scheme == GENERAL_SCHEME and own_rate > BLOCK_RATE * rate
    return own if is_missed or any(found.method.scheme not in schemes_for(p) for p in problems[0]) else found


def _fixed_scheme(options: StepOptions) -> str | None:
    return options.scheme or (GENERAL_SCHEME if options.order else None)


def _key(requests: Sequence[Request], options: StepOptions, measure: Measure) -> Hashable | None:
    """Identify a problem, unless a coefficient is a function, which may have changed since the last call."""
    first, model = requests[0], requests[0].model
    if len(requests) > 1 or first.brownian is not None or model.n_functions:
        return None
    if not (measure.is_mean or all(isinstance(field, int | float) for field in vars(measure).values())):
        return None
    kind = type(measure) if measure.is_mean else measure
    return model.identity, digest(first.ts, first.x0), options, kind, model.normalises, model.sde.processes


def _fingerprint(measure: Measure, finding: Finding | None) -> Hashable:
    """Return what identifies the user's f in a measure of a mean, namely its values on the states of the pilot."""
    return None if finding is None or finding.states is None else measure.fingerprint(finding.states)


def _holds_for(measure: Measure, chosen: _Chosen) -> bool:
    """Return whether a remembered choice was made for this measure, or would be the same for any."""
    if not measure.is_mean or chosen.proposal.is_sure:
        return True
    return chosen.fingerprint is not None and chosen.fingerprint == _fingerprint(measure, chosen.findings[0])


def _is_short(holds: Callable[[_Chosen], bool], n_paths: int, chosen: _Chosen) -> bool:
    """Return whether a remembered choice holds and is quick. A slow one is made anew, so that its warning recurs."""
    return slow_choices.seconds(chosen.proposal.cost, n_paths) < slow_choices.LONG_SECONDS and holds(chosen)


def _for_tol(requests: Sequence[Request], line: Timeline, options: StepOptions, measure: Measure) -> _Chosen:
    assert options.tol is not None
    goal, selections = Goal(options.tol, measure.is_mean, options.order), list[MethodSelection]()
    if given := requests[0].brownian:
        span = line.knots[-1] - line.knots[0]
        goal = goal._replace(
            most_modes=given.noise.modes, most_steps=span / coarsest(given.noise, line), areas=given.noise.has_areas
        )
    for request in requests:
        model = request.model
        if (
            model.is_constant
            and not model.has_sparse
            and not np.isfinite(np.asarray(model.constant.square_correction)).all()
        ):
            raise ValueError("diffusion is too large: its square overflows; rescale time or the state")
        problem, own = Problem(model, request.start, line.knots), measure.at_point(len(selections))
        selections.append(MethodSelection(problem, line, goal, own, is_alone=len(requests) == 1))
    if name := _fixed_scheme(options):
        hardest = max(selections, key=lambda each: each.difficulty) if len(selections) > 1 else selections[0]
        slow_choices.warn_if_slow(hardest, name, len(requests) * requests[0].n_paths)
    found = selections[0].cheapest(name) if len(selections) == 1 else for_all(selections, name)
    longest = min(found.step, np.diff(line.knots).max())
    exponential_tol = min(selection.schemes[found.method.scheme].exponential_tol(longest) for selection in selections)
    allowed = EXPONENTIAL_SHARE * goal.tol / selections[0].problem.n_steps(longest, found.grading)
    method = found.method._replace(exponential_tol=min(exponential_tol, allowed))
    findings = [selection.findings.get(found.method) for selection in selections]
    return _Chosen(found._replace(method=method), findings, _fingerprint(measure, findings[0]))
