"""What a source adds in one step: ∫ exp(B(h − s)) b(s) ds, with b a polynomial on each of some panels."""

from collections.abc import Callable

import numpy as np

from ...base import legendre, threads
from ...schemes.forced_recipe import Source
from .additions import Flow
from .responses import Response

MODES = 12  # of the polynomial
TAIL = 1e-11  # of the source, that its last terms may be on a whole step; a shorter panel may leave as much more
FEWEST_HALVINGS, MOST_HALVINGS = 2, 24  # of the step; the first gives 48 looks at it
MOST_PANELS = 1 << 17

Respond = Callable[[float], Response]  # for a length, with MODES polynomials first


def constant_source(value: np.ndarray, respond: Respond, flow: Flow, length: float, halvings: int) -> np.ndarray:
    piece = length / 2**halvings
    added = respond(piece).total(value[None, None] * piece)
    for k in range(halvings):
        added = added + flow(piece * 2**k, added)
    return added[0]


def changing_source(
    source: Source, respond: Respond, flow: Flow, start: float, length: float, halvings: int
) -> np.ndarray:
    nodes, weights = legendre.gauss(MODES)
    analysis = legendre.values(nodes, MODES).T * weights
    size = abs(source(start + length * nodes)).max()
    waiting, added = [(0, 0)], np.zeros((1, 1))  # each panel's depth and its place among those of that depth
    for _ in range(2 * MOST_PANELS * 2**halvings):
        if not waiting:
            return added[0]
        threads.checkpoint()
        depth, place = waiting.pop()
        piece = length / 2**depth
        if depth >= max(halvings, FEWEST_HALVINGS):
            terms = analysis @ source(start + piece * (place + nodes))
            size = max(size, abs(terms).max())
            if depth >= MOST_HALVINGS or abs(terms[-2:]).max() <= TAIL * 2**depth * size:
                added = respond(piece).total(terms[None] * piece) + (flow(piece, added) if place else 0)
                continue
        waiting += [(depth + 1, 2 * place + 1), (depth + 1, 2 * place)]
    raise ValueError(
        f"a source or a value at a wall is too rough or too fast to follow from t = {start:g} to {start + length:g} "
        f"in the limit of {MOST_PANELS:,} panels; give a smaller dt, or pass samples of it as mg.Sampled"
    )
