"""The interface of an engine, which advances a block of paths over some steps."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .work import Trouble, Work


class Traits(NamedTuple):
    """The facts about a kind of engine that hold for every step that it runs."""

    only_scales: bool  # whether steps of another length need only new scales, and no new matrices
    # the most steps in one call, with constant and with changing matrices
    longest_stretches: tuple[int, int] = (8192, 1024)
    state_copies: int = 0  # how many copies of a path's state are held outside the kernel
    is_iterative: bool = False  # whether the largest Y of a block sets the cost of all its paths
    reads_source: bool = False  # whether it is given the source of the noise, and draws the Gaussians itself
    takes_scales: bool = False  # whether it supports `Work.scales`
    takes_sweeps: bool = False  # whether it supports `Work.sweep`


class Engine(Protocol):
    """Runs one `Step` on blocks of paths, with one kind of matrix and on one device."""

    traits: Traits
    grain: int  # paths are best handed over in multiples of this
    cost: float  # nanoseconds for one path and step, not counting the Gaussians and the weights
    is_fused: bool  # whether Gaussians and weights stay inside its kernel
    evaluates: bool  # whether it makes each path's letters itself, from formulas

    def share(self, members: Any, scales: np.ndarray) -> object:
        """Return the matrices that all paths share, in the form that `advance` wants as `Work.matrices`.

        `members` are in the engine's own storage. Each has shape (row or 1, d, d), and is multiplied by its column of
        `scales`, which has shape (row, member).
        """

    def advance(self, work: Work) -> Trouble:
        """Run the steps of `work`, save the states in `work.out`, and return what may have gone wrong."""
