"""`trajectories`: the public call."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..runtime.accuracy.options import DEFAULT_TOL, read_step_options
from ..runtime.base import checks, threads
from ..runtime.base.alerts import alert
from ..runtime.base.limits import MAX_NOISES, check_memory
from ..runtime.equations.equation import LinearSDE
from ..runtime.noise.sources import Drawn
from ..runtime.parameters.values import read_params
from ..runtime.results.trajectories import Trajectories
from ..runtime.stepping.request import read_request
from .cases import Cases, read_states
from .inputs import read_efficiencies, read_operator, read_operators
from .record import Record, read_record
from .run import Task, all_paths, points_of
from .stages import loss_rate
from .system import SKEW, Operators, System, is_hermitian, norm_bound
from .work import Outputs

MOST_KICK = 1e5  # of |ΔY| ‖c‖ in one interval of a record, whose exponential takes time in proportion


def trajectories(
    hamiltonian: Any,
    measured: Any,
    ts: Any,
    *,
    state: Any,
    unmeasured: Any = (),
    efficiency: Any = 1,
    heterodyne: bool = False,
    observables: Any = None,
    keep_states: bool | None = None,
    record: Any = None,
    n_paths: int | None = None,
    rng: Any = None,
    dt: float | None = None,
    tol: float | None = None,
    params: Any = None,
    dtype: Any = None,
    progress: bool | None = None,
    executor: Any = None,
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
    state, states = read_states(state)
    system = _read_system(hamiltonian, measured, state, unmeasured, efficiency, heterodyne, observables)
    cases = Cases(system, read_params(system.parameters, params), states)
    keeps_states = observables is None if keep_states is None else _flag("keep_states", keep_states)
    # What does not concern the system is read as `solve` reads it.
    request = read_request(LinearSDE(drift=1j), ts, None, n_paths, rng, None, "cpu", dtype, progress, executor)
    _, dt, tol, _ = read_step_options(request, None, dt, given := tol)[:4]
    if record is not None and rng is not None:
        raise ValueError("give rng or record, not both: a record has its own noise")
    noise = Drawn(request.key, system.n_channels) if record is None else read_record(record, ts, system.n_channels)
    request = replace(request, n_paths=_n_paths(cases, noise, None if n_paths is None else request.n_paths))
    task = Task(cases, request.ts, noise, request.x0.dtype, keeps_states, False, tol, dt or math.inf)
    _check_output(task, request.n_paths)
    with threads.serial_blas():
        points = points_of(cases, 0, request.ts)
        points[0].check_hamiltonian()
        if task.record:
            _check_jumps(task.record, points)
            if given is None and dt is None:  # only an operator that varies can hide something within an interval
                task = replace(task, tol=None if points[0].is_constant else DEFAULT_TOL)
        is_complex = _is_complex(cases, points)
        task = replace(task, is_complex=is_complex is not False)
        first = task.group(0, points)
        out, n_steps = all_paths(task.with_step(first), first, request.n_paths, progress, executor)
    expectations = None if observables is None else _expectations(out.expectations, is_complex, task.dtype)
    return _result(task, out, expectations, n_steps)


def _read_system(
    hamiltonian: Any, measured: Any, state: np.ndarray, unmeasured: Any, efficiency: Any, heterodyne: Any,
    observables: Any,
) -> System:  # fmt: skip
    dim, lists = len(state), {"measured": measured, "unmeasured": unmeasured, "observables": observables}
    energy = read_operator("hamiltonian", hamiltonian, dim)
    detected, lost, observed = (read_operators(name, value, dim) for name, value in lists.items())
    shares = read_efficiencies(efficiency, len(detected))
    system = System(energy, detected, lost, observed, shares, _flag("heterodyne", heterodyne), state)
    if system.n_channels > MAX_NOISES:
        raise ValueError(f"measured must give at most the limit of {MAX_NOISES} channels, got {system.n_channels}")
    if system.is_density:
        check_memory(64 * dim**2, f"a density matrix of {dim} levels", "use fewer levels, or a ket with no losses")
    return system


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {checks.show(value)}")
    return bool(value)


def _n_paths(cases: Cases, noise: Drawn | Record, given: int | None) -> int:
    counts = {"n_paths": given, "record": len(noise.y) if isinstance(noise, Record) else None, **cases.counts}
    known = {name: count for name, count in counts.items() if count is not None}
    if len(set(known.values())) > 1:
        found = " and ".join(f"{count} from {name}" for name, count in known.items())
        raise ValueError(f"n_paths must be one number, got {found}")
    return next(iter(known.values()), 1)


def _check_output(task: Task, n_paths: int) -> None:
    n_kept, *others = task.sizes
    n_saved = task.cases.params.n_points * n_paths * len(task.ts)
    remedy = "give observables in place of the states, or use" if n_kept else "use"
    n_bytes = n_saved * (n_kept * task.dtype.itemsize + 8 * (sum(others) + 1))
    check_memory(n_bytes, f"with n_paths={n_paths}, the trajectories", f"{remedy} fewer paths, times or points")


def _check_jumps(record: Record, points: list[Operators]) -> None:
    jumps = abs(np.diff(record.y, axis=1)).max(axis=(0, 1))
    for operators in points:
        for jump, c in zip(jumps, operators.channels):
            if jump * math.sqrt(max(norm_bound(loss_rate([c.at(t)])).max() for t in operators.probes)) > MOST_KICK:
                raise ValueError(
                    f"record moves by {jump:.3g} in one interval, far more than {c.name} can explain; "
                    "scale y so that its noise has the variance dt"
                )


def _is_complex(cases: Cases, points: list[Operators]) -> bool | None:
    """Whether some observable is not Hermitian. None if only the run can tell."""
    observables = [(o, operators.probes[0]) for operators in points for o in operators.observables]
    if not all(is_hermitian(o.at(t)) for o, t in observables):
        return True
    differs = bool(cases.counts) and any(sde.parameters for _, sde in cases.system.observables)
    return None if differs or not all(o.is_constant for o, _ in observables) else False


def _expectations(parts: np.ndarray, is_complex: bool | None, dtype: np.dtype) -> np.ndarray:
    if is_complex is None:
        is_complex = bool(abs(parts[..., 1::2]).max() > SKEW * abs(parts).max())
        parts = parts if is_complex else parts[..., ::2]
    parts = np.ascontiguousarray(parts, np.finfo(dtype).dtype)
    return parts.view(dtype) if is_complex else parts


def _result(task: Task, out: Outputs, expectations: np.ndarray | None, n_steps: int) -> Trajectories:
    params, start = task.cases.params, task.cases.system.start
    lead = (*params.shape, *out.record.shape[1:3])
    if n_lost := int((~np.isfinite(out.log_likelihood[:, :, -1])).sum()):
        alert(f"{n_lost} path(s) lost their state to the range of {task.dtype}, and hold NaN; give a smaller dt")
    if task.record:
        out.record[:] = task.record.y[:, task.record.saved] - task.record.y[:, :1]
    return Trajectories(
        task.ts,
        out.states.reshape(*lead, *start.shape) if task.keeps_states else None,
        None if expectations is None else expectations.reshape(*lead, expectations.shape[-1]),
        out.record.reshape(*lead, out.record.shape[-1]),
        out.log_likelihood.reshape(lead),
        {"method": "filter" if task.record else "trajectories", "n_steps": n_steps, "backend": "cpu"},
        params.values,
    )
