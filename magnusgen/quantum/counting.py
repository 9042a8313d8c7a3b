"""Counting photons over half a step, in NumPy. It is the twin of `codegen.parts.quantum.counting`.

Between clicks the unnormalised state follows a linear flow, with H, the damping −½ Σ L†L and all losses in it. Its norm
is the probability of no click so far. The next click comes when that falls to a uniform level, which is a function of
the key, the path and the click's number. So shorter steps give the same clicks, and constant operators need no steps.

Time runs from 0 to 1 over the half step. A path first takes those of the formed leaps exp(G), exp(G/2), ... that keep
it above its level. A Taylor series takes it further, and Newton's method back to the level.
"""

import numpy as np

from ..runtime.base import gaussians
from ..runtime.stepping.stepper import Block
from .clicks import DrawnClicks
from .ensemble import ROUNDING, Ensemble, product, series
from .lanes import Drive
from .splitting import Prepared, Splitting

# These are as in the kernel.
CLICK_STREAM = 0xFFFF0000
CLOSE = 1024 * ROUNDING
FAINTEST = 1e-4
MOST_TRIALS = 60


class Counter:
    """The clicks of a block of paths on a stretch: those so far, and what is known of each path's next one."""

    def __init__(self, method: Splitting, prepared: Prepared, block: Block, drive: Drive) -> None:
        self.n_losses, self.given, self.drive = len(method.operators.losses), drive.clicks, drive
        self.waiting, self.drawn = block.carried["waiting"], [np.empty((0, 4))]
        self.paths = np.arange(block.paths.start, block.paths.stop, dtype=np.uint64) % drive.order.period
        is_resumed, counts = prepared.source >= 0, block.saved["counts"]
        self.counts = counts[:, prepared.source].copy() if is_resumed else np.zeros(counts.shape[::2])
        if method.operators.counted:
            self.numbers = self.waiting[:, 1].astype(int) if is_resumed else np.zeros(len(counts), int)
            levels = self._await()
            self.levels = self.waiting[:, 0].copy() if is_resumed else levels

    def finish(self) -> DrawnClicks | None:
        """Leave in the block what the next stretch needs, and return the clicks that were drawn."""
        if not self.waiting.size:
            return None
        self.waiting[:, 0], self.waiting[:, 1] = self.levels, self.numbers
        return DrawnClicks(np.concatenate(self.drawn))

    def _await(self) -> np.ndarray:
        """Look up each path's next click, or draw it. Return its level."""
        if self.given:
            at = self.given.bounds[:, 0] + self.numbers
            rows = np.vstack([self.given.rows, [0, np.inf]])
            self.choices, self.due = rows[np.where(at < self.given.bounds[:, 1], at, -1)].T
            return np.full(len(at), FAINTEST)
        words = gaussians.philox(
            self.paths, self.numbers.astype(np.uint64), np.full(1, CLICK_STREAM, np.uint64), self.drive.key, 10
        )
        self.choices = words[2] / gaussians.WORD
        return ((words[1] + 0.5) / gaussians.WORD + words[0]) / gaussians.WORD

    def count(self, paths: Ensemble, matrices: list[np.ndarray], norms: np.ndarray, start: float, end: float) -> None:
        """Take the paths from `start` to `end`. In each round a path goes as far as it can, and clicks at most once."""
        first, last = 2 + self.n_losses, 2 + self.n_losses + self.counts.shape[1]
        done, clicked = np.zeros(len(self.paths)), np.zeros(len(self.paths), bool)
        while ((done < 1) | clicked).any():
            goal = np.clip((self.due - start) / (end - start), done, 1) if self.given else np.ones(len(done))
            for k, leap in enumerate(matrices[last:]):
                if (fits := done + 0.5**k <= goal).any():
                    trial = paths.acted(leap, paths.x)
                    is_taken = fits & (paths.probability(trial) > self.levels)
                    paths.x, done = np.where(is_taken, trial, paths.x), done + is_taken * 0.5**k
            time = np.minimum(goal - done, 1 / norms[0])
            self._flow(paths, matrices, time)
            if self.given:
                clicked = (time >= goal - done) & (self.due <= end)
            else:
                clicked = (paths.probability(paths.x) < self.levels) & (paths.expect(matrices[1]) > 0)
                time = self._locate(paths, matrices, time, clicked)
            done = np.where(time < goal - done, done + time, goal)
            paths.x = (paths.x + paths.turned(paths.x)) / 2
            paths.logs += np.log(survival := paths.normalize())
            self.levels = self.levels if self.given else self.levels / survival
            done, clicked = np.where(survival > 0, done, 1), clicked & (survival > 0)
            if clicked.any():
                channels = self._jump(paths, matrices[1], matrices[first:last], norms[first:last], clicked)
                paths.logs += np.log(paths.normalize() / np.where(clicked, end - start, 1))
                self._note(channels, np.minimum(start + done * (end - start), end))
                self.levels = np.where(clicked, self._await(), self.levels)

    def _flow(self, paths: Ensemble, matrices: list[np.ndarray], time: np.ndarray) -> None:
        def generate(x: np.ndarray) -> np.ndarray:
            found = product(matrices[0], x)
            jumps = (paths.acted(loss, x) for loss in matrices[2 : 2 + self.n_losses])
            return sum(jumps, found + paths.turned(found)) if paths.is_density else found

        paths.x = series(generate, paths.x, time) if time.any() else paths.x

    def _locate(self, paths: Ensemble, matrices: list[np.ndarray], time: np.ndarray, clicked: np.ndarray) -> np.ndarray:
        """Take the paths that have clicked back to their levels, and return the times."""
        low, high = np.zeros(len(time)), time
        for _ in range(MOST_TRIALS):
            gap = np.where(clicked, paths.probability(paths.x) - self.levels, 0)
            if not (is_far := abs(gap) > self.levels * CLOSE).any():
                break
            low, high = np.where(gap > 0, time, low), np.where(gap > 0, high, time)
            guess = time + gap / paths.expect(matrices[1])
            guess = np.where(is_far, np.where((guess - low) * (high - guess) > 0, guess, (low + high) / 2), time)
            self._flow(paths, matrices, guess - time)
            time = guess
        return time

    def _jump(
        self, paths: Ensemble, rate: np.ndarray, jumps: list[np.ndarray], norms: np.ndarray, clicked: np.ndarray
    ) -> np.ndarray:
        """Apply a counted operator to each path that has clicked, and return its channel, which is else −1."""
        channels, left = np.full(len(clicked), -1), self.choices * paths.expect(rate)
        jumped = np.where(clicked, 0, paths.x)
        for j, (jump, norm) in enumerate(zip(jumps, norms)):
            weights = paths.probability(trial := paths.acted(jump, paths.x))
            is_taken = clicked & (self.choices == j if self.given else left >= 0) & (weights > (ROUNDING * norm) ** 2)
            jumped, channels, left = np.where(is_taken, trial, jumped), np.where(is_taken, j, channels), left - weights
        paths.x = jumped
        return channels

    def _note(self, channels: np.ndarray, times: np.ndarray) -> None:
        some = np.flatnonzero(channels >= 0)
        self.drawn.append(np.column_stack([some, self.numbers[some], channels[some], times[some]]))
        self.numbers[some] += 1
        self.counts[some, channels[some]] += 1
