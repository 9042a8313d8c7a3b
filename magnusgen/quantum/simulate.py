"""`trajectories`: the public call."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..runtime.accuracy.options import DEFAULT_TOL, read_step_length
from ..runtime.base import checks, threads
from ..runtime.equations.binding import UNIT
from ..runtime.equations.inputs import (
    ClicksLike,
    EfficiencyLike,
    ExecutorLike,
    GradientLike,
    OperatorLike,
    OperatorsLike,
    ParamsLike,
    PrecisionLike,
    QuantumStateLike,
    RecordLike,
    RngLike,
    TimesLike,
)
from ..runtime.equations.samples import Value, is_complex
from ..runtime.jit import payoff
from ..runtime.noise.coloured.values import traces_at
from ..runtime.parameters.values import read_params
from ..runtime.results.trajectories import Trajectories
from ..runtime.stepping.batches import all_paths
from ..runtime.stepping.run import RunArguments, read_dtype, read_flag, read_run
from ..runtime.stepping.task import Task
from .arguments import check_filter, check_output, read_system
from .checks import check_record
from .clicks import read_clicks
from .coloured import on_half_steps, with_processes
from .foreign import check_dims
from .outcome import Outcome, are_complex
from .record import Record, read_record
from .states import read_states
from .stepper import measured_parts, measured_runner
from .steps import MeasuredSteps
from .sweeps import Cases
from .system import System


def trajectories(
    hamiltonian: OperatorLike,
    measured: OperatorsLike = (),
    ts: TimesLike | None = None,
    *,
    state: QuantumStateLike,
    unmeasured: OperatorsLike = (),
    counted: OperatorsLike = (),
    efficiency: EfficiencyLike = 1,
    heterodyne: bool = False,
    observables: OperatorsLike = None,
    keep_states: bool | None = None,
    record: RecordLike = None,
    clicks: ClicksLike = None,
    n_paths: int | None = None,
    rng: RngLike = None,
    dt: float | None = None,
    tol: float | None = None,
    params: ParamsLike = None,
    gradient: GradientLike = None,
    dtype: PrecisionLike = None,
    progress: bool | None = None,
    executor: ExecutorLike = None,
) -> Trajectories:
    """Simulate a continuously measured quantum system from `ts[0]`, with ħ = 1, or filter what was measured on it.

    An operator is any coefficient that is not random, a QuTiP Qobj or QobjEvo, or a sum [H0, [H1, factor], ...].

    Args:
        hamiltonian: H, or None.
        measured: the jump operators L whose light is detected by homodyning. Each gives dY = √η ⟨L + L†⟩ dt + dW.
        ts: the times to save, the start first. It must be given.
        state: a ket or a density matrix, which is normalised; or `PerPath` of them.
        unmeasured: the jump operators whose light is lost.
        counted: the jump operators L whose photons are counted. Each clicks at the rate ⟨L†L⟩.
        efficiency: one η, or one for each measured L. It may be a formula in parameters.
        heterodyne: whether to split each measured L into the channels L/√2 and −iL/√2.
        observables: operators, whose expectations are kept.
        keep_states: by default, only if there are no observables.
        record: (t, y), to filter in place of a drawn record. y is Y on the grid t, which holds `ts`.
        clicks: (path, channel, time), sorted by path and then time, to filter in place of drawn clicks.
        n_paths: 1 by default, or that of `record`. Give it with the `clicks` of several paths.
        rng: None, an integer or a NumPy Generator.
        dt: the longest step. Without `dt` and `tol`, each interval of a record is a step.
        tol: in place of `dt`, a target for the bias in the mean of all that is returned, relative to its largest
            size, or for a filter the error of a path; 1e-3 by default.
        params: a value for each symbol in the operators. Arrays make a sweep, whose shape leads every result.
            A symbol in the Hamiltonian may be an `OU` or a `Spectrum`.
        gradient: for a filter, the parameters in which `log_likelihood_gradients` holds derivatives.
        dtype: complex128 or complex64, or their real forms.
        progress: whether to show a bar. None shows one when a terminal or notebook waits for two seconds.
        executor: a concurrent.futures.Executor or a Dask Client to spread the paths over.

    Returns:
        `Trajectories`, whose arrays start with the axes (*sweep, n_paths, len(ts)).

    Example:
        >>> import magnusgen as mg
        >>> decay = [[0, 1], [0, 0]]
        >>> result = mg.trajectories(None, ts=[0, 50], state=[0, 1], counted=[decay], n_paths=3, rng=1)
        >>> result.counts[:, -1, 0]
        array([1, 1, 1])
    """
    payoff.begin_call()
    if ts is None:
        raise TypeError("trajectories needs ts, the times to save; with no measured operators, give it as ts=...")
    times, (first, states) = checks.times("ts", ts), read_states(state)
    lists = {"measured": measured, "unmeasured": unmeasured, "counted": counted, "observables": observables}
    system = read_system(hamiltonian, lists, first, efficiency, read_flag("heterodyne", heterodyne), times)
    check_dims({"state": state, "hamiltonian": hamiltonian, **lists}, times[0])
    values, dtype = read_params(system.parameters, params, gradient, True), read_dtype(dtype, is_complex=True)
    keeps_states = observables is None if keep_states is None else read_flag("keep_states", keep_states)
    dt, tol = read_step_length(dt, tol, dtype, has_grid=record is not None)
    check_filter(system, record is not None, clicks is not None, rng is not None, bool(values.gradient))
    system = with_processes(system, values.processes, record is not None or clicks is not None)
    filtered = None if record is None else read_record(record, ts, system.n_channels)
    counts = {"record": len(filtered.y) if filtered else None, **values.path_counts}
    counts["state"] = states.n_paths if states else None
    run = read_run(ts, RunArguments(n_paths, rng, progress=progress, executor=executor), system.n_channels, counts)
    check_output(run, system, values, keeps_states, dtype)
    if clicks is not None:
        filtered = filtered or Record(run.ts, np.empty((run.n_paths, len(run.ts), 0)), np.arange(len(run.ts)))
        filtered = replace(filtered, clicks=read_clicks(clicks, run.n_paths, len(system.counted), run.ts))
    cases = Cases(system, values, states, run.n_paths, (float(run.ts[0]), float(run.ts[-1])), bool(filtered))
    with threads.serial_blas():
        filtered = filtered and replace(filtered, is_repeated=cases.is_joined)
        if filtered and tol is None and dt is None and not cases.is_constant:  # something may hide within an interval
            tol = DEFAULT_TOL
        return _solved(MeasuredSteps(run, cases, filtered, dtype, keeps_states, tol), dt, observables is not None)


def _solved(steps: MeasuredSteps, dt: float | None, has_observables: bool) -> Trajectories:
    """Run once, or once for each parameter of the gradient, on the steps of the plain call."""
    cases, system, record, typical = steps.cases, steps.cases.system, steps.record, steps.typical
    typical[0].check_hamiltonian()
    if record:
        check_record(record, typical)
    (noise, saves), has_imaginary = steps.lay(dt), are_complex(cases, typical)
    n_observed = len(system.observables) * (1 if has_imaginary is False else 2)
    runner_of = partial(measured_runner, steps.dtype, has_imaginary is not False)

    def run(own: System, extra: dict[str, Value]) -> Outcome:
        n_kept, lists_clicks = system.start.size * steps.keeps_states, bool(system.counted) and not record
        parts = measured_parts(system, n_kept, n_observed + own.is_dual, steps.dtype, lists_clicks)
        task = Task(cases.members(own, extra), noise, saves, runner_of, parts, typical[0].is_all_constant)
        out, _ = all_paths(replace(steps.run, n_paths=cases.n_run), task, task.ready())
        return Outcome(cases.by_point(out), cases, record)

    gradients, outcome = {}, None
    for name in cases.params.gradient:
        reals = tuple(key for key, value in next(cases.params.points()).items() if not is_complex(value))
        # In this unit the derivative is about as large as the state, and a power of 2 rounds nothing.
        unit = math.ldexp(0.5, math.frexp(float(np.abs(np.asarray(cases.params.given[name])).max()) or 1)[1])
        outcome = run(system.differentiated(name, reals), {UNIT: np.float64(unit)})
        gradients[name] = outcome.shaped(outcome.out["expectations"])[..., -1] / unit
    stats = {"method": "filter" if record else "trajectories", "n_steps": int(saves[-1] - saves[0]), "backend": "cpu"}
    outcome = outcome or run(system, {})
    result = outcome.result(steps.run.ts, n_observed if has_observables else None, has_imaginary, stats, gradients)
    return replace(result, traces=traces_at(result.params, on_half_steps(noise), result.ts))
