"""The arguments of a call for an equation that reads the state, checked before any work is done."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..codegen.formulas import evaluate
from ..runtime.base import checks
from ..runtime.base.alerts import alert
from ..runtime.base.combinations import check_combination
from ..runtime.equations.assumptions import BREAKS, warn_of_broken
from ..runtime.equations.inputs import StartLike, TimesLike
from ..runtime.equations.samples import PerPath, Sampled, Value
from ..runtime.parameters.values import Params
from ..runtime.stepping.initial_value import InitialValueRun
from ..runtime.stepping.lost_paths import LostPaths
from ..runtime.stepping.run import RunArguments, read_dtype, read_flag, read_run
from ..symbolic.symbols import t
from .dynamics import MIDDLE
from .statement import StatedSDE


@dataclass(frozen=True)
class FlowRequest(InitialValueRun):
    own_starts: PerPath | None
    has_own_parameters: bool

    @property
    def starts(self) -> PerPath | None:
        return self.own_starts

    @property
    def has_own_values(self) -> bool:
        return self.has_own_parameters or self.own_starts is not None

    def warn_of(self, lost: LostPaths, n_paths: int) -> None:
        if not lost.n_overflows:
            return
        (time, size), count = lost.first, f"{lost.n_overflows} of {n_paths} paths"
        when = f"and hold NaN from then on; the first near t = {time:.6g}" + f", where ‖x‖ was {size:.2g}" * (size > 0)
        if size < 0:
            cause = "The equation is too stiff there for these steps"
            alert(f"{count} could not be followed, {when}. {cause}; give a smaller dt, or tol")
        else:
            remedy = "End ts before that, or declare a state nonnegative if it should stay so"
            alert(f"{count} exploded or met a point where the formulas have no value, {when}. {remedy}")


def read_flow_request(
    sde: StatedSDE, params: Params, ts: TimesLike, x0: StartLike, given: RunArguments, normalize: bool
) -> FlowRequest:
    on_device, value = given.backend == "cuda" and checks.is_on_device(x0), checks.on_host(x0)
    if value is None:
        raise ValueError(f"an SDE needs x0, with a number for each of {checks.show(list(sde.state))}")
    rows = value.values if isinstance(value, PerPath) else checks.array("x0", value)[None]
    if rows.shape[1:] != (sde.dim,) and (rows.ndim, sde.dim) != (1, 1):
        raise ValueError(
            f"x0 must have shape ({sde.dim},), with a number for each symbol of the state, got shape {rows.shape[1:]}; "
            "give several starts as mg.PerPath"
        )
    numbers = {n: v.values if isinstance(v, PerPath | Sampled) else np.asarray(v) for n, v in params.given.items()}
    is_complex = any(array.dtype.kind == "c" for array in (rows, *numbers.values()))
    is_other = read_dtype(given.dtype, is_complex) != np.dtype(float)
    check_combination(
        {"SDE": True, "normalize=True": read_flag("normalize", normalize), "complex or single precision": is_other}
    )
    table = rows.reshape(len(rows), -1).astype(float)
    _check_signs(sde, table, numbers)
    starts = value.with_values(table) if isinstance(value, PerPath) else None
    counts = params.path_counts | {"x0": starts.n_paths if starts else None}
    run = read_run(ts, given, sde.n_noises, counts, on_device)
    _check_roots(sde, table, float(run.ts[0]), numbers)
    start = table[abs(table).max(axis=1).argmax()].reshape(rows.shape[1:])
    return FlowRequest(**vars(run), x0=start, own_starts=starts, has_own_parameters=bool(params.path_counts))


def _check_signs(sde: StatedSDE, starts: np.ndarray, numbers: Mapping[str, np.ndarray]) -> None:
    """SymPy may have simplified the formulas by what their symbols assume."""
    for x, sign, least in zip(sde.state, sde.dynamics.signs, starts.min(axis=0)):
        if (sign == "positive" and least <= 0) or (sign == "nonnegative" and least < 0):
            cause = f"its symbol is {sign}" if x.is_nonnegative else "its root is taken"
            raise ValueError(f"x0 must be {sign} in {x}, since {cause}, got {least:g}")
    facts = (
        (symbol.name, fact) for symbol in sde.parameter_symbols for fact in BREAKS if symbol.assumptions0.get(fact)
    )
    warn_of_broken(facts, {name: PerPath(array.ravel()) for name, array in numbers.items()})


def _check_roots(sde: StatedSDE, starts: np.ndarray, time: float, numbers: Mapping[str, np.ndarray]) -> None:
    """Steps take the root of a negative number to be 0, which mends an overshoot but would hide a wrong start."""
    own = sde.dynamics
    values = {
        p.name: numbers[name].ravel()[0] for p, name in zip(own.parameters, sde.parameters) if numbers[name].size == 1
    }
    values |= {MIDDLE.name: time} | {x.name: column for x, column in zip(own.state, starts.T)}
    known = tuple(
        r for r in own.radicands if not r.is_Symbol and {s.name for s in r.free_symbols - {t}} <= values.keys()
    )
    if known and any(np.min(found) < -1e-12 for found in evaluate("drift", known, 0, (), time, params=values)):
        raise ValueError("x0 lies where the formulas take the root of a negative number; start where they have a value")


def typical(value: Value) -> float:
    """Return one number for a parameter, even if it differs between paths or times."""
    return float(np.mean(value.values if isinstance(value, PerPath | Sampled) else value))
