"""The paths that a run has lost, and the one warning about them."""

from typing import NamedTuple

import numpy as np

from ..base.alerts import alert
from ..base.checks import on_host
from ..base.grid import pieces
from ..base.limits import SCRATCH_BYTES
from ..engines.work import Trouble
from ..equations.model import Model
from .state import Part, State

# The part "losses" of a state, if it has one, says how a path ceased to be finite. Its first slot holds the time. Its
# second holds the size of the state then, or −1 if the steps could not follow it. Other paths leave it unset.
LOSSES = Part(1, np.dtype(float))


class LostPaths(NamedTuple):
    """How many paths of a run overflowed or underflowed, and when the first was lost."""

    trouble: Trouble = Trouble.NONE
    n_overflows: int = 0
    n_underflows: int = 0
    first: tuple[float, ...] = (np.inf, 0.0)  # the earliest of the part "losses"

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
        found = cls(trouble, n_overflows, n_underflows if Trouble.UNDERFLOW in trouble else 0)
        if n_overflows and "losses" in state:
            losses = on_host(state["losses"][..., :2, 0])[~np.isfinite(on_host(out[..., -1, :])).all(axis=-1)]
            return found._replace(first=tuple(losses[losses[:, 0].argmin()].tolist()))
        return found

    def merged(self, other: "LostPaths") -> "LostPaths":
        trouble = self.trouble | other.trouble
        counts = self.n_overflows + other.n_overflows, self.n_underflows + other.n_underflows
        return LostPaths(trouble, *counts, min(self.first, other.first))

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
