"""Answers that rounding alone takes past `tol`. No step is to blame, so no pilot would tell."""

import numpy as np

from ..base.alerts import alert
from ..base.exponential import scaled_exponential, take_powers
from ..equations.model import Model
from ..schemes.stiffness import SMALL

HARMLESS = 10.0  # norm × span of a drift that cannot amplify rounding by much
PIECES = 3  # of the span in the second reckoning, whose squarings then differ from the first's


def check_rounding(model: Model, x0: np.ndarray, span: float, tol: float) -> None:
    """Warn if the mean at the end moves by more than `tol` when the drift and x0 move by one rounding each."""
    if not model.is_constant or model.dim > SMALL:
        return
    drift = model.algebra.dense(model.constant.drift)[0] * span
    if not HARMLESS < abs(drift).sum(axis=1).max() < np.inf or not x0.any():
        return
    eps, signs = (
        float(np.finfo(x0.dtype).eps),
        np.random.default_rng(0).choice([-1.0, 0, 1.0], (model.dim, sum(x0.shape))),
    )
    moved, start = drift * (1 + eps * signs[:, : model.dim]) / PIECES, x0 * (1 + eps * signs[:, model.dim :])
    with np.errstate(all="ignore"):
        (first, level), (second, other) = _carried(drift, x0 * np.float64(1), 1), _carried(moved, start, PIECES)
        first, second = first[: model.rows], second[: model.rows] * 2.0 ** (other - level)
        gap = np.linalg.norm(first - second) / np.linalg.norm(first)
    if gap > tol and first.any():
        remedy = ", or dtype=float64" if x0.real.itemsize < 8 else ""
        alert(
            f"the result may miss tol={tol:g}: rounding the drift and x0 to {x0.dtype} already changes the mean at the "
            f"end by a share of {min(gap, 1):.1g}. Separate the fast rates from the slow by a change of variables, "
            f"or take a shorter span{remedy}"
        )


def _carried(y: np.ndarray, x: np.ndarray, times: int) -> tuple[np.ndarray, float]:
    """exp(y) applied so many times, as entries and a power of two."""
    (matrix, powers), total = scaled_exponential(y), 0.0
    for _ in range(times):
        x, level = take_powers(x, powers, axis=(0, 1))
        x, total = matrix @ x, total + float(level)
    return x, total
