"""The paths that a run has lost, and the one warning about them."""

from typing import NamedTuple

import numpy as np

from ..base.alerts import alert
from ..base.checks import on_host
from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..engines.work import Trouble
from ..equations.model import Model
from .state import State


class LostPaths(NamedTuple):
    trouble: Trouble = Trouble.NONE
    n_overflows: int = 0
    n_underflows: int = 0

    @classmethod
    def of(cls, state: State, trouble: Trouble) -> "LostPaths":
        """Count them in the first part of a state, if its run has reported trouble. A path of a sweep counts once."""
        out, n_overflows, n_underflows = next(iter(state.values())), 0, 0
        if trouble & (Trouble.OVERFLOW | Trouble.UNDERFLOW):
            for part in pieces(range(len(out)), SCRATCH_BYTES // out[0].size):
                slots = on_host(out[part.start : part.stop])
                is_alive = slots.any(axis=-1)
                has_died = is_alive[..., :1] & ~is_alive  # the flow is invertible, so only rounding gives zero
                n_overflows += len(part) - int(np.isfinite(slots).reshape(len(part), -1).all(axis=1).sum())
                n_underflows += int(has_died.reshape(len(part), -1).any(axis=1).sum())
        return cls(trouble, n_overflows, n_underflows if Trouble.UNDERFLOW in trouble else 0)

    def merged(self, other: "LostPaths") -> "LostPaths":
        trouble = self.trouble | other.trouble
        return LostPaths(trouble, self.n_overflows + other.n_overflows, self.n_underflows + other.n_underflows)

    def warn(self, n_paths: int, dtype: np.dtype, model: Model) -> None:
        notes = []
        if self.n_overflows:
            notes.append(f"{self.n_overflows} of {n_paths} paths overflowed {dtype}, and hold infinity or NaN")
        if self.n_underflows:
            notes.append(f"{self.n_underflows} of {n_paths} paths underflowed {dtype}, and hold zeros")
        if Trouble.BLOW_UP in self.trouble:
            notes.append(
                "the steps are too long: commutators, which are largest at a boundary, made the solution blow up; "
                "give a smaller dt, or tol in its place; for expand, an earlier last time, or use mg.solve"
            )
        elif notes and not (model.has_offsets or model.normalises):
            notes.append("normalize=True keeps each state's direction and log norm, and mg.lyapunov gives growth rates")
        elif notes:
            notes.append("take a shorter span, or shorter steps")
        if notes:
            alert("; ".join(notes))
