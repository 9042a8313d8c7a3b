"""What a source adds in one step: ∫ exp(B(h − s)) b(s) ds, with b a polynomial on each of some panels."""

import numpy as np

from ...base import legendre, threads
from ...schemes.forced_recipe import Source
from .drifts import DriftOperator

PANEL_MODES = 12  # the Legendre coefficients of the source on one panel
PANEL_TOLERANCE = 1e-11  # the relative size of the last coefficients on a whole step; it doubles with each halving
DEEPEST_PANEL = 24  # the most halvings of a step
MOST_PANELS = 1 << 17
FAINTEST = 1e-280  # below this size, as in the tail of a pulse, a source has too few digits to be followed


def constant_source(value: np.ndarray, drift: DriftOperator, length: float) -> np.ndarray:
    """Return ∫ exp(B(h − s)) value ds, from a short piece of the step by doubling."""
    halvings = drift.spectrum.halvings(length)
    piece = length / 2**halvings
    added = drift.response(piece, PANEL_MODES).total(value[None, None] * piece)
    for k in range(halvings):
        added = added + drift.flow(piece * 2**k, added)
    return added[0]


def changing_source(
    source: Source, drift: DriftOperator, start: float, length: float, fewest_halvings: int
) -> np.ndarray:
    """Return the integral for a source that depends on time.

    Each panel is halved until the last Legendre coefficients of the source on it are negligible.
    """
    (nodes, weights), halvings = legendre.gauss(PANEL_MODES), drift.spectrum.halvings(length)
    analysis, whole = legendre.values(nodes, PANEL_MODES).T * weights, source(start + length * nodes)
    size = max(abs(whole).max(), FAINTEST)
    waiting, added = [(0, 0)], np.zeros((1, 1))  # each panel's depth and its place among those of that depth
    for _ in range(2 * MOST_PANELS * 2**halvings):
        if not waiting:
            return added[0]
        threads.checkpoint()
        depth, place = waiting.pop()
        piece = length / 2**depth
        if depth >= max(halvings, fewest_halvings):
            terms = analysis @ (source(start + piece * (place + nodes)) if depth else whole)
            size = max(size, abs(terms).max())
            if depth >= DEEPEST_PANEL or abs(terms[-2:]).max() <= PANEL_TOLERANCE * 2**depth * size:
                earlier = drift.flow(piece, added) if place else 0
                added = drift.response(piece, PANEL_MODES).total(terms[None] * piece) + earlier
                continue
        waiting += [(depth + 1, 2 * place + 1), (depth + 1, 2 * place)]
    raise ValueError(
        f"a source or a value at a wall is too rough or too fast to follow from t = {start:g} to {start + length:g} "
        f"in the limit of {MOST_PANELS:,} panels; give a smaller dt, or pass samples of it as mg.Sampled"
    )
