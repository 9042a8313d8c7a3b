"""A filter of white noise that has a given spectrum, as far as a span of time can tell."""

import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from ...base.blas_threads import serial_blas
from .density import NODES, Density, nodes_of
from .markov import Markov, rounded
from .poles import MOST_STATES, Target, fitting_poles
from .rational import Sections, spectral_factor
from .waves import n_waves, waves

ACCURACY = 2.0**-11  # the relative error that the fit aims at, unless the bias of a mean needs a smaller one
FEW_WAVES, MOST_WAVES = 48, 400  # up to which they are no dearer than a fit, and up to which they replace a poor one
SHAPE_BITS = 24  # Densities that agree in so many bits, apart from a factor, share a filter.
FIT_NODES, MOST_FIT_PANELS = (6, 11, 20, 29), 500  # nodes in a panel: of each fit, and so of the last one's check
LEEWAY = 2  # times the accuracy, up to which a fit passes its check
FLOOR = 0.2  # of the density smoothed over an octave: below that, the error is relative to it and not to the density
BLUR = 0.2  # of the power within 1 / span, on the same terms, for each octave of detail that the span cannot resolve
CANCELLED = 1e-9  # of the tails that poles have, which fall as 1 / f², and which rounding lets cancel no further
FINEST = 0.05  # The panels beside an edge are this times the accuracy, in units of 1 / span.
BEYOND = 1e3  # The last panel ends at this multiple of `high`.
STILL = Markov(np.zeros((1, 1)), np.zeros(1), np.ones(1))  # stands for a process with no variance


def fitted(density: Density, span: float, accuracy: float) -> Markov:
    """Return a filter whose output has the shape of this density, and the variance 1."""
    if not density.variance:
        return STILL
    density = density.trimmed()
    shape = rounded(density.values / density.variance, SHAPE_BITS)
    return _fitted(density.edges.tobytes(), shape.tobytes(), span, accuracy)


@lru_cache(maxsize=16)
def _fitted(edges: bytes, shape: bytes, span: float, accuracy: float) -> Markov:
    """Return waves where few serve, and else a rational filter. If that fits poorly, more waves may replace it."""
    density = Density(np.frombuffer(edges), np.frombuffer(shape).reshape(-1, NODES))
    with serial_blas():
        if (count := n_waves(density, span)) <= (MOST_WAVES if len(density.edges) > MOST_FIT_PANELS else FEW_WAVES):
            return waves(density, span)
        try:
            found = _rational(density, span, accuracy)
        except np.linalg.LinAlgError:  # two poles have merged
            found = replace(STILL, misfit=math.inf)
        return waves(density, span) if count <= MOST_WAVES and not found.misfit <= LEEWAY * accuracy else found


def _target(density: Density, span: float, accuracy: float, n_nodes: int) -> Target:
    """Lay panels from 0 to far past the band, and ask for relative accuracy wherever a span can resolve the density.

    Frequencies are in units of 1 / span. The target stays above the error allowed, so that a fit of it is positive.
    """
    edges = _graded(density, span, FINEST * accuracy)
    f, widths = nodes_of(edges[:-1], edges[1:], n_nodes).ravel(), np.diff(edges).repeat(n_nodes)
    values = density(f / span) / (span * density.variance)
    fine, powers = density.quadrature(edges / span)
    powers = np.bincount(edges[1:-1].searchsorted(fine * span), powers, len(edges) - 1) / density.variance
    middles = (edges[1:] + edges[:-1]) / 2
    gaps, reach = f[:, None] - middles, middles / 2
    smoothed = (1 + (gaps / reach) ** 2) ** -2 @ (powers / reach) * (1 + (f / (top := density.edges[-1] * span)) ** 2)
    local = (np.diff(edges) + abs(gaps)).min(axis=1)  # the scale of the nearest detail
    window = np.minimum(f / 2, 1)
    near = (1 + (gaps / window[:, None]) ** 2) ** -8 @ powers
    allowed = accuracy * (values + FLOOR * smoothed + BLUR * near / local / (1 + (local / window) ** 4))
    allowed += CANCELLED * (1 / (1 + (gaps / reach) ** 2) @ (powers / reach))
    return Target(f, np.maximum(values, 2 * allowed), allowed, widths, top)


def _graded(density: Density, span: float, finest: float) -> np.ndarray:
    """Return the table's edges and more, so that neighbours differ little in width, and none is needlessly short."""
    own = density.edges * span
    low, high = own[[0, -1]]
    beside = np.array([low, high])[:, None] + finest * np.minimum([[low], [high]], 1) * [-1, 1]
    sums = np.append(0, density.powers.cumsum())
    if not low:  # below here the power is so slow and so small that its shape does not matter
        own = own[(own > finest) | (sums > finest * sums[-1]) | (own == 0)]
    edges = np.unique([0, *own[:: math.ceil(len(own) / MOST_FIT_PANELS)], *beside.ravel(), high, BEYOND * high])
    edges = edges[np.diff(edges, prepend=-1) > finest / 4 * np.minimum(edges, 1)]
    while True:
        widths = np.diff(edges)
        is_wide = widths > 2.5 * np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        is_wide[1:] |= widths[1:] > 1.01 * edges[1:-1]
        is_wide[0] |= low > 0 and widths[0] > low / 8
        if not is_wide.any():
            return edges
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[is_wide] / 2)


def _rational(density: Density, span: float, accuracy: float) -> Markov:
    """Fit a rational function, and take its spectral factor. If that fails at other frequencies, fit it to those."""
    high = density.edges[-1] * span
    low = density.edges[0] * span or min(1, high)
    count = min(1 + int(np.log(high) - np.log(low)), MOST_STATES // 2)
    poles = -np.geomspace(low, high, count) + 0j  # as a power law needs; spare ones are dropped
    for target, check in pairwise(_target(density, span, accuracy, n_nodes) for n_nodes in FIT_NODES):
        fit = fitting_poles(target, poles)
        sections, power = Sections(poles := fit.poles), target.density - fit.errors * target.allowed
        c = spectral_factor(sections, target.f, np.maximum(power, target.density / 8))
        excess = (abs(2 * abs(sections.responses(check.f) @ c) ** 2 - check.density) / check.allowed).max()
        if excess <= LEEWAY or len(c) >= MOST_STATES:
            break
    a, b = sections.matrices()
    return Markov(a / span, b / math.sqrt(span), c, accuracy * float(excess))
