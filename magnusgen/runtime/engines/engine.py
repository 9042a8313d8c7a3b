"""What the rest of the runtime knows of an engine."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from .work import Trouble, Work


class Traits(NamedTuple):
    """What is alike for all steps that one kind of engine runs."""

    only_scales: bool  # whether steps of another length cost it only new scales, and no new matrices
    longest_stretches: tuple[int, int] = (8192, 1024)  # steps in one call, with constant and with changing matrices
    state_copies: int = 0  # that a path needs outside the kernel
    is_iterative: bool = False  # whether a block of paths costs what its largest Y does, so that pilots are dear
    reads_source: bool = False  # whether it takes any source of noise, and not its Gaussians
    takes_scales: bool = False  # whether it knows `Work.scales`, and:
    takes_sweeps: bool = False  # `Work.sweep`, unless its step has been written out


class Engine(Protocol):
    traits: Traits
    grain: int  # paths are best handed over in multiples of this
    cost: float  # nanoseconds for one path and step, the Gaussians and weights aside
    is_fused: bool  # whether Gaussians and weights stay inside its kernel
    evaluates: bool  # whether it makes each path's letters itself, from formulas

    def share(self, members: Any, scales: np.ndarray) -> object:
        """Prepare the matrices that all paths share: `Members` of (row or 1, d, d), times scales (row, member)."""

    def advance(self, work: Work) -> Trouble: ...
