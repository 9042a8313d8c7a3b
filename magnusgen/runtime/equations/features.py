"""Where coefficients jump, and how short a step must be to see what they do. A pilot finds only what it steps on."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from ..base import threads
from .evaluation import Evaluator
from .samples import representatives
from .signals import Signal, bytes_for_a_look, landmarks, moving_values, signals

FIRST_INTERVALS, FEWEST_INTERVALS = 300, 32  # each is halved twice, so no pulse of a thousandth of the span is missed
FIRST_BYTES = 2e8  # of a function's values on those intervals; a larger one is looked at less often
SURE_LEVELS = 2
MOST_INTERVALS = 1 << 19  # that are halved at once, for formulas; a Python function gets an eighth
JITTER = 0.1  # of the spacing, so that no period fits it
SMOOTH = 0.4  # a midpoint's distance from the chord falls to ¼ on a smooth curve, and to ½ at a kink
FLAT = 0.1  # of the largest such distance around it, below which a curve has been followed
FAINT = 1e-9  # of a coefficient's size; less is not looked for
WEAK = 0.01  # of `tol`, below which the effect of a ripple needs no steps
PHASE = 3.0  # radians of a coefficient's oscillation in one step
FOLLOWED_PATHS = 6  # whose features stand for those of all, where each path has its own
EVEN_STEPS = 64  # below which, or below 4 times the uneven steps, all steps may as well be short


class Features(NamedTuple):
    """From `edges[i]` on, no step may be longer than `steps[i]`."""

    jumps: np.ndarray = np.empty(0)
    edges: np.ndarray = np.array([-np.inf])
    steps: np.ndarray = np.array([np.inf])

    def at(self, t: np.ndarray) -> np.ndarray:
        return self.steps[self.edges.searchsorted(t, "right") - 1]

    def joined(self, other: "Features") -> "Features":
        edges = np.union1d(self.edges, other.edges)
        return _tidy(np.union1d(self.jumps, other.jumps), edges, np.minimum(self.at(edges), other.at(edges)))

    def evened(self, start: float, end: float) -> tuple["Features", float]:
        """The longest step, and only the stretches that need shorter ones: none, if that costs little."""
        count = (np.diff(np.append(self.edges.clip(start, end), end)) / self.steps).sum()
        if (end - start) / self.steps.min() <= 4 * max(count, EVEN_STEPS):
            return Features(self.jumps), float(self.steps.min())
        longest = (end - start) / max(count, EVEN_STEPS)
        return _tidy(self.jumps, self.edges, np.minimum(self.steps, longest)), longest


class _Intervals(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    at_left: np.ndarray  # (intervals, numbers), like the rest
    at_right: np.ndarray
    before: np.ndarray  # the distance from the chord in the interval that this is half of
    peak: np.ndarray  # the largest such distance so far

    def chosen(self, keep: np.ndarray) -> "_Intervals":
        return _Intervals(*(field[keep] for field in self))

    def halves(self, middle: np.ndarray, at_middle: np.ndarray, gaps: np.ndarray) -> "_Intervals":
        peak = np.maximum(self.peak, gaps)
        first = self.left, middle, self.at_left, at_middle, gaps, peak
        second = middle, self.right, at_middle, self.at_right, gaps, peak
        return _Intervals(*(np.concatenate(pair) for pair in zip(first, second)))


def jump_precision(start: float, end: float) -> float:
    """Return the most by which a jump that was found between these times may lie after the true one."""
    return float(1e-13 * (end - start) + 4 * np.spacing(max(abs(start), abs(end))))


def find_features(evaluator: Evaluator, start: float, end: float, tol: float) -> Features:
    if not any(evaluator.varies):
        return Features()
    found = _of_equation(evaluator, start, end, tol)[0]
    if not (moving := moving_values(evaluator)):
        return found
    # Other values than the few that were followed put the same features anywhere, so no step may pass over one.
    own = [value for value in moving if value.n_paths]
    rows = representatives(own, evaluator.n_paths)[:FOLLOWED_PATHS] if own and evaluator.n_paths else [0]
    plain = (_of_equation(evaluator.on_path(row), start, end, tol) for row in rows)
    return Features(found.jumps, steps=np.array([min(min(each.steps.min(), gap / 2) for each, gap in plain)]))


def _of_equation(evaluator: Evaluator, start: float, end: float, tol: float) -> tuple[Features, float]:
    """The features, and the least distance between two jumps that are more than landmarks."""
    count = int(np.clip(FIRST_BYTES / (4 * bytes_for_a_look(evaluator) + 1), FEWEST_INTERVALS, FIRST_INTERVALS))
    shares = (np.arange(count + 1) + JITTER * np.sin(np.arange(count + 1) ** 2.0)) / count
    shares[[0, -1]] = FAINT, 1 - FAINT  # a formula may have no value at the very ends
    marks, finest = landmarks(evaluator, start, end), jump_precision(start, end)
    t = start + shares * (end - start)
    marks = marks[(t[0] + finest < marks) & (marks < t[-1] - finest)]
    t, most = (
        np.union1d(t, np.append(marks - finest / 3, marks + finest / 3)),
        MOST_INTERVALS // (8 if evaluator.n_functions else 1),
    )
    found = reduce(Features.joined, (_searched(signal, t, finest, tol, most) for signal in signals(evaluator)))
    jumps = found.jumps[np.diff(found.jumps, prepend=start) > 2 * finest]
    is_marked = marks.searchsorted(jumps - 2 * finest) < marks.searchsorted(jumps + 2 * finest)
    return found._replace(jumps=np.union1d(marks, jumps[~is_marked])), float(np.diff(jumps).min(initial=np.inf))


def _searched(signal: Signal, t: np.ndarray, finest: float, tol: float, most: int) -> Features:
    """Bisect wherever the midpoint's distance from the chord fails to shrink, as it would for a smooth function."""
    at = signal(t)
    part = _Intervals(t[:-1], t[1:], at[:-1], at[1:], *np.zeros((2, len(t) - 1, at.shape[1])))
    sizes, swings = abs(at).max(axis=0), abs(at - at.mean(axis=0)).max(axis=0)
    jumps, lefts, steps, level = [], [], [], 0
    while 0 < len(part.left) <= most:
        threads.checkpoint()
        is_last = part.right - part.left <= finest
        jumps.append(part.right[is_last & (abs(part.at_right - part.at_left) > FAINT * sizes.max()).any(axis=1)])
        if not len((part := part.chosen(~is_last)).left):
            break
        middle, level = (part.left + part.right) / 2, level + 1
        at_middle = signal(middle)
        gaps, sizes = abs(at_middle - (part.at_left + part.at_right) / 2), np.maximum(sizes, abs(at_middle).max(axis=0))
        limits = np.maximum(
            np.minimum(SMOOTH * part.before, FLAT * np.maximum(part.peak, swings * (level <= SURE_LEVELS))),
            FAINT * sizes.max(),
        )
        keep = (gaps > limits).any(axis=1) | (level < SURE_LEVELS)
        # A sine of amplitude a leaves the distance a (ω w)² / 8 on an interval of the width w.
        amplitudes = np.maximum(part.peak, swings * (level <= SURE_LEVELS + 1))
        matters = amplitudes > WEAK * tol * min(sizes.max(), 1 / (t[-1] - t[0]))
        turns = np.sqrt(8 * (gaps * matters / (amplitudes + 1e-300)).max(axis=1))[~keep]
        lefts.append(part.left[~keep])
        steps.append(PHASE * (part.right - part.left)[~keep] / (turns + 1e-30))
        gaps = _past_inflections(gaps) if level == 1 else gaps
        part = part.chosen(keep).halves(middle[keep], at_middle[keep], gaps[keep])
    if len(part.left):  # too rough to follow: the pilot must look at least as closely
        return Features(np.sort(np.concatenate(jumps)), steps=(part.right - part.left).min(keepdims=True))
    order = np.concatenate(lefts).argsort()
    edges, longest = np.concatenate(lefts)[order], np.concatenate(steps)[order]
    least = np.minimum(longest, np.diff(edges, append=t[-1]))  # so that a flat stretch beside a pole stays cheap
    for _ in range(4):  # a curve is straight at its inflections, and no easier there
        longest = np.minimum(longest, np.minimum(np.append(longest[1:], np.inf), np.append(np.inf, longest[:-1])))
    span, longest = t[-1] - t[0], np.maximum(longest, least)
    edges[0] = -np.inf
    return _tidy(
        np.sort(np.concatenate(jumps)), edges, span * 2 ** np.floor(np.log2(np.clip(longest, 16 * finest, span) / span))
    )


def _past_inflections(gaps: np.ndarray) -> np.ndarray:
    """Where a curve is straight by chance, its halves are not, and would pass for a ripple. Neighbours show its bend.

    Beside an inflection one neighbour bends at most three times as much as the other, so a lone feature raises nothing.
    """
    padded = np.concatenate([gaps[:1], gaps, gaps[-1:]])
    before, after = padded[:-2], padded[2:]
    return np.maximum(gaps, np.minimum((before + after) / 2, 3 * np.minimum(before, after)))


def _tidy(jumps: np.ndarray, edges: np.ndarray, steps: np.ndarray) -> Features:
    is_new = np.append(True, steps[1:] != steps[:-1])
    return Features(jumps, edges[is_new], steps[is_new])
