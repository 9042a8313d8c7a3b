"""Graded time grids, whose steps shorten toward one end of an interval to resolve a boundary layer."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np


class Layer(NamedTuple):
    """A limit on the step, as a function of the distance from one end of an interval.

    From `distances[i]` on, a step may be as long as `steps[i]`. The distances rise from 0.
    """

    distances: tuple[float, ...] = (0.0,)
    steps: tuple[float, ...] = (math.inf,)

    @classmethod
    def geometric(cls, shortest: float, ratio: float, reach: float) -> "Layer":
        """Return a layer whose steps double, as far as the distance `reach`.

        No step is longer than both `shortest` and `ratio` times its distance from the end.
        """
        steps = [shortest * 2.0**k for k in range(max(math.ceil(math.log2(reach * ratio / shortest)), 0) + 1)]
        return cls((0.0, *(step / ratio for step in steps[1:])), tuple(steps))

    def at(self, distances: np.ndarray) -> np.ndarray:
        """Return the longest step that is allowed at each distance."""
        return np.array(self.steps)[np.searchsorted(self.distances, distances, "right") - 1]

    def n_even_steps(self, longest: float, length: float) -> float:
        """Return about how many steps cover this length, if each is as long as the layer and `longest` allow."""
        return float((np.diff(self.distances, append=length) / np.minimum(self.steps, longest)).sum())

    def finer(self, other: "Layer") -> "Layer":
        """Return the layer that has the shorter of the two steps at each distance."""
        distances = np.union1d(self.distances, other.distances)
        return Layer(tuple(distances.tolist()), tuple(np.minimum(self.at(distances), other.at(distances)).tolist()))

    def bands(self, longest: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the far end and the step of each band of equal steps that are shorter than `longest`."""
        ends, steps, reached = [], [], 0.0
        for step, limit in zip(self.steps, self.distances[1:]):
            if step < longest and limit > reached * (1 + 1e-10):
                reached += step * math.ceil((limit - reached) / step * (1 - 1e-10))
                ends.append(reached)
                steps.append(step)
        return np.array(ends), np.array(steps)

    def scaled(self, longest: float, step: float) -> "Layer":
        """Return a layer with the same bands, whose steps are multiplied by about step / longest."""
        ends, steps = self.bands(longest)
        widths = np.diff(ends, prepend=0)
        steps = widths / np.ceil(widths / (steps * (step / longest)) * (1 - 1e-10))
        return Layer((0.0, *ends.tolist()), (*steps.tolist(), math.inf))

    def n_steps(self, longest: float, length: float) -> float:
        """Return the number of steps shorter than `longest` in an interval of this length."""
        ends, steps = self.bands(longest)
        return float(np.ceil(np.diff(np.minimum(ends, length), prepend=0) / steps).sum())


class Grading(NamedTuple):
    """The boundary layers of a run.

    A fast mode's value at a saved time depends on the noise just before it. A fast mode that starts away from
    equilibrium changes just after the start.
    """

    before: Layer = Layer()  # each saved time
    after: Layer = Layer()  # the start, and each jump of a coefficient
    along: Layer = Layer()  # by the distance from the start alone, for pieces of the span that differ in difficulty

    def scaled(self, longest: float, step: float) -> "Grading":
        if self == EVEN:
            return self
        along = self.along._replace(steps=tuple(own * (step / longest) for own in self.along.steps))
        return Grading(self.before.scaled(longest, step), self.after.scaled(longest, step), along)

    @staticmethod
    def finest(gradings: "list[Grading]") -> "Grading":
        """Return the grading that has the shortest step of all at each distance."""
        return Grading(*(reduce(Layer.finer, dict.fromkeys(layers)) for layers in zip(*gradings)))


EVEN = Grading()
