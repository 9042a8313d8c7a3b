"""One method and one grid for several equations, such as the points of a sweep, with few pilots."""

from ..base.grading import Grading
from ..schemes.scheme import Method, Proposal
from .hard_points import hard_points
from .selection import CLEAR_GAIN, MethodSelection

MOST_METHODS = 3  # equations whose own best method is tried on all
CLOSE = 0.8  # if a pilot takes one of the others below this share of the hardest's step, the ranks mean little


def for_all(selections: list[MethodSelection], name: str | None) -> Proposal:
    """Return the best method for the hardest equation, or for another if it fails that, with steps that serve all."""
    piloted = selections[hard_points([selection.difficulty for selection in selections], 1)[0]]
    best = piloted.cheapest(name)
    fixed, candidates = _restricted_to(best.method, selections)
    for _ in range(MOST_METHODS - 1):
        hardest = max(range(len(candidates)), key=lambda k: (not candidates[k].is_sure, candidates[k].cost))
        if (
            selections[hardest] is piloted
            or candidates[hardest].cost <= CLEAR_GAIN * best.cost
            or candidates[hardest].is_sure
        ):
            break
        piloted = selections[hardest]
        best, previous = piloted.cheapest(name), best
        if best.method == previous.method:
            break
        fixed, candidates = _restricted_to(best.method, selections)
    return _served(
        best, [(c, candidate) for c, own, candidate in zip(fixed, selections, candidates) if own is not piloted]
    )


def _restricted_to(method: Method, selections: list[MethodSelection]) -> tuple[list[MethodSelection], list[Proposal]]:
    """Return the selections with their method fixed, and the step that each proposes for it."""
    fixed = [selection.restricted_to(method) for selection in selections]
    return fixed, [selection.propose(selection.schemes[method.scheme]) for selection in fixed]


def _served(best: Proposal, others: list[tuple[MethodSelection, Proposal]]) -> Proposal:
    """Return `best` with steps that are short enough for the other equations too."""
    others = sorted(others, key=lambda pair: pair[1].step)
    ranked = [k for k, (_, candidate) in enumerate(others) if candidate.is_informed and not candidate.is_sure]
    sample = {ranked[k] for k in hard_points([-others[k][1].step for k in ranked], 3)[:2]}  # the hardest and the median
    step, gradings, is_ranked = best.step, [best], True
    for k in sorted(range(len(others)), key=lambda k: k not in sample):
        selection, candidate = others[k]
        if candidate.is_sure or k in sample or not (candidate.is_informed and is_ranked):
            candidate = selection.checked(candidate, at_most=step)
            is_ranked &= k == min(sample, default=k) or candidate.step >= CLOSE * step
            step = min(step, candidate.step)
        gradings.append(candidate)
    return best._replace(step=step, grading=Grading.finest([each.grading for each in gradings]))
