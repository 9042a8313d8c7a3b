"""Which methods suit an equation, and how fast their errors fall."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..runtime.accuracy.options import StepOptions
from ..runtime.noise import areas
from ..runtime.noise.noise import DEFAULT_MODES, Noise
from ..runtime.schemes.scheme import Convergence
from . import exact
from .brackets import Swollen, brackets_of
from .dynamics import Dynamics
from .formulas import FlowMethod
from .member import FlowMember
from .program import flow_program
from .series import FIFTH_ORDER_FROM

DEFAULT_ORDER, HIGHEST_ORDER = 3, 5  # of the series, where the user gives none
SPLITTING_ORDER = 2  # that "product" and "exact" are said to have, for their drift
FEW_MODES, MANY_MODES = 4, 26
STIFF_SPAN = (
    1e3  # the fastest rate of the linear part times the span, from which `tol` tries steps that are exact in it
)
STIFF_STEP = 1.0  # the same times a step that the user has set, from which they are taken
STABLE_STEP = 2.5  # the same, past which an explicit step is unstable


def fastest_rate(members: Sequence[FlowMember]) -> float:
    """Return the largest eigenvalue of the linear part of any member's drift, or 0 if "exact" cannot serve them."""
    dynamics = members[0].dynamics
    if dynamics.walls("absorbing") or exact.pattern(dynamics).shape[1] > exact.MOST_ENTRIES:
        return 0.0
    matrices = [exact.linear_matrix(dynamics, values) for values in {member.typical for member in members}]
    return float(abs(np.linalg.eigvals(matrices)).max())


def candidates(
    members: Sequence[FlowMember], options: StepOptions, is_mean: bool, length: float, given: Noise | None
) -> list[FlowMethod]:
    """Return the methods to try, of which the first is taken if the user has set the steps.

    `length` is the span for `tol`, and else the longest step. Noise that comes from a solution brings its method.
    """
    dynamics, scheme, order = members[0].dynamics, options.scheme, options.order
    if given and given.laid_for and options.dt is None and options.tol is None and scheme is None and order is None:
        with suppress(ValueError):
            return candidates(
                members, options._replace(scheme=given.laid_for[0], order=given.laid_for[1]), is_mean, length, given
            )
    scheme = scheme or ("series" if order else None)
    rate = fastest_rate(members)
    by_scheme = {
        "series": series(dynamics, order, is_mean) if dynamics.is_smooth else [],
        "product": [product(dynamics, is_mean)],
        "exact": [product(dynamics, is_mean)._replace(scheme="exact", modes=DEFAULT_MODES)] * (rate > 0),
    }
    if scheme is None:
        has_series = by_scheme["series"] and can_make(members[0], by_scheme["series"][0])
        found = by_scheme["exact"] * (rate * length > (STIFF_SPAN if options.tol else STIFF_STEP))
        found += by_scheme["series" if has_series else "product"]
    elif found := by_scheme.get(scheme, []):
        flow_program(dynamics, found[0], members[0].carried)  # which refuses one that is past its limits
    else:
        raise ValueError(_UNSUITED.get(scheme, f"an SDE has no scheme {scheme!r}"))
    return list(dict.fromkeys(_within(method, given) for method in found))


def product(dynamics: Dynamics, is_mean: bool) -> FlowMethod:
    """It reads only the increments, unless the noises have Lévy areas."""
    if not brackets_of(dynamics).areas:
        return FlowMethod("product", SPLITTING_ORDER, 1)
    modes, has_tails = FEW_MODES if is_mean else DEFAULT_MODES, len(dynamics.diffusion) <= areas.MOST_NOISES
    return FlowMethod("product", SPLITTING_ORDER, modes, has_tails)


def series(dynamics: Dynamics, order: int | None, is_mean: bool) -> list[FlowMethod]:
    """Return the usual series, and then those with higher orders or, where areas make the error, other modes."""
    if brackets_of(dynamics).areas:
        usual = product(dynamics, is_mean)._replace(scheme="series", order=order or DEFAULT_ORDER)
        return [usual, *(usual._replace(modes=n) for n in (FEW_MODES, MANY_MODES) if usual.has_areas and not is_mean)]
    orders = (
        [order]
        if order
        else range(DEFAULT_ORDER, 1 + (HIGHEST_ORDER if len(dynamics.diffusion) < 2 else DEFAULT_ORDER))
    )
    return [FlowMethod("series", n, FEW_MODES if n < FIFTH_ORDER_FROM else DEFAULT_MODES) for n in orders]


_UNSUITED = {
    "series": "order and scheme='series' need brackets, and those are singular where a formula has a root, a kink or "
    "a jump, or where noise meets the wall of a nonnegative state; leave both out",
    "exact": "scheme='exact' needs a drift with a linear part, no state that noise takes to its wall at 0, and at most "
    f"{exact.MOST_ENTRIES:,} entries in the exponential of that part; leave scheme out",
}


def can_make(member: FlowMember, method: FlowMethod) -> bool:
    """Return whether the brackets and the step of a method stay within their limits."""
    try:
        flow_program(member.dynamics, method, member.carried)
    except Swollen:
        return False
    return True


def _within(method: FlowMethod, given: Noise | None) -> FlowMethod:
    """Return the method with no more Gaussians than a given noise has. The tails of its areas follow all its modes."""
    if given is None or not given.source.n_noises:
        return method
    has_areas = method.has_areas and given.has_areas
    return method._replace(modes=given.modes if has_areas else min(method.modes, given.modes), has_areas=has_areas)


def convergence(dynamics: Dynamics, method: FlowMethod, is_mean: bool, longest: float) -> Convergence:
    """Return the rates that a method is sure to have, and the highest that it may show on long steps."""
    has_areas, is_series = bool(brackets_of(dynamics).areas), method.scheme == "series"
    is_full = is_series and method.order >= DEFAULT_ORDER
    if not any(dynamics.noises):
        strong = weak = (4.0 if is_series else 2.0) if dynamics.is_smooth else 1.0
    else:
        has_all_terms = (is_full or method.scheme == "product") and (method.has_areas or not has_areas)
        weak = 2.0 if has_all_terms and dynamics.is_smooth else 1.0
        strong = 1.5 if is_full and method.modes > 1 else 1.0
        if has_areas or dynamics.walls("absorbing") or dynamics.jumps_with(dynamics.state):
            strong = 0.5
        if dynamics.walls("reflecting") or dynamics.jumps_with(dynamics.state):
            strong, weak = 0.5, 0.5 if dynamics.has_jumping_noise else 1.0
    rate = weak if is_mean else strong
    return Convergence(rate, weak, rate, max(rate, 5.0 if is_series else 3.0), longest, blind=longest)
