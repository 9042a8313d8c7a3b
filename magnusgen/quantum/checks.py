"""Checks of a system and its record that need the operators' values."""

import math

import numpy as np

from ..runtime.base.alerts import alert
from ..runtime.stepping.timeline import Timeline
from .operators import Operators
from .record import Record
from .stages import fastest_rate

MOST_KICK = 1e5  # of |ΔY| ‖c‖ in one interval of a record, whose exponential takes time in proportion
FEWEST_INCREMENTS, MOST_INCREMENTS = 32, 1 << 17  # of one channel, from which the variance of its noise is judged
VARIANCE_ERROR = 1.25  # the factor by which that may be off, as in a detector that is calibrated to a tenth
DEVIATIONS = 5.0  # of the estimate of that variance, which are put down to chance
DISTANCES = np.array([1e-5, 1e-8, 1e-11])  # shares of the span, from a time at which an operator may be singular
UNBOUNDED = 1.5  # the factor by which an operator grows from each of those to the next, if it has no bound
MOST_SUSPECTS = 64  # times that are looked at


def check_record(record: Record, points: list[Operators]) -> None:
    """Refuse a record that the operators cannot follow, and warn of one whose noise is not that of W."""
    if not record.y.size:
        return
    some, h = record.y[: max(1, MOST_INCREMENTS // len(record.t))], np.diff(record.t)
    pace = max(sum(operators.sizes) for operators in points)
    for j, c in enumerate(points[0].channels):
        size = math.sqrt(max(fastest_rate(operators, [operators.channels[j]]) for operators in points))
        is_wild = np.ptp(record.y[..., j]) * size > MOST_KICK
        if is_wild and (jump := abs(np.diff(record.y[..., j])).max()) * size > MOST_KICK:
            raise ValueError(
                f"record moves by {jump:.3g} in one interval, far more than {c.name} can explain; "
                "scale y so that its noise has the variance dt"
            )
        # The difference of neighbouring currents holds the noise, and of the signal only what changed between them.
        noises = np.diff(np.diff(some[..., j]) / h) ** 2 / (1 / h[1:] + 1 / h[:-1])
        if noises.size >= FEWEST_INCREMENTS:
            allowed = VARIANCE_ERROR * math.exp(DEVIATIONS * math.sqrt(3 / noises.size))
            signal = float(np.mean(4 * size**2 * h * np.minimum(pace * h, 1)))
            if not 1 / allowed < (variance := noises.mean()) < allowed + signal:
                alert(_wrong_scale(j, variance))


def _wrong_scale(channel: int, variance: float) -> str:
    if 1.7 < variance < 2.4:
        cause = "QuTiP's heterodyne records are √2 too large; divide y by √2"
    elif variance > 50:
        cause = "if y is a current dY/dt, give its running sum times dt; else divide y by the root of that factor"
    else:
        cause = "divide y by the root of that factor, and give it on times at which it has not been smoothed"
    found = f"channel {channel} of record has noise of {variance:.3g} times the variance dt"
    return f"{found}, so the filter is wrong: {cause}"


def check_bounded(operators: Operators, line: Timeline) -> None:
    """Refuse an operator that grows without bound at an end of the span, at a jump, or where its steps are shortest."""
    (start, end), paces = line.knots[[0, -1]], np.broadcast_to(line.paces, len(line.knots) - 1)
    suspects = np.concatenate([[start, end], line.jumps[:MOST_SUSPECTS], line.knots[paces.argmin() :][:2]])
    distances = np.concatenate([DISTANCES, -DISTANCES]).reshape(2, -1) * (end - start)
    t = (suspects[:, None, None] + distances).reshape(-1, len(DISTANCES))
    t = t[((start < t) & (t < end)).all(axis=1)]
    for operator in (operators.hamiltonian, *operators.jumps):
        if len(t) and operator.changes.within_steps and not operator.changes.as_it_likes:
            sizes = np.broadcast_to(operators.norm(operator.at(t.ravel())), t.size).reshape(t.shape)
            for time in t[(sizes[:, 1:] > UNBOUNDED * sizes[:, :-1]).all(axis=1), -1][:1]:
                raise ValueError(
                    f"{operator.name} is singular at t = {round(time, 9 - math.ceil(math.log10(end - start))):g}, "
                    "where it grows without bound; round off the singularity, or start ts just after it"
                )
