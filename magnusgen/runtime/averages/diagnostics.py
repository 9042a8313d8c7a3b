"""Reasons not to believe a standard error, and the warnings that name them."""

from collections.abc import Callable, Sequence

import numpy as np

from ..base.alerts import alert
from .sample import Sample

DOMINANT_SHARE = 0.1  # of a variance, past which one path has so much that others like it may well have been missed
NEGLIGIBLE = 0.1  # of the target; so small a standard error may be off by a few times

Named = Callable[[Sequence[int]], str]  # what users call an entry of the mean


def heavy(sample: Sample) -> np.ndarray:
    """Return the indices of the real numbers of f whose mean a few paths carry."""
    assert sample.tally is not None
    return sample.extremes.heavy(sample.n_paths, *sample.tally.moments.pooled())


def may_hide(sample: Sample, target: float) -> bool:
    """Return whether a standard error meets the target only because an event has been too rare to show."""
    assert sample.tally is not None
    (mean, squares), extremes = sample.tally.moments.pooled(), sample.extremes
    if not squares.any():
        return sample.task.noise.source.n_noises > 0
    matters = sample.variances()[extremes.watched] > (NEGLIGIBLE * target) ** 2
    return bool((matters & (extremes.shares(mean, squares) > DOMINANT_SHARE)).any())


def entry(index: Sequence[int], of: str = "f") -> str:
    """Return the name that a warning gives to an entry, such as "f at [2, 0]"."""
    return of + f" at [{', '.join(map(str, index))}]" * bool(len(index))


def warn(sample: Sample, target: float | None, named: Named) -> None:
    """Warn if a few paths carry a mean, or if the standard error has missed its target."""
    assert sample.tally is not None
    tally, n_paths, notes = sample.tally, sample.n_paths, []
    if len(found := np.unique(heavy(sample) // (1 + tally.is_complex))):
        where = named([int(k) for k in np.unravel_index(found[-1], tally.shape)])
        where += f" and at {len(found) - 1} or more others" * (len(found) > 1)
        notes.append(
            f"a few of the {n_paths:,} paths carry the mean of {where}, so its standard error cannot be trusted: "
            "rarer paths than any drawn may hold most of the true mean. Take the mean and covariance of a linear "
            "equation from mg.moments. Or take a shorter span, or look at typical paths with normalize=True, at growth "
            "rates with mg.lyapunov, or at measured quantum systems with mg.trajectories"
        )
    if target is not None and not (largest := sample.stderr().max()) <= target:
        is_limited = np.isfinite(largest) and not notes
        remedy = "; give a larger n_paths" + " or sampling='sobol'" * (sample.n_groups == 1) if is_limited else ""
        notes.append(f"stderr={target:g} was not met: after {n_paths:,} paths the largest is {largest:.2g}{remedy}")
    if notes:
        alert("; ".join(notes))
