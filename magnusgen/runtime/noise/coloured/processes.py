"""The coloured processes that a parameter may have as its value."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ...base import checks
from ...base.alerts import alert
from .density import Density, tabulated
from .fitting import ACCURACY, fitted
from .markov import Markov

FINEST_ACCURACY = 2.0**-17  # that a spectrum is fitted to
MISFIT_EFFECT = 0.4  # A relative error in a spectrum moves a decay exp(−χ) by at most this share of it.


class ColouredProcess(ABC):
    """A stationary Gaussian process, of which each path gets its own draw."""

    mean: float
    sigma: float  # its standard deviation

    @abstractmethod
    def markov(self, span: float, accuracy: float) -> Markov:
        """Return the filter whose output is (process − mean) / sigma, on any interval of at most this length.

        `accuracy` is the relative error that its spectrum should keep within.
        """


@dataclass(frozen=True)
class OU(ColouredProcess):
    """An Ornstein–Uhlenbeck process, as a value in `params`. Its covariance is sigma² exp(−|t − s| / tau).

    It is stationary from the start. Each path and each parameter gets its own draw, independent of the W_j.

    Args:
        sigma: the standard deviation.
        tau: the correlation time, which may be far shorter than a step.
        mean: the mean.

    Example:
        >>> import sympy, magnusgen as mg
        >>> phase = mg.LinearSDE(drift=sympy.I * sympy.Symbol("b"))
        >>> sol = mg.solve(phase, [0, 0.5, 1], x0=[1], params={"b": mg.OU(2, 0.1)}, n_paths=4)
        >>> sol.traces["b"].shape
        (4, 3)
    """

    sigma: float
    tau: float
    mean: float = 0.0

    def __post_init__(self) -> None:
        sigma, mean = _real("sigma of OU", self.sigma), _real("mean of OU", self.mean)
        if sigma < 0:
            raise ValueError(f"sigma of OU is a standard deviation, and must not be negative, got {sigma:g}")
        if not math.isfinite(2 / (tau := checks.positive("tau of OU", self.tau))):
            raise ValueError(f"tau of OU is too small to divide by, got {tau:g}; write white noise as a diffusion")
        vars(self).update(sigma=sigma, tau=tau, mean=mean)

    def markov(self, span: float, accuracy: float) -> Markov:
        return _relaxation(self.tau)


@lru_cache(maxsize=64)
def _relaxation(tau: float) -> Markov:
    return Markov(np.array([[-1 / tau]]), np.array([math.sqrt(2 / tau)]), np.ones(1))


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(ColouredProcess):
    """A Gaussian process with a given power spectrum, as a value in `params`.

    Its covariance at the lag t is ∫ density(f) cos(2πft) df from `low` to `high`. It is stationary from the start. Each
    path and each parameter gets its own draw, independent of the W_j.

    Args:
        density: the one-sided power, as a function of a NumPy array of frequencies. It is read once, here.
        low: the lowest frequency, in cycles for each unit of time. It may be 0.
        high: the highest frequency.
        mean: the mean.

    Example:
        >>> import magnusgen as mg
        >>> flicker = mg.Spectrum(lambda f: 0.5 / f, 1e-3, 1e4)
        >>> round(flicker.sigma**2, 4)
        8.059
    """

    density: Callable[[np.ndarray], ArrayLike]
    low: float
    high: float
    mean: float = 0.0
    sigma: float = field(init=False)
    table: Density = field(init=False)
    filters: dict[tuple[float, float], Markov] = field(init=False)  # that have been fitted, by span and accuracy

    def __post_init__(self) -> None:
        if not callable(self.density):
            raise TypeError(
                f"density must be a function of the frequency, such as lambda f: 1 / f, got {checks.show(self.density)}"
            )
        low, high = _real("low of Spectrum", self.low), _real("high of Spectrum", self.high)
        if low < 0:
            raise ValueError(f"low of Spectrum must not be negative, since the density is one-sided, got {low:g}")
        if not low < high:
            raise ValueError(f"the band of Spectrum is empty: low must be below high, got {low:g} and {high:g}")
        table = self.density if isinstance(self.density, Density) else None
        if table is None or (table.edges[0], table.edges[-1]) != (low, high):
            table = tabulated(self.density, low, high)
        mean, sigma = _real("mean of Spectrum", self.mean), math.sqrt(table.variance)
        vars(self).update(low=low, high=high, mean=mean, sigma=sigma, table=table, filters={})

    def markov(self, span: float, accuracy: float) -> Markov:
        key = 2.0 ** math.ceil(math.log2(span) - 1e-9), accuracy  # so that like spans share a fit
        if key not in self.filters:
            self.filters.setdefault(key, fitted(self.table, *key))
        return self.filters[key]

    def __getstate__(self) -> dict[str, object]:
        """Another process gets the table in place of the function, which may be one that cannot be pickled."""
        return vars(self) | {"density": self.table}

    def __repr__(self) -> str:
        return f"Spectrum(low={self.low:g}, high={self.high:g}, sigma={self.sigma:g}, mean={self.mean:g})"


def check_fits(
    processes: Iterable[tuple[str, ColouredProcess]], span: float, tol: float | None, is_refitted: bool = True
) -> float:
    """Return the accuracy to which spectra are fitted, and warn of any that misses it. `tol` is a bound on a bias.

    A spectrum whose filter is wrong by as much as the spectrum itself is refused. Without `is_refitted`, the accuracy
    is the default one, whatever `tol` is.
    """
    accuracy = min(max(2.0 ** math.floor(math.log2(tol or 1)), FINEST_ACCURACY), ACCURACY) if is_refitted else ACCURACY
    for name, process in processes:
        if not (misfit := process.markov(span, accuracy).misfit) < 1:
            raise ValueError(
                f"no filter was found that has the spectrum of params[{name!r}]; smooth the density, "
                "or split its band among several parameters that the equation adds up"
            )
        if MISFIT_EFFECT * misfit > (tol or 2 * ACCURACY):
            alert(
                f"the spectrum of params[{name!r}] was matched only to a relative error of {misfit:.1g}, which may "
                "bias means by more than tol; smooth the density, narrow its band, or give a larger tol"
            )
    return accuracy


def _real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = "; to sweep it, write the noise as m + s * b and sweep m or s" * isinstance(value, list | np.ndarray)
        raise TypeError(f"{name} must be one real number, got {checks.show(value)}{hint}")
    return float(checks.array(name, value))
