"""What the user asks of the steps: `order`, `dt`, `tol` and `scheme`."""

from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.limits import MAX_ODE_ORDER, check_order
from ..schemes.catalogue import GENERAL_SCHEME, RECIPES
from ..stepping.request import Request

DEFAULT_TOL = 1e-3
FEWEST_ROUNDINGS = 10  # in a `tol`


class StepOptions(NamedTuple):
    """With neither `dt` nor `tol`, each interval of a given noise is a step."""

    order: int | None
    dt: float | None
    tol: float | None
    scheme: str | None


def read_step_options(
    request: Request, order: int | None, dt: float | None, tol: float | None, scheme: str | None = None
) -> StepOptions:
    dt, tol = read_step_length(dt, tol, request.x0.dtype, has_grid=request.brownian is not None)
    if order is not None:
        check_order(order := checks.integer("order", order, 1, MAX_ODE_ORDER), request.model.n_noises)
    if scheme is not None:
        checks.choice("scheme", scheme, tuple(RECIPES))
        if order is not None and scheme != GENERAL_SCHEME and request.brownian is None:
            raise ValueError(f"order is where the series is cut, so scheme={scheme!r} takes none; leave one out")
    return StepOptions(order, dt, tol, scheme)


def read_step_length(
    dt: float | None, tol: float | None, dtype: np.dtype, has_grid: bool = False
) -> tuple[float | None, float | None]:
    """Return `dt` and `tol`, of which at most one is set. `tol` has a default, unless the noise comes with a grid."""
    if dt is not None and tol is not None:
        raise ValueError(f"give dt or tol, not both; got dt={checks.show(dt)} and tol={checks.show(tol)}")
    if dt is not None:
        return checks.positive("dt", dt), None
    if tol is None:
        return None, None if has_grid else DEFAULT_TOL
    least = FEWEST_ROUNDINGS * float(np.finfo(dtype).eps)
    if not least <= checks.positive("tol", tol) < 1:
        raise ValueError(f"tol is a relative error, and in {dtype} must be from {least:.1e} to below 1, got {tol}")
    return None, float(tol)
