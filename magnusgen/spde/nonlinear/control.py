"""Choosing the steps of a nonlinear SPDE: how their error behaves, and the pilots that measure it."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...runtime.accuracy.pilot import Biases, Measure, Pilot
from ...runtime.accuracy.search import Hints, TooDear
from ...runtime.accuracy.selection import BIAS_MARGIN
from ...runtime.accuracy.watching import settle_at_all_times
from ...runtime.base import cost_table
from ...runtime.base.grading import EVEN, Grading, Layer
from ...runtime.schemes.forced import FINEST_MEAN, ForcedScheme, rate_bound, resolving_layer
from ...runtime.schemes.scheme import Convergence, FixedSteps, Problem
from ...runtime.stepping.integrator import Integrator
from ...runtime.stepping.state import State
from ...runtime.stepping.timeline import Timeline
from .member import SplitMember
from .stepper import noise_modes, split_runner, step_cost

FIRST_STEPS = 16  # that the search begins with
RESOLVED = 2.0  # rate × step, below which even the shortest waves follow the noise that multiplies them
TRUSTED_ERROR = 0.05  # below which the error falls at its order
REMEDY = "give a larger tol, or dt; or use mg.estimate if averages are enough"


class ChosenSteps(NamedTuple):
    """The longest step, and the shorter ones before each saved time."""

    step: float
    grading: Grading
    biases: tuple[Biases, ...]  # that the pilots found at each point of a sweep


def stable_step(member: SplitMember, line: Timeline) -> float:
    """Return the longest step that the linear part allows, which only a noise with derivatives limits."""
    member = _with_one_linear_part(member)
    if not member.linear_coefficients.noises:
        return math.inf
    problem = Problem(member.model, np.zeros((member.model.dim, 1)), line.knots)
    return ForcedScheme(problem).for_step(FixedSteps(math.inf, False)).step


def steps_for_tol(member: SplitMember, line: Timeline, measure: Measure, tol: float, longest: float) -> ChosenSteps:
    """Return steps that meet `tol`. They are no longer than `longest`, which other points of a sweep may need."""
    span, plain = float(line.knots[-1] - line.knots[0]), _with_one_linear_part(member)
    rate = rate_bound(plain.linear_coefficients.drift) or 1 / span
    longest = min(line.longest, stable_step(member, line), longest, span)
    search = partial(_searched, member, line, measure, tol / (BIAS_MARGIN if measure.is_mean else 1))
    order, layer = _order(plain, measure.is_mean), Layer()
    if plain.model.has_additive_noise:
        layer = resolving_layer(rate, noise_modes(member), FINEST_MEAN if measure.is_mean else tol, span)
    if member.sde.terms.is_white and not measure.is_mean and RESOLVED / rate < longest:
        # Until the steps resolve the shortest waves, these act as noises that do not commute.
        with suppress(TooDear):
            layer = layer.finer(Layer.geometric(RESOLVED / rate, 1.0, span))
            return search(0.5, layer, longest, most_steps=span * rate / RESOLVED)
        return search(order, Layer(), RESOLVED / rate)
    return search(order, layer, longest)


def _with_one_linear_part(member: SplitMember) -> SplitMember:
    """Return the member on its first path if each path has a linear part of its own, and otherwise itself."""
    return member.on_path(member.first_path) if member.sde.linear_part.per_path_values else member


def _order(member: SplitMember, is_mean: bool) -> float:
    """Return the order that is sure. Walls and rough noise lower Strang's 2, and the steps omit Lévy areas."""
    terms, model = member.sde.terms, member.model
    if not member.sde.n_noises:
        return 1.5
    multiplying = (n_linear := len(member.linear_coefficients.noises)) + terms.n_multiplying
    has_areas = multiplying + model.has_additive_noise > 1 or n_linear > 0 or terms.has_rough_noise
    return 0.5 if has_areas and not is_mean else 1.0


def _searched(
    member: SplitMember, line: Timeline, measure: Measure, tol: float, order: float, layer: Layer, longest: float,
    most_steps: float = math.inf,
) -> ChosenSteps:  # fmt: skip
    guess = min(longest, float(line.knots[-1] - line.knots[0]) / FIRST_STEPS)
    grading, sde = Grading(layer) if len(layer.bands(guess)[0]) else EVEN, member.sde
    integrator = Integrator(
        partial(split_runner, member), member.parts, member.dtype, step_cost(member), sde.n_noises,
        shared_cost=cost_table.SPLIT_STEP, modes=noise_modes(member), comparable=_without_blow_ups,
        paths_differ=bool(sde.n_noises or member.starts or sde.per_path_values),
        may_be_rough=any(member.evaluator.varies) or any(member.model.varies),
    )  # fmt: skip
    bias_order = 1.0 if measure.is_mean else 1.5
    convergence = Convergence(order, bias_order, order, 3.0, longest if grading == EVEN else guess, guess)
    pilot, hints = Pilot(integrator, measure, line, convergence), Hints(guess, most_steps, TRUSTED_ERROR, REMEDY)
    step, found = settle_at_all_times(pilot, tol, hints, partial(Timeline.graded, grading=grading, step=guess))
    return ChosenSteps(step, grading.scaled(guess, step), (found.biases,))


def _without_blow_ups(outs: State, is_mean: bool) -> State:
    """Leave out the times at which a path has blown up on the fine steps, so that `tol` holds for those before."""
    x = outs["x"]
    x[:, ~np.isfinite(x[1]).all(axis=-1)] = 0
    return outs
