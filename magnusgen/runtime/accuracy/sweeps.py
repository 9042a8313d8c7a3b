"""One method and one grid for several equations, such as the points of a sweep, with few pilots."""

import numpy as np

from ..base.grading import Grading
from ..schemes.scheme import Method, Proposal
from .contest import RIVAL, Contest

MOST_LEADERS = 3  # equations whose own best method is tried on all
MOST_PILOTS = 3  # for equations that a forecast can rank: the hardest, and others spread over the ranks
CLOSE = 0.8  # if a pilot takes one of the others below this share of the hardest's step, the ranks mean little


def for_all(contests: list[Contest], name: str | None) -> Proposal:
    """The method is that of the hardest equation. If it fails another, that one's is tried."""
    sizes = [contest.difficulty for contest in contests]
    leader = contests[int(np.argmax(np.nan_to_num(sizes, nan=np.inf)))]
    best = leader.winner(name)
    fixed, offers = _held_to(best.method, contests)
    for _ in range(MOST_LEADERS - 1):
        hardest = max(range(len(offers)), key=lambda k: (not offers[k].is_sure, offers[k].cost))
        if contests[hardest] is leader or offers[hardest].cost <= RIVAL * best.cost or offers[hardest].is_sure:
            break
        leader = contests[hardest]
        best, previous = leader.winner(name), best
        if best.method == previous.method:
            break
        fixed, offers = _held_to(best.method, contests)
    return _served(best, [(c, offer) for c, own, offer in zip(fixed, contests, offers) if own is not leader])


def _held_to(method: Method, contests: list[Contest]) -> tuple[list[Contest], list[Proposal]]:
    fixed = [contest.held_to(method) for contest in contests]
    return fixed, [contest.offer(contest.schemes[method.scheme]) for contest in fixed]


def _served(best: Proposal, others: list[tuple[Contest, Proposal]]) -> Proposal:
    """`best`, with steps short enough for the others too."""
    others = sorted(others, key=lambda pair: pair[1].step)
    ranked = [k for k, (_, offer) in enumerate(others) if offer.is_informed and not offer.is_sure]
    sample = {ranked[k] for k in np.linspace(0, len(ranked) / 2, MOST_PILOTS - 1).astype(int)} if ranked else set()
    step, gradings, is_ranked = best.step, [best], True
    for k in sorted(range(len(others)), key=lambda k: k not in sample):
        contest, offer = others[k]
        if offer.is_sure or k in sample or not (offer.is_informed and is_ranked):
            offer = contest.checked(offer, at_most=step)
            is_ranked &= k == min(sample, default=k) or offer.step >= CLOSE * step
            step = min(step, offer.step)
        gradings.append(offer)
    return best._replace(step=step, grading=Grading.finest([each.grading for each in gradings]))
