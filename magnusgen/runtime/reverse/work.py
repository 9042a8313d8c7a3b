"""What a backward engine is handed, and its interface."""

from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..noise.sources import Drawn
from .terms import StepTerms

Tables = TypeVar("Tables")  # the terms of a stretch, in an engine's own form


class BackwardWork(NamedTuple):
    """Some paths, over some steps. All arrays are contiguous."""

    states: np.ndarray  # (paths, slots, kept entries)
    first_slot: int  # of the state at which the first step begins; those of the others follow it
    x0: np.ndarray  # (dim, columns); its rows past those of `states` never change
    cotangents: np.ndarray  # (paths, outputs, saved times, kept entries)
    slots: np.ndarray  # for each step, the saved time at which it ends, or −1
    adjoints: np.ndarray  # (paths, outputs, dim × columns), which go from the end of the steps to their start
    gradients: np.ndarray  # (paths, outputs, numbers), which are added to; all paths add to a single one
    noise: np.ndarray | Drawn  # Gaussians (paths, channels, steps, modes), or where to draw them
    paths: range
    intervals: range


class BackwardEngine(Protocol[Tables]):
    """Takes adjoints back through steps, and adds what each step contributes to the gradients."""

    grain: int  # paths are best handed over in multiples of this
    is_fused: bool  # whether Gaussians and weights stay inside its kernel

    def share(self, terms: StepTerms) -> Tables:
        """Return the terms in the form that `advance` wants."""

    def advance(self, work: BackwardWork, tables: Tables) -> None:
        """Take the steps of `work` from the last to the first."""
