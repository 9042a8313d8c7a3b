"""What a source adds in one step: ∫ exp(B(h − s)) b(s) ds, with b a polynomial on each of some panels."""

import numpy as np

from ...base import legendre, threads
from ...schemes.forced_recipe import Source
from .drifts import Drift

MODES = 12  # of the polynomial
TAIL = 1e-11  # of the source, that its last terms may be on a whole step; a shorter panel may leave as much more
MOST_HALVINGS = 24  # of the step
MOST_PANELS = 1 << 17


def constant_source(value: np.ndarray, drift: Drift, length: float) -> np.ndarray:
    halvings = drift.spectrum.halvings(length)
    piece = length / 2**halvings
    added = drift.response(piece, MODES).total(value[None, None] * piece)
    for k in range(halvings):
        added = added + drift.flow(piece * 2**k, added)
    return added[0]


def changing_source(source: Source, drift: Drift, start: float, length: float, fewest_halvings: int) -> np.ndarray:
    (nodes, weights), halvings = legendre.gauss(MODES), drift.spectrum.halvings(length)
    analysis, whole = legendre.values(nodes, MODES).T * weights, source(start + length * nodes)
    size = abs(whole).max()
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
            if depth >= MOST_HALVINGS or abs(terms[-2:]).max() <= TAIL * 2**depth * size:
                earlier = drift.flow(piece, added) if place else 0
                added = drift.response(piece, MODES).total(terms[None] * piece) + earlier
                continue
        waiting += [(depth + 1, 2 * place + 1), (depth + 1, 2 * place)]
    raise ValueError(
        f"a source or a value at a wall is too rough or too fast to follow from t = {start:g} to {start + length:g} "
        f"in the limit of {MOST_PANELS:,} panels; give a smaller dt, or pass samples of it as mg.Sampled"
    )
