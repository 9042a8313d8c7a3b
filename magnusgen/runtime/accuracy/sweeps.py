"""One method and one grid for several equations, such as the points of a sweep, with few pilots."""

import numpy as np

from ..base.grading import Grading
from ..schemes.scheme import Method, Proposal
from .selection import RIVAL, MethodSelection

MOST_LEADERS = 3  # equations whose own best method is tried on all
MOST_PILOTS = 3  # for equations that a forecast can rank: the hardest, and others spread over the ranks
CLOSE = 0.8  # if a pilot takes one of the others below this share of the hardest's step, the ranks mean little


def for_all(selections: list[MethodSelection], name: str | None) -> Proposal:
    """The method is that of the hardest equation. If it fails another, that one's is tried."""
    sizes = [selection.difficulty for selection in selections]
    leader = selections[int(np.argmax(np.nan_to_num(sizes, nan=np.inf)))]
    best = leader.winner(name)
    fixed, offers = _held_to(best.method, selections)
    for _ in range(MOST_LEADERS - 1):
        hardest = max(range(len(offers)), key=lambda k: (not offers[k].is_sure, offers[k].cost))
        if selections[hardest] is leader or offers[hardest].cost <= RIVAL * best.cost or offers[hardest].is_sure:
            break
        leader = selections[hardest]
        best, previous = leader.winner(name), best
        if best.method == previous.method:
            break
        fixed, offers = _held_to(best.method, selections)
    return _served(best, [(c, offer) for c, own, offer in zip(fixed, selections, offers) if own is not leader])


def _held_to(method: Method, selections: list[MethodSelection]) -> tuple[list[MethodSelection], list[Proposal]]:
    fixed = [selection.held_to(method) for selection in selections]
    return fixed, [selection.offer(selection.schemes[method.scheme]) for selection in fixed]


def _served(best: Proposal, others: list[tuple[MethodSelection, Proposal]]) -> Proposal:
    """`best`, with steps short enough for the others too."""
    others = sorted(others, key=lambda pair: pair[1].step)
    ranked = [k for k, (_, offer) in enumerate(others) if offer.is_informed and not offer.is_sure]
    sample = {ranked[k] for k in np.linspace(0, len(ranked) / 2, MOST_PILOTS - 1).astype(int)} if ranked else set()
    step, gradings, is_ranked = best.step, [best], True
    for k in sorted(range(len(others)), key=lambda k: k not in sample):
        selection, offer = others[k]
        if offer.is_sure or k in sample or not (offer.is_informed and is_ranked):
            offer = selection.checked(offer, at_most=step)
            is_ranked &= k == min(sample, default=k) or offer.step >= CLOSE * step
            step = min(step, offer.step)
        gradings.append(offer)
    return best._replace(step=step, grading=Grading.finest([each.grading for each in gradings]))
