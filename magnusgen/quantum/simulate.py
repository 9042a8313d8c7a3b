"""`trajectories`: the public call."""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.accuracy.options import DEFAULT_TOL, read_step_length
from ..runtime.base import threads
from ..runtime.base.alerts import alert
from ..runtime.base.limits import MAX_NOISES, check_memory
from ..runtime.equations import binding
from ..runtime.equations.inputs import (
    ExecutorLike,
    OperatorLike,
    OperatorsLike,
    ParamsLike,
    PrecisionLike,
    QuantumStateLike,
    RecordLike,
    RngLike,
    TimesLike,
)
from ..runtime.parameters.values import Params, read_params
from ..runtime.results.trajectories import Trajectories
from ..runtime.stepping.batches import all_paths
from ..runtime.stepping.run import Run, RunArguments, read_dtype, read_flag, read_run
from ..runtime.stepping.state import State, bytes_of
from ..runtime.stepping.task import Task, by_member
from .inputs import read_efficiencies, read_operator, read_operators, read_states
from .member import MeasuredMember
from .operators import SKEW, Operators, is_hermitian, norm_bound
from .record import Record, read_record
from .stages import loss_rate
from .stepper import measured_parts, measured_runner
from .steps import MeasuredSteps
from .system import System

MOST_KICK = 1e5  # of |ΔY| ‖c‖ in one interval of a record, whose exponential takes time in proportion


def trajectories(
    hamiltonian: OperatorLike,
    measured: OperatorsLike,
    ts: TimesLike,
    *,
    state: QuantumStateLike,
    unmeasured: OperatorsLike = (),
    efficiency: ArrayLike = 1,
    heterodyne: bool = False,
    observables: OperatorsLike = None,
    keep_states: bool | None = None,
    record: RecordLike = None,
    n_paths: int | None = None,
    rng: RngLike = None,
    dt: float | None = None,
    tol: float | None = None,
    params: ParamsLike = None,
    dtype: PrecisionLike = None,
    progress: bool | None = None,
    executor: ExecutorLike = None,
) -> Trajectories:
    """Simulate a continuously measured quantum system from `ts[0]`, with ħ = 1, or filter its measured record.

    An operator is any coefficient that is not random, a QuTiP Qobj, or a sum in QuTiP's form [H0, [H1, factor]].

    Args:
        measured: the jump operators L whose light is detected. Each gives a record dY = √η ⟨L + L†⟩ dt + dW.
        state: a ket or a density matrix, which is normalised; or `PerPath` of them.
        unmeasured: the jump operators whose light is lost.
        efficiency: one η, or one for each measured L.
        heterodyne: whether to split each measured L into the channels L/√2 and −iL/√2.
        observables: operators, whose expectations are kept.
        keep_states: by default, only if there are no observables.
        record: (t, y), to filter in place of a drawn record. y is Y on the grid t, which holds `ts`.
        n_paths: 1 by default, or that of `record`.
        rng: None, an integer or a NumPy Generator.
        dt: the longest step. Without `dt` and `tol`, each interval of a record is a step.
        tol: in place of `dt`, a target for the bias in the mean of each observable, or else of the state, relative to
            its largest size; 1e-3 by default.
        params: a value for each symbol in the operators. Arrays make a sweep, whose shape leads every result.
        dtype: complex128 or complex64, or their real forms.
        progress: whether to show a bar. None shows one when a terminal or notebook waits for two seconds.
        executor: a concurrent.futures.Executor or a Dask Client to spread the paths over.
    """
    first, states = read_states(state)
    system = _read_system(hamiltonian, measured, first, unmeasured, efficiency, heterodyne, observables)
    values, dtype = read_params(system.parameters, params), read_dtype(dtype, is_complex=True)
    keeps_states = observables is None if keep_states is None else read_flag("keep_states", keep_states)
    dt, tol = read_step_length(dt, tol, dtype, has_grid=record is not None)
    if record is not None and rng is not None:
        raise ValueError("give rng or record, not both: a record has its own noise")
    filtered = None if record is None else read_record(record, ts, system.n_channels)
    counts = {"record": len(filtered.y) if filtered else None, **values.path_counts}
    counts["state"] = states.n_paths if states else None
    given = RunArguments(n_paths, rng, progress=progress, executor=executor)
    run = read_run(ts, given, system.n_channels, counts)
    _check_output(run, system, values, keeps_states, dtype)
    span = float(run.ts[0]), float(run.ts[-1])
    members = tuple(MeasuredMember(system.bind(point), span, states) for point in values.points())
    with threads.serial_blas():
        steps = MeasuredSteps(run, members, filtered, dtype)
        is_constant = steps.typical[0].is_constant
        steps.typical[0].check_hamiltonian()
        if filtered:
            _check_jumps(filtered, steps.typical)
            if tol is None and dt is None and not is_constant:  # something may hide within an interval
                tol = DEFAULT_TOL
        is_complex = _is_complex(system, steps.typical, paths_differ=bool(values.path_counts))
        n_observed = len(system.observables) * (1 if is_complex is False else 2)
        parts = measured_parts(system.start.size * keeps_states, n_observed, system.n_channels, dtype)
        runner_of = partial(measured_runner, dtype, is_complex is not False)
        task = Task(members, *steps.lay(dt, tol), runner_of, parts, are_threadsafe=steps.typical[0].is_all_constant)
        runner = task.ready()
        out, _ = all_paths(run, task, runner)
    out = State(**{name: _by_point(part, values) for name, part in out.items()})
    if n_lost := int((~np.isfinite(out["log_likelihood"][..., -1, 0])).sum()):
        alert(f"{n_lost} path(s) lost their state to the range of {dtype}, and hold NaN; give a smaller dt")
    if filtered:
        out["record"][:] = filtered.y[:, filtered.saved] - filtered.y[:, :1]
    return Trajectories(
        run.ts,
        out["states"].reshape(*out["states"].shape[:-1], *system.start.shape) if keeps_states else None,
        None if observables is None else _expectations(out["expectations"], is_complex, dtype),
        out["record"],
        out["log_likelihood"][..., 0],
        {"method": "filter" if filtered else "trajectories", "n_steps": runner.n_steps, "backend": "cpu"},
        values.values,
    )


def _read_system(
    hamiltonian: OperatorLike, measured: OperatorsLike, state: np.ndarray, unmeasured: OperatorsLike,
    efficiency: ArrayLike, heterodyne: bool, observables: OperatorsLike,
) -> System:  # fmt: skip
    dim, lists = len(state), {"measured": measured, "unmeasured": unmeasured, "observables": observables}
    energy = read_operator("hamiltonian", hamiltonian, dim)
    detected, lost, observed = (read_operators(name, value, dim) for name, value in lists.items())
    shares = read_efficiencies(efficiency, len(detected))
    system = System(energy, detected, lost, observed, shares, read_flag("heterodyne", heterodyne), state)
    if system.n_channels > MAX_NOISES:
        raise ValueError(f"measured must give at most the limit of {MAX_NOISES} channels, got {system.n_channels}")
    if system.is_density:
        check_memory(64 * dim**2, f"a density matrix of {dim} levels", "use fewer levels, or a ket with no losses")
    return system


def _check_output(run: Run, system: System, params: Params, keeps_states: bool, dtype: np.dtype) -> None:
    parts = measured_parts(system.start.size * keeps_states, len(system.observables), system.n_channels, dtype)
    remedy = "give observables in place of the states, or use" if keeps_states else "use"
    n_bytes = params.n_points * run.n_paths * len(run.ts) * bytes_of(parts)
    check_memory(n_bytes, f"with n_paths={run.n_paths}, the trajectories", f"{remedy} fewer paths, times or points")


def _check_jumps(record: Record, points: list[Operators]) -> None:
    jumps = abs(np.diff(record.y, axis=1)).max(axis=(0, 1))
    for operators in points:
        for jump, c in zip(jumps, operators.channels):
            if jump * math.sqrt(max(norm_bound(loss_rate([c.at(t)])).max() for t in operators.probes)) > MOST_KICK:
                raise ValueError(
                    f"record moves by {jump:.3g} in one interval, far more than {c.name} can explain; "
                    "scale y so that its noise has the variance dt"
                )


def _is_complex(system: System, points: list[Operators], paths_differ: bool) -> bool | None:
    """Return whether some observable is not Hermitian, or None if only the run can tell."""
    observables = [(o, operators.probes[0]) for operators in points for o in operators.observables]
    if not all(is_hermitian(o.at(t)) for o, t in observables):
        return True
    differs = paths_differ and any(binding.template(*stated, False) for stated in system.observables)
    return None if differs or not all(o.is_constant for o, _ in observables) else False


def _expectations(parts: np.ndarray, is_complex: bool | None, dtype: np.dtype) -> np.ndarray:
    if is_complex is None:
        is_complex = bool(abs(parts[..., 1::2]).max() > SKEW * abs(parts).max())
        parts = parts if is_complex else parts[..., ::2]
    parts = np.ascontiguousarray(parts, np.finfo(dtype).dtype)
    return parts.view(dtype) if is_complex else parts


def _by_point(part: np.ndarray, params: Params) -> np.ndarray:
    """View a part with the shape of the sweep in front."""
    return by_member(part, params.n_points).reshape(*params.shape, len(part), *part.shape[-2:])
