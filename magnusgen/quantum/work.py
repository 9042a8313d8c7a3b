"""What the two ways to run a measured system are handed, and what they fill."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..runtime.noise.sources import Drawn
from .stages import Order
from .system import Matrices

Observed = Callable[[np.ndarray], Matrices]  # a Hermitian matrix at some times

SAME_LENGTH = (
    2.0**-32
)  # steps whose lengths differ by less than this share, as those of an even grid do, share matrices
MOST_KNOWN = 8  # sets of such matrices that are remembered


def length_classes(h: np.ndarray) -> np.ndarray:
    """Whole numbers that are equal only for lengths that count as the same."""
    return np.rint(np.log(h) / SAME_LENGTH)


class Outputs(NamedTuple):
    """Each is (paths, saved times, entries), with no entries if it is not wanted."""

    states: np.ndarray
    expectations: np.ndarray
    record: np.ndarray
    log_likelihood: np.ndarray

    @classmethod
    def empty(cls, lead: Sequence[int], n_kept: int, n_observed: int, n_channels: int, dtype: np.dtype) -> "Outputs":
        return cls(np.empty((*lead, n_kept), dtype), *(np.empty((*lead, n)) for n in (n_observed, n_channels, 1)))

    def of(self, index: int | slice) -> "Outputs":
        return Outputs(*(array[index] for array in self))


class Steps(NamedTuple):
    """A stretch of steps. The last one has a slot, that of the next saved time, which carries the totals until then."""

    intervals: range
    starts: np.ndarray
    lengths: np.ndarray
    slots: np.ndarray  # to save the result in, or −1
    source: int  # the slot that holds the totals so far, or −1 to start afresh and fill slot 0
    observed: range  # the slots that are filled
    times: np.ndarray  # of those slots


class Batch(NamedTuple):
    paths: range
    out: Outputs
    carried: np.ndarray  # (paths, entries): the states from one stretch to the next; empty if there is only one
    noise: np.ndarray | Drawn  # Gaussians (paths, channels, steps, 1), or where to draw them
    is_record: bool  # whether they are ΔY/√h itself
    order: Order


class Stepper(Protocol):
    dtype: np.dtype  # of the states that it carries
    grain: int  # paths are best handed over in multiples of this
    cost: float  # nanoseconds for one path and step
    shared_cost: float  # nanoseconds to prepare a step unlike the others
    step_bytes: int  # and the memory for that

    def prepare(self, steps: Steps) -> Callable[[Batch], None]:
        """Form what all paths share, and return what advances some of them."""
