"""Answers that rounding alone takes past `tol`. No step is to blame, so no pilot would tell."""

import math

import numpy as np

from ..base.exponential import exponential, halvings, scaled_exponential, take_powers
from ..equations.model import Model
from ..schemes.stiffness import SMALL

PIECES = 3  # of the span in the second calculation, whose squarings then differ from the first's
MARGIN = 4  # on what one random rounding shows
CLOSE, TRIES = 1e-3, 4  # a first try above this share of `tol` decides nothing, so more are made
FIRST_ROUNDINGS = 64  # by which that try moves each number, since single roundings often cancel exactly
ZERO_SLOPE = 100  # roundings of X, by which ∂X may move in any case
SAMPLE_TIMES = (np.arange(5) + 0.4) / 5  # shares of the span at which a drift that changes is read


def rounding_warning(model: Model, x0: np.ndarray, span: float, tol: float) -> str:
    """Return a warning if the end moves by about `tol` when the drift and x0 move by one rounding each, or else "".

    A drift that changes is held where its size is the median. X and its derivative are each judged by their own size.
    """
    if model.dim > SMALL and model.algebra.fills_in:
        return ""
    drift, eps = _typical_drift(model, span) * span, float(np.finfo(x0.dtype).eps)
    # Two modes part by at most exp(2‖B‖t), so a small drift cannot amplify a rounding to `tol`.
    # A large one is examined only if the rounding of its rates alone may do so.
    least = math.log(tol / eps / MARGIN) / 2 if model.dim <= SMALL else tol / eps / MARGIN
    if not least < abs(drift).sum(axis=1).max() < np.inf:
        return ""
    n_parts = 1 + model.sde.is_tangent
    with np.errstate(all="ignore"):
        rates, vectors = np.linalg.eig(drift)
        gaps = np.full(n_parts, eps * _turns(rates) * model.has_offsets)  # they stir every mode, whatever x0 is
        if n_parts > 1 or not eps * _condition(rates, vectors, x0, model.rows) < CLOSE * tol:
            spread = _spread_of_slope(model, drift, x0, span) if n_parts > 1 else 0.0
            gaps = np.fmax(gaps, _shifts_of_mean(drift, x0, model.rows, n_parts, eps, tol, spread))
    if not (is_lost := MARGIN * gaps > tol).any():
        return ""
    part, remedy = int(is_lost.argmax()), ", or dtype=float64" if x0.real.itemsize < 8 else ""
    return (
        f"the result may be inaccurate: rounding the drift and x0 to {x0.dtype} already changes the "
        f"{('state', 'gradient')[part]} at the end by a share of {min(gaps[part], 1):.1g}. Separate the fast rates "
        f"from the slow by a change of variables, or take a shorter span{remedy}"
    )


def _typical_drift(model: Model, span: float) -> np.ndarray:
    t = model.start + span * (SAMPLE_TIMES if model.dim <= SMALL else SAMPLE_TIMES[2:3])
    values = model.constant if model.is_constant else model.at(t, None, range(1))
    drifts = model.algebra.dense(values.drift).reshape(-1, model.dim, model.dim)
    return drifts[abs(drifts).max(axis=(1, 2)).argsort()[len(drifts) // 2] if len(drifts) > 1 else 0]


def _spread_of_slope(model: Model, drift: np.ndarray, x0: np.ndarray, span: float) -> float:
    """Return about how far constant additive noise spreads ∂X, which has that size even if its mean is 0.

    The kicks of a last stretch of length s have the size √s, and the drift carries them for about as long.
    """
    if not (model.is_constant and model.has_offsets and model.constant.diffusion):
        return 0.0
    rows, n = model.rows, halvings(drift)
    noises = (model.algebra.dense(a).reshape(-1, model.dim, model.dim)[0] for a in model.constant.diffusion)
    kicks, flow, spread = np.hstack([a[:, rows:] @ x0[rows:] for a in noises]), exponential(drift * 0.5**n), 0.0
    for k in range(n, -1, -1):
        size = math.sqrt(span * 0.5**k) * float(np.linalg.norm((flow @ kicks)[rows // 2 : rows]))
        spread, flow = max(spread, size if size < math.inf else 0.0), flow @ flow
    return spread


def _shifts_of_mean(
    drift: np.ndarray, x0: np.ndarray, rows: int, n_parts: int, eps: float, tol: float, spread: float
) -> np.ndarray:
    """Return the relative change that random roundings make to each of the equal parts of the state's first rows."""
    (first, level), rng = _carried(drift, x0 * np.float64(1), 1), np.random.default_rng(0)
    sizes = np.linalg.norm(first[:rows].reshape(n_parts, -1), axis=1)
    sizes[1:] += ZERO_SLOPE * eps / tol * sizes[0] + (spread * 2.0 ** np.float64(-level) if spread else 0)

    def shifts(size: float) -> np.ndarray:
        moved, start = (_rounded(each, size, rng) for each in (drift, x0 * np.float64(1)))
        second, other = _carried(moved / PIECES, start, PIECES)
        scale = 2.0 ** np.float64(other - level)
        if abs(level) > np.finfo(float).maxexp:  # only a direction and a logarithm are left, and that keeps its digits
            scale = np.float64(np.linalg.norm(first) / np.linalg.norm(second))
        return np.linalg.norm((first[:rows] - second[:rows] * scale).reshape(n_parts, -1), axis=1) / sizes

    if (shifts(FIRST_ROUNDINGS * eps) < FIRST_ROUNDINGS * CLOSE * tol).all():
        return np.zeros(n_parts)
    return np.fmax.reduce([shifts(eps) for _ in range(TRIES)])


def _rounded(array: np.ndarray, size: float, rng: np.random.Generator) -> np.ndarray:
    """Move each entry by a random share of up to `size`. Equal entries round alike, so their errors add up."""
    values, places = np.unique(array, return_inverse=True)
    return (values + values * size * rng.uniform(-1, 1, len(values)))[places].reshape(array.shape)


def _condition(rates: np.ndarray, vectors: np.ndarray, x0: np.ndarray, rows: int) -> float:
    """Return a rough bound on how much the end magnifies a rounding. It is quick, and clears most equations."""
    try:
        inverse = np.linalg.inv(vectors)
    except np.linalg.LinAlgError:
        return math.inf
    end = (vectors * np.exp(rates - rates.real.max()))[:rows] @ (inverse @ x0)
    return float((1 + abs(rates).max()) * abs(inverse).sum(axis=1).max() ** 3 * abs(x0).max() / abs(end).max())


def _turns(rates: np.ndarray) -> float:
    """Return the largest phase that a mode gathers before it dies or the span ends."""
    return float((abs(rates.imag) / np.maximum(-rates.real, 1)).max())


def _carried(y: np.ndarray, x: np.ndarray, times: int) -> tuple[np.ndarray, float]:
    """Apply exp(y) to x so many times, and return the result as scaled entries and the exponent of a power of two."""
    (matrix, powers), total = scaled_exponential(y), 0.0
    for _ in range(times):
        x, level = take_powers(x, powers, axis=(0, 1))
        x, total = matrix @ x, total + float(level)
    return x, total
