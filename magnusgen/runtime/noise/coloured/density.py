"""A user's spectral density as a table: a polynomial on each of some panels, which are short where it has features."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...base import checks, legendre

NODES = 12  # Gauss nodes in a panel
PROBES = 1 << 15  # frequencies of an even grid, and of a geometric one, at which narrow lines are looked for
OVERHANG = 0.01  # of a panel, by which it is probed past its ends, so that a jump or a kink on an end is seen too
ACCURACY = 1e-7  # of a panel's polynomial, relative to its largest value
NEGLIGIBLE = 1e-10  # the error in a panel's power, relative to that near it, at which a jump or a cusp is not pursued
FAINTEST = 1e-24  # of the variance, below which a panel's power, or an error in it, is of no account
MOST_PANELS = 1 << 13
DEPTH = 2.0**-100  # of `high`: where the first panel ends, if the band starts at 0
UNBOUNDED = 1e-6  # of the variance; if that panel holds more, the variance is taken to be infinite


@dataclass(frozen=True, eq=False)
class Density:
    """A density by its `values` at the Gauss nodes between `edges`. It is a function, which is 0 outside them."""

    edges: np.ndarray
    values: np.ndarray  # (panel, node)

    @cached_property
    def powers(self) -> np.ndarray:
        """The integral over each panel."""
        return np.diff(self.edges) * (self.values @ legendre.gauss(NODES)[1])

    @cached_property
    def variance(self) -> float:
        return float(self.powers.sum())

    def trimmed(self) -> "Density":
        """Return the density without the panels at both ends that hold next to no power. A start at 0 stays."""
        held = np.flatnonzero(self.powers > FAINTEST * self.variance)
        first = held[0] if self.edges[0] or not self.values[: held[0]].all() else 0
        return Density(self.edges[first : held[-1] + 2], self.values[first : held[-1] + 1])

    def __call__(self, f: ArrayLike) -> np.ndarray:
        f = np.asarray(f, float)
        inside, edges = np.clip(f, self.edges[0], self.edges[-1]), self.edges
        panel = edges[1:-1].searchsorted(inside, "right")
        shares = (inside - edges[panel]) / np.diff(edges)[panel]
        return np.where(f == inside, np.maximum(_interpolated(self.values, panel, shares), 0), 0)

    def quadrature(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return increasing frequencies and the power at each, from Gauss's rule on the panels cut further."""
        edges = np.union1d(self.edges, np.clip(cuts, self.edges[0], self.edges[-1]))
        f = nodes_of(edges[:-1], edges[1:])
        return f.ravel(), (self(f) * np.diff(edges)[:, None] * legendre.gauss(NODES)[1]).ravel()


def nodes_of(left: np.ndarray, right: np.ndarray, count: int = NODES) -> np.ndarray:
    return left[:, None] + (right - left)[:, None] * legendre.gauss(count)[0]


def _interpolated(values: np.ndarray, panel: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the polynomials through the rows `panel` of `values`, at these shares of their panels."""
    coefficients = np.moveaxis((values @ legendre.analysis(NODES))[panel], -1, 0)
    return np.polynomial.legendre.legval(2 * shares - 1, coefficients, tensor=False)


def tabulated(density: Callable[[np.ndarray], ArrayLike], low: float, high: float) -> Density:
    """Halve the octaves of the band until each polynomial agrees with the density, at its own probes and at all."""
    least = low or high * DEPTH
    edges = np.union1d(np.geomspace(least, high, 2 + int(np.log2(high) - np.log2(least))), [low])
    probes = np.union1d(np.linspace(low, high, PROBES), np.geomspace(low or high * DEPTH**0.5, high, PROBES))[1:-1]
    probed = _evaluated(density, probes)
    while True:
        left, right, widths = edges[:-1], edges[1:], np.diff(edges)
        values = _evaluated(density, nodes_of(left, right))
        own = nodes_of(
            np.maximum(left - OVERHANG * widths, low), np.minimum(right + OVERHANG * widths, high), 2 * NODES
        )
        f, wanted, errors = np.append(probes, own), np.append(probed, _evaluated(density, own)), np.zeros(len(left))
        panel = np.append(edges[1:-1].searchsorted(probes, "right"), np.arange(len(left)).repeat(2 * NODES))
        np.maximum.at(errors, panel, abs(_interpolated(values, panel, (f - left[panel]) / widths[panel]) - wanted))
        with np.errstate(over="ignore", invalid="ignore"):
            powers = widths * (values @ legendre.gauss(NODES)[1])
        if not np.isfinite(powers.sum()):
            raise ValueError("density is too large: its integral overflows; rescale the parameter")
        floor = NEGLIGIBLE * _powers_near(edges, powers) + FAINTEST * powers.sum()
        is_open = (errors > ACCURACY * values.max(axis=1)) & (errors * widths > floor)
        is_open &= (left > 0) & (widths > 1e4 * np.spacing(right))
        if not is_open.any() or len(left) > MOST_PANELS:
            break
        edges = np.union1d(edges, (left + right)[is_open] / 2)
    if not low and powers[0] > UNBOUNDED * powers.sum():
        raise ValueError("density grows so fast towards f = 0 that the variance has no bound; give a low above 0")
    return Density(edges, values)


def _powers_near(edges: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return the power within an octave of each panel."""
    sums = np.append(0, powers.cumsum())
    return np.interp(2 * edges[1:], edges, sums) - np.interp(edges[:-1] / 2, edges, sums) + powers


def _evaluated(density: Callable[[np.ndarray], ArrayLike], f: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            found = np.asarray(density(f.ravel().copy()))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"density must take a NumPy array of frequencies, but raised {error!r}; write it with NumPy's functions"
        ) from error
    if found.dtype.kind not in "biuf" or found.shape not in ((), (f.size,)):
        raise TypeError(f"density must return a real number for each frequency, got {checks.show(found)}")
    found = np.broadcast_to(found.astype(float), f.size)
    if (is_bad := ~((found >= 0) & (found < np.inf))).any():
        value, at = found[is_bad.argmax()], f.flat[is_bad.argmax()]
        fault = "not be negative" if value < 0 else "be finite"
        raise ValueError(f"density must {fault} between low and high, got {value:g} at f = {at:g}")
    return found.reshape(f.shape)
