"""What the user asks of the steps: `order`, `dt`, `tol` and `scheme`."""

from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.limits import MAX_ODE_ORDER, check_order
from ..schemes.catalogue import RECIPES
from ..stepping.request import Request

DEFAULT_TOL = 1e-3
FEWEST_ROUNDINGS = 10  # in a `tol`


class StepOptions(NamedTuple):
    """With neither `dt` nor `tol`, each interval of a given noise is a step."""

    order: int | None
    dt: float | None
    tol: float | None
    scheme: str | None


def read_step_options(request: Request, order: Any, dt: Any, tol: Any, scheme: Any = None) -> StepOptions:
    if dt is not None and tol is not None:
        raise ValueError(f"give dt or tol, not both; got dt={checks.show(dt)} and tol={checks.show(tol)}")
    if order is not None:
        check_order(order := checks.integer("order", order, 1, MAX_ODE_ORDER), request.model.n_noises)
    if scheme is not None:
        checks.choice("scheme", scheme, tuple(RECIPES))
        if order is not None and scheme != "series" and request.brownian is None:
            raise ValueError(f"order is where the series is cut, so scheme={scheme!r} takes none; leave one out")
    if dt is not None:
        return StepOptions(order, checks.positive("dt", dt), None, scheme)
    if tol is None:
        return StepOptions(order, None, DEFAULT_TOL if request.brownian is None else None, scheme)
    least = FEWEST_ROUNDINGS * float(np.finfo(request.x0.dtype).eps)
    if not least <= checks.positive("tol", tol) < 1:
        raise ValueError(
            f"tol is a relative error, and in {request.x0.dtype} must be from {least:.1e} to below 1, got {tol}"
        )
    return StepOptions(order, None, float(tol), scheme)
