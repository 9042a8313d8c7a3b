"""Answers that rounding alone takes past `tol`. No step is to blame, so no pilot would tell."""

import math

import numpy as np

from ..base.exponential import scaled_exponential, take_powers
from ..equations.model import Model
from ..schemes.stiffness import SMALL

PIECES = 3  # of the span in the second reckoning, whose squarings then differ from the first's
MARGIN = 4  # on what one random rounding shows
CLOSE, TRIES = 1e-3, 4  # a first try above this share of `tol` may have been lucky, so more are made


def rounding_warning(model: Model, x0: np.ndarray, span: float, tol: float) -> str:
    """A warning, if the end moves by about `tol` when the drift and x0 move by one rounding each."""
    if not model.is_constant or model.dim > SMALL:
        return ""
    drift, eps = model.algebra.dense(model.constant.drift)[0] * span, float(np.finfo(x0.dtype).eps)
    # Two modes part by at most exp(2‖B‖t), so a small drift cannot amplify a rounding to `tol`.
    if not math.log(tol / eps / MARGIN) / 2 < abs(drift).sum(axis=1).max() < np.inf:
        return ""
    with np.errstate(all="ignore"):
        rates, vectors = np.linalg.eig(drift)
        gap = eps * _turns(rates) * model.has_offsets  # they stir every mode, whatever x0 is
        if not eps * _condition(rates, vectors, x0, model.rows) < CLOSE * tol:
            gap = np.fmax(gap, _shift_of_mean(drift, x0, model.rows, eps, tol))
    if not MARGIN * gap > tol:
        return ""
    remedy = ", or dtype=float64" if x0.real.itemsize < 8 else ""
    return (
        f"the result may be inaccurate: rounding the drift and x0 to {x0.dtype} already changes the state at the "
        f"end by a share of {min(gap, 1):.1g}. Separate the fast rates from the slow by a change of variables, "
        f"or take a shorter span{remedy}"
    )


def _shift_of_mean(drift: np.ndarray, x0: np.ndarray, rows: int, eps: float, tol: float) -> float:
    (first, level), rng, gap = _carried(drift, x0 * np.float64(1), 1), np.random.default_rng(0), 0.0
    for _ in range(TRIES):
        moved, start = (each * (1 + eps * rng.choice([-1.0, 0, 1.0], each.shape)) for each in (drift, x0))
        second, other = _carried(moved / PIECES, start, PIECES)
        scale = 2.0 ** np.float64(other - level)
        if abs(level) > np.finfo(float).maxexp:  # only a direction and a logarithm are left, and that keeps its digits
            scale = np.float64(np.linalg.norm(first) / np.linalg.norm(second))
        shift = np.linalg.norm(first[:rows] - second[:rows] * scale)
        if (gap := np.fmax(gap, shift / np.linalg.norm(first[:rows]))) < CLOSE * tol:
            break
    return float(gap)


def _condition(rates: np.ndarray, vectors: np.ndarray, x0: np.ndarray, rows: int) -> float:
    """A rough bound on how much the end magnifies a rounding. It is quick, and clears most equations."""
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return math.inf
    end = (vectors * np.exp(rates - rates.real.max()))[:rows] @ (inverse @ x0)
    return float((1 + abs(rates).max()) * abs(inverse).sum(axis=1).max() ** 3 * abs(x0).max() / abs(end).max())


def _turns(rates: np.ndarray) -> float:
    """The largest phase that a mode gathers before it dies or the span ends."""
    return float((abs(rates.imag) / np.maximum(-rates.real, 1)).max())


def _carried(y: np.ndarray, x: np.ndarray, times: int) -> tuple[np.ndarray, float]:
    """exp(y) applied so many times, as entries and a power of two."""
    (matrix, powers), total = scaled_exponential(y), 0.0
    for _ in range(times):
        x, level = take_powers(x, powers, axis=(0, 1))
        x, total = matrix @ x, total + float(level)
    return x, total
