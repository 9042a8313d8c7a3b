"""The size of the constant that offsets act on, which frees the work of a solution from the units of its state.

Offsets become a last column of each matrix, divided by that constant. Forecasts of the error and the series of the
exponential go by norms, so a column far above the rest costs steps and terms, and one far below is overlooked.
"""

from dataclasses import replace

import numpy as np

from .model import Model

PROBE_SHARES = np.array([0.13, 0.47, 0.89])  # The offsets are read at these shares of the span.
PROBED_PATHS = 64  # They are read on at most so many paths, where those have values of their own.
DENSE_LEEWAY = 4  # A dense equation keeps the unit 1 unless its offsets are so many times larger or smaller.
TAIL = 1e12  # Offsets whose sizes at the probes differ by more than this factor are pulses.
SPARSE_LEEWAY = 64  # The offsets of a sparse equation may be so many times its unit, and no smaller than it.


def with_fitting_unit(model: Model, span: float, x0: np.ndarray) -> Model:
    """Return the model with a unit near what its offsets add to the state: a power of two, which rounds nothing."""
    unit = 1.0
    if model.has_offsets and not model.in_noise:  # a kernel that evaluates formulas in W knows no unit
        with np.errstate(over="ignore"):
            size = _for_sparse(model, span, x0) if model.algebra.fills_in else _for_dense(model, span, x0)
        real = np.finfo(x0.dtype)
        unit = 2.0 ** round(np.log2(np.clip(size, real.tiny**0.8, real.max**0.8)))
    return model if unit == model.unit else replace(model, unit=unit)


def _for_sparse(model: Model, span: float, x0: np.ndarray) -> float:
    """Return a unit that errs on the low side, since one far above the state would end the Chebyshev series early."""
    added, t = _added(model, span, span, range(1)), model.start + span * PROBE_SHARES
    sizes = sum(abs(model.offset(k, t, None, range(1))).sum(axis=-1) for k in range(len(model.offsets)))
    if np.min(sizes) * TAIL < np.max(sizes):  # the probes may have met only the far tails of a pulse
        added = max(added, min(float(abs(x0).max()), 1) or 1)
    return float(np.clip(1, added / SPARSE_LEEWAY, added))


def _for_dense(model: Model, span: float, x0: np.ndarray) -> float:
    """Return a unit that makes the last column about as large as the drift, or as 1 / span if that is more."""
    paths = range(min(model.n_paths or 1, PROBED_PATHS))
    drift = model.evaluator.value(0, model.start + span * PROBE_SHARES, None, paths)
    roots = np.sqrt(abs(model.algebra.dense(drift)))
    rate = float((roots * roots.mT).max())  # unlike a norm, it does not follow the units of single entries
    size = _added(model, span, span / max(rate * span, 1) if rate < np.inf else span, paths)
    if not model.is_constant:  # the probes may have missed a pulse, or a path with far larger offsets
        size = max(size, min(float(abs(x0).max()), 1) or 1)
    return 1.0 if 1 / DENSE_LEEWAY <= size <= DENSE_LEEWAY else size


def _added(model: Model, span: float, duration: float, paths: range) -> float:
    """Return the most that one offset adds to the state in this duration, or 1 if all of them are zero."""
    t = model.start + span * PROBE_SHARES
    sizes = (abs(model.offset(k, t, None, paths)).sum(axis=-1).max() for k in range(len(model.offsets)))
    return float(max(size * duration ** (0.5 if k else 1) for k, size in enumerate(sizes))) or 1.0
