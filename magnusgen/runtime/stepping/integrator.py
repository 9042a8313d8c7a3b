"""What the controller knows of a numerical method before any step has been chosen."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..noise.noise import Noise
from .loop import Runner
from .state import Parts, State


def _unchanged(outs: State, is_mean: bool) -> State:
    return outs


class Integrator(NamedTuple):
    """A method fitted to one equation, linear or not, which can be run on any grid."""

    runner: Callable[[Noise, np.ndarray], Runner]  # takes the noise, and the indices of the saved times in its grid
    parts: Parts  # that a run saves
    dtype: np.dtype  # in which the steps round
    cost: float  # nanoseconds for one path and step
    n_channels: int  # of the noise
    shared_cost: float = 0.0  # nanoseconds for one step, however many paths there are
    modes: int = 1  # the Gaussians that it uses of each noise and step
    has_areas: bool = False  # whether it also reads a Gaussian for the tail of each Lévy area
    is_weak: bool = False  # whether it sees so little of the noise that the scatter of its paths hides their bias
    paths_differ: bool = True  # by their noise, their parameters or their initial values
    is_large: bool = False  # whether the state has so many entries that one path is already an average over them
    may_be_rough: bool = False  # whether a coefficient varies in time, so that the promised rate may not hold
    comparable: Callable[[State, bool], State] = _unchanged  # turns runs into what a measure, of means or not, reads
