"""A run of one linear equation from its initial value, as `solve`, `expand`, `estimate` and `lyapunov` ask for it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from ..base import checks
from ..base.combinations import SPARSE_MASS, check_combination
from ..engines.ranges import slot_size
from ..equations.coefficients import is_scipy
from ..equations.equation import LinearSDE
from ..equations.evaluation import TurnedComplex
from ..equations.inputs import PrecisionLike, StartLike, TimesLike
from ..equations.model import Model
from ..equations.samples import PerPath, representatives
from ..equations.units import with_fitting_unit
from ..noise.noise import Noise
from .initial_value import InitialValueRun
from .loop import Runner
from .lost_paths import LostPaths
from .run import RunArguments, read_dtype, read_flag, read_run
from .state import Part, Parts
from .task import Task

Result = TypeVar("Result")


class LinearMember(NamedTuple):
    """A linear equation and its initial value, as a member of a task."""

    model: Model
    x0: np.ndarray  # (dim, columns)

    @property
    def parts(self) -> Parts:
        """A slot of the part "x" holds a state, and then the log norm of a normalised one."""
        size = slot_size(self.model.rows * self.x0.shape[1], self.x0.dtype, self.model.normalises)
        return {"x": Part(size, self.x0.dtype)}

    @property
    def first_path(self) -> int:
        return self.model.first_path

    def for_paths(self, paths: range) -> "LinearMember":
        model, rows = self.model, slice(paths.start, paths.stop)
        starts = model.starts and model.starts.of_paths(rows)
        return self._replace(model=replace(model, sde=model.sde.of_paths(rows), starts=starts, first_path=paths.start))

    def own_values(self, paths: range) -> np.ndarray:
        own = (self.model.evaluator.own(value, paths) for value in self.model.sde.per_path_values)
        return np.hstack([values.reshape(len(paths), -1) for values in own])

    def on_path(self, path: int) -> "LinearMember":
        model = self.model
        return self._replace(
            model=replace(model, sde=model.sde.on_path((path - self.first_path) % (model.n_paths or 1)))
        )


@dataclass(frozen=True)
class Request(InitialValueRun):
    model: Model

    @property
    def starts(self) -> PerPath | None:
        return self.model.starts

    @property
    def has_own_values(self) -> bool:
        return bool(self.model.n_paths or self.model.starts)

    @property
    def normalises(self) -> bool:
        return self.model.normalises

    def warn_of(self, lost: LostPaths, n_paths: int) -> None:
        lost.warn(n_paths, self.x0.dtype, self.model)

    @property
    def start(self) -> np.ndarray:
        """x0 as a matrix of the shape (dim, columns), with the constant that offsets act on."""
        x = self.x0.reshape(self.model.rows, -1)
        return np.vstack([x, np.full((1, 1), self.model.unit, x.dtype)]) if self.model.has_offsets else x

    @property
    def member(self) -> LinearMember:
        return LinearMember(self.model, self.start)

    def for_equation(self, sde: LinearSDE) -> "Request":
        """Return the request for another equation of this kind. Rows that it has in addition start from zero."""
        model, x0 = self.model, self.x0
        starts = model.starts
        if sde.dim_at(model.start) > model.rows:
            x0 = np.concatenate([np.atleast_1d(x0), np.zeros_like(np.atleast_1d(x0))])
            starts = starts and starts.with_values(np.hstack([starts.values, np.zeros_like(starts.values)]))
        made = replace(model, sde=sde, starts=starts, columns=model.columns or model.rows)
        return replace(self, model=with_fitting_unit(made, float(self.ts[-1] - self.ts[0]), x0), x0=x0)

    def for_pilots(self) -> "Request":
        """Return the request with its paths reordered, so that the first few stand for all of their own values."""
        model, own = self.model, self.model.sde.per_path_values
        if not own and model.starts is None:
            return self
        rows = representatives(own, self.n_paths)
        starts = model.starts and model.starts.of_paths(rows)
        return replace(self, model=replace(model, sde=model.sde.of_paths(rows), starts=starts, all_jumps=model.jumps))

    def serve(self, run: Callable[["Request"], Result]) -> Result:
        return super().serve(lambda request: request.real_or_complex(run))

    def real_or_complex(self, run: Callable[["Request"], Result]) -> Result:
        """Call `run`, and call it again in complex numbers if a function of time turns out to need them."""
        try:
            return run(self)
        except TurnedComplex:
            x0 = self.x0.astype(np.result_type(self.x0, np.complex64))
            return run(replace(self, model=replace(self.model, allows_complex=True), x0=x0))


def linear_task(
    requests: Sequence[Request], noise: Noise, saves: np.ndarray,
    runner: Callable[[LinearMember, Noise, np.ndarray], Runner], parts: Parts | None = None,
) -> Task[LinearMember]:  # fmt: skip
    """Return the task that runs each request's equation. By default it saves their states."""
    members, first = tuple(request.member for request in requests), requests[0]
    are_threadsafe = first.backend == "cpu" and not first.model.n_functions
    return Task(members, noise, saves, runner, parts or members[0].parts, are_threadsafe)


def read_equation(sde: object) -> LinearSDE:
    if not isinstance(sde, LinearSDE):
        raise TypeError(f"sde must be a LinearSDE, such as mg.LinearSDE(drift=B, diffusion=A), got {checks.show(sde)}")
    sde.check_numerical()
    return sde


def read_request(sde: LinearSDE, ts: TimesLike, x0: StartLike, given: RunArguments, normalize: bool = False) -> Request:
    """Check the arguments of a call on a linear equation, whose parameters have their values already."""
    ts, on_device = checks.times("ts", ts), given.backend == "cuda" and checks.is_on_device(x0)
    shared, starts = _read_starts(x0)
    is_matrix = shared is None or shared.ndim > 1
    others = {"a matrix x0": is_matrix, "normalize=True": normalize, 'backend="cuda"': given.backend == "cuda"}
    check_combination({SPARSE_MASS: sde.mass, "coloured noise": sde.processes, **others})
    model = Model(sde, float(ts[0]), None if shared is None else math.prod(shared.shape[1:]), starts=starts)
    model.evaluator.check_span(ts)
    is_random = model.is_pathwise and not model.is_separable
    check_combination({"field noise": sde.field_noise, SPARSE_MASS: sde.mass, "random coefficients": is_random})
    start = _start(shared, model, given.dtype)
    normalises, allows_complex = _normalises(normalize, model, start), start.dtype.kind == "c"
    model = with_fitting_unit(model, float(ts[-1] - ts[0]), start)
    model = model.with_settings(normalises, allows_complex)
    own = "the values of PerPath" if len(model.sampled) < len(model.data) else "what is Sampled"
    counts = {own: model.n_paths, "x0": starts.n_paths if starts else None}
    run = read_run(ts, given, model.n_channels, counts, on_device)
    return Request(**vars(run), model=model, x0=start)


def _read_starts(x0: StartLike) -> tuple[np.ndarray | None, PerPath | None]:
    """Return the x0 that all paths share, or else the largest of theirs together with all of them as rows."""
    value, starts = checks.on_host(x0), None
    if isinstance(value, PerPath):
        starts = value.with_values(value.values.reshape(value.n_paths, -1))
        value = value.values[abs(starts.values).argmax() // starts.values.shape[1]]
    return None if value is None else checks.array("x0", value.toarray() if is_scipy(value) else value), starts


def _start(x0: np.ndarray | None, model: Model, dtype: PrecisionLike) -> np.ndarray:
    d = model.rows
    if model.has_offsets and (x0 is None or x0.ndim > 1):
        got = "None" if x0 is None else f"shape {x0.shape}"
        raise ValueError(f"x0 must be a vector of shape ({d},) when the equation has offsets, got {got}")
    x0 = np.eye(d) if x0 is None else x0
    if x0.ndim > 2 or (x0.shape or (1,))[0] != d or not x0.size:
        hint = "; flatten a field with .ravel()" if x0.size == d else ""
        raise ValueError(f"x0 must have shape ({d},) or ({d}, m), or be None, got shape {x0.shape}{hint}")
    sizes = abs(x0.reshape(1, -1) if model.starts is None else model.starts.values).max(axis=1)
    with np.errstate(over="ignore"):
        x0 = x0.astype(read_dtype(dtype, model.is_complex or x0.dtype.kind == "c"))
    real = np.finfo(x0.dtype)
    if real.bits == 32 and not model.has_offsets and ((sizes > 0) & (sizes < real.tiny)).any():
        raise ValueError(f"x0 is too small for dtype {x0.dtype}; use float64")
    if not np.isfinite(x0).all():
        raise ValueError(f"x0 is too large for dtype {x0.dtype}; use float64")
    return x0


def _normalises(normalize: bool, model: Model, x0: np.ndarray) -> bool:
    if not read_flag("normalize", normalize):
        return False
    check_combination({"normalize=True": True, "offsets": model.has_offsets})
    if not (x0.any() if model.starts is None else model.starts.values.any(axis=1).all()):
        raise ValueError("normalize=True needs an x0 that is not zero on any path, since zero has no direction")
    return True
