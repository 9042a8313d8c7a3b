"""Jumps in time that a parameter moves, where no step function shows them, as in atan(tan(w t)).

The derivative of such a formula lacks a delta at each jump, so its gradient would be wrong.
"""

from collections.abc import Mapping

import numpy as np

from ..accuracy.hard_points import hard_points
from ..equations import coefficients
from ..equations.equation import LinearSDE
from ..equations.features import FAINT, find_features
from ..equations.samples import Value
from ..equations.signals import signals
from ..jit import bridge
from ..stepping.request import Request
from .values import Params

PROBED_POINTS = 5  # of a sweep
NUDGE = 1e-6  # of the parameter's value
BRACKET = 1e-11  # of the span, on either side of a jump; the search finds it to a hundredth of that
WIDENING = 100  # of the bracket, which widens the gap across any continuous formula


def refuse_moved_jumps(sde: LinearSDE, params: Params, first: Request) -> None:
    """Raise a ValueError if a parameter in `gradient` moves such a jump. `first` is the request for the first point."""
    entries = tuple(entry for _, c in sde.parts() for entry in coefficients.expressions(c))
    for name in params.gradient:
        if not (isinstance(params.given[name], np.ndarray) and bridge.derivatives.may_hide_a_jump(entries, name)):
            continue
        points = list(params.points())
        for k in hard_points(np.zeros(len(points)), PROBED_POINTS):
            if (time := _moved_jump(sde, points[k], name, first)) is not None:
                raise ValueError(
                    f"gradient cannot name {name}, which moves a jump of a coefficient at t = {time:g}; "
                    "give the jump a smooth edge, such as tanh, or take differences over a sweep"
                )


def _moved_jump(sde: LinearSDE, values: Mapping[str, Value], name: str, first: Request) -> float | None:
    """Return the time of a jump that is no longer there when the parameter is nudged, or None."""
    value, (start, end) = values[name], first.ts[[0, -1]]
    assert isinstance(value, np.number)
    both = values, {**values, name: value + NUDGE * (value or 1)}
    own, nudged = (first.for_equation(sde.bind(each)).model.evaluator for each in both)
    t, width = find_features(own, start, end, 1.0).jumps, BRACKET * (end - start) + 16 * np.spacing(abs(end))
    for signal, other in zip(signals(own), signals(nudged)) if len(t) else ():
        gap, wide, left = (
            abs(s(t + w) - s(t - w)) for s, w in ((signal, width), (signal, WIDENING * width), (other, width))
        )
        is_moved = (gap > FAINT * abs(signal(t + width)).max()) & (gap > 0.9 * wide) & (left < gap / 2)
        if is_moved.any():
            return float(t[is_moved.any(axis=1)][0])
    return None
