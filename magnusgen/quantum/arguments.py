"""Reading the arguments of `trajectories` that state the system, and checking that the others fit it."""

import numpy as np

from ..runtime.base.combinations import check_combination
from ..runtime.base.limits import MAX_NOISES, check_memory
from ..runtime.equations.inputs import EfficiencyLike, OperatorLike, OperatorsLike
from ..runtime.parameters.values import Params
from ..runtime.stepping.run import Run
from ..runtime.stepping.state import bytes_of
from .inputs import read_efficiencies, read_operator, read_operators
from .stepper import measured_parts
from .system import System


def read_system(
    hamiltonian: OperatorLike, lists: dict[str, OperatorsLike], state: np.ndarray, efficiency: EfficiencyLike,
    heterodyne: bool, ts: np.ndarray,
) -> System:  # fmt: skip
    dim = len(state)
    energy = read_operator("hamiltonian", hamiltonian, dim, ts)
    measured, lost, counted, observed = (read_operators(name, value, dim, ts) for name, value in lists.items())
    shares = read_efficiencies(efficiency, len(measured))
    is_whole = all(isinstance(c, np.ndarray) and c == 1 for share in shares for c, _ in share.terms)
    if counted and not measured and np.any(np.asarray(efficiency) != 1):
        raise ValueError(
            "efficiency applies to measured alone; for a counter with losses, "
            "put √η L in counted and √(1 − η) L in unmeasured"
        )
    is_density = state.ndim == 2 or bool(lost) or not is_whole
    system = System(energy, measured, lost, counted, shares, observed, heterodyne, state, is_density)
    if system.n_channels > MAX_NOISES:
        raise ValueError(f"measured must give at most the limit of {MAX_NOISES} channels, got {system.n_channels}")
    if is_density:
        check_memory(64 * dim**2, f"a density matrix of {dim} levels", "use fewer levels, or a ket with no losses")
    return system


def check_filter(system: System, has_record: bool, has_clicks: bool, has_rng: bool, has_gradient: bool) -> None:
    """A filter needs all that was detected, and draws nothing."""
    check_combination({"gradient": has_gradient, "simulated trajectories": not (has_record or has_clicks)})
    if has_rng and (has_record or has_clicks):
        raise ValueError(f"give rng or {'record' if has_record else 'clicks'}, not both: a filter draws no noise")
    if has_clicks and not system.counted:
        raise ValueError("clicks needs counted, the jump operators whose photons were counted")
    if has_clicks and system.measured and not has_record:
        raise ValueError("clicks needs the record of measured too; if there is none, move those to unmeasured")
    if has_record and system.counted and not has_clicks:
        raise ValueError("record needs the clicks of counted too; if there are none, move those to unmeasured")


def check_output(run: Run, system: System, params: Params, keeps_states: bool, dtype: np.dtype) -> None:
    parts = measured_parts(system, system.start.size * keeps_states, len(system.observables), dtype)
    if params.gradient:
        dim = len(system.state)
        check_memory(
            1024 * dim**2, f"the dense matrices of a gradient on {dim} levels", "take differences over a sweep"
        )
    remedy = "give observables in place of the states, or use" if keeps_states else "use"
    n_bytes = params.n_points * run.n_paths * len(run.ts) * bytes_of(parts)
    check_memory(n_bytes, f"with n_paths={run.n_paths}, the trajectories", f"{remedy} fewer paths, times or points")
