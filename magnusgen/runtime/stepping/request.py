"""The arguments that `solve`, `expand` and `estimate` share, checked before any work."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..base import checks, threads
from ..base.limits import MAX_NOISES, MAX_PATHS, check_memory
from ..engines.cuda import device
from ..equations.coefficients import is_scipy
from ..equations.equation import LinearSDE
from ..equations.evaluation import TurnedComplex
from ..equations.model import Model
from ..equations.samples import PerPath, representatives
from ..jit import payoff
from ..noise.brownian import Brownian, key_from
from ..noise.sources import Key

Result = TypeVar("Result")


@dataclass(frozen=True)
class Request:
    model: Model
    ts: np.ndarray
    x0: np.ndarray  # as given, in the dtype of the result; of a `PerPath`, the largest
    n_paths: int
    key: Key
    brownian: Brownian | None
    backend: str
    progress: bool | None
    executor: Executor | None
    on_device: bool = False  # whether paths are handed over as CuPy arrays

    @property
    def start(self) -> np.ndarray:
        """x0 as a matrix (dim, columns), with the constant that offsets act on."""
        x = self.x0.reshape(self.model.rows, -1)
        return np.vstack([x, np.full((1, 1), self.model.unit, x.dtype)]) if self.model.has_offsets else x

    def for_equation(self, sde: LinearSDE) -> "Request":
        """The same for another equation of this kind. Rows that it has in addition start from zero."""
        model, x0 = self.model, self.x0
        starts = model.starts
        if sde.dim_at(model.start) > model.rows:
            x0 = np.concatenate([np.atleast_1d(x0), np.zeros_like(np.atleast_1d(x0))])
            starts = starts and starts.with_values(np.hstack([starts.values, np.zeros_like(starts.values)]))
        made = model.for_equation(sde, starts)
        made.unit = made.fitting_unit(float(self.ts[-1] - self.ts[0]), x0.dtype)
        return replace(self, model=made, x0=x0)

    def for_pilots(self) -> "Request":
        """The same with paths whose first few stand for all, however their own values are ordered."""
        model = self.model
        own = [value for value in model.data if value.n_paths]
        if not own and model.starts is None:
            return self
        rows = representatives(own, self.n_paths)
        made = model.for_equation(model.sde.of_paths(rows), model.starts and model.starts.of_paths(rows))
        made.jumps = model.jumps
        return replace(self, model=made)

    def check_output(self, sweep: tuple[int, ...] = (), copies: int = 1) -> None:
        """Refuse xs, with the shape of a sweep in front, unless there is room for so many arrays like it."""
        shape = (*sweep, self.n_paths, len(self.ts), *self.x0.shape)
        remedy = "mg.estimate averages without keeping paths, or save fewer times"
        what = f"with n_paths={self.n_paths}{' and the sweep in params' * bool(sweep)}, xs of shape {shape}"
        n_bytes, what = copies * math.prod(shape) * self.x0.itemsize, what + " and its gradients" * (copies > 1)
        if not self.on_device:
            check_memory(n_bytes, what, remedy)
        elif n_bytes > (free := device.free_bytes()):
            raise ValueError(
                f"{what} would take {n_bytes / 1e9:,.1f} GB, and the device has {free / 1e9:,.1f} GB free; "
                f"give x0 as a NumPy array to collect paths on the host. Also, {remedy}"
            )

    def serve(self, run: Callable[["Request"], Result]) -> Result:
        """`run`, and again in complex numbers if a function of time turns out to need them."""
        payoff.begin_call()
        with threads.serial_blas():
            self.model.evaluator.allows_complex = self.x0.dtype.kind == "c"
            try:
                return run(self)
            except TurnedComplex:
                self.model.evaluator.allows_complex = True
                return run(replace(self, x0=self.x0.astype(np.result_type(self.x0, np.complex64))))


def read_equation(sde: Any) -> LinearSDE:
    if not isinstance(sde, LinearSDE):
        raise TypeError(f"sde must be a LinearSDE, such as mg.LinearSDE(drift=B, diffusion=A), got {checks.show(sde)}")
    return sde


def read_request(
    sde: Any, ts: Any, x0: Any, n_paths: Any, rng: Any, brownian: Any, backend: Any, dtype: Any, progress: Any,
    executor: Any, normalize: Any = False,
) -> Request:  # fmt: skip
    sde, ts = read_equation(sde), checks.times("ts", ts)
    checks.choice("backend", backend, ("cpu", "cuda"))
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be None, True or False, got {checks.show(progress)}")
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, got {checks.show(executor)}")
    on_device, x0 = backend == "cuda" and checks.is_on_device(x0), checks.on_host(x0)
    starts = None
    if isinstance(x0, PerPath):
        starts = x0.with_values(x0.values.reshape(x0.n_paths, -1))
        x0 = x0.values[abs(starts.values).argmax() // starts.values.shape[1]]
    x0 = None if x0 is None else checks.array("x0", x0.toarray() if is_scipy(x0) else x0)
    if sde.parameters:
        raise ValueError(f"params must give a value for each parameter, and has none for {', '.join(sde.parameters)}")
    model = Model(sde, float(ts[0]), None if x0 is None else math.prod(x0.shape[1:]), starts=starts)
    if early := [c.t[0] for c in model.sampled if c.t[0] > ts[0] + 1e-12 * (ts[-1] - ts[0])]:
        raise ValueError(f"ts starts at {ts[0]:g}, but a Sampled coefficient has no value before t = {early[0]:g}")
    if sde.field_noise and model.is_pathwise and not model.is_separable:
        raise ValueError(
            f"field noise, or over {MAX_NOISES} additive noises, cannot be combined with random coefficients"
        )
    x0 = _start(x0, model, dtype)
    model.normalises = _normalises(normalize, model, x0)
    model.unit = model.fitting_unit(float(ts[-1] - ts[0]), x0.dtype)
    n_paths = _n_paths(n_paths, rng, brownian, model)
    key = key_from(rng)
    if backend == "cuda" and executor is not None:  # the workers need a device, and this process does not
        submit(executor, device.require).result()
    elif backend == "cuda":
        device.require()
    return Request(model, ts, x0, n_paths, key, brownian, backend, progress, executor, on_device)


def submit(executor: Executor, work: Callable[..., Result], *arguments: object) -> Future[Result]:
    """A future. Dask must not take it for an earlier call with the same arguments."""
    return executor.submit(work, *arguments, **({"pure": False} if hasattr(executor, "scheduler_info") else {}))


def _start(x0: np.ndarray | None, model: Model, dtype: Any) -> np.ndarray:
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
        x0 = x0.astype(_dtype(dtype, model.is_complex or x0.dtype.kind == "c"))
    real = np.finfo(x0.dtype)
    if real.bits == 32 and not model.has_offsets and ((sizes > 0) & (sizes < real.tiny)).any():
        raise ValueError(f"x0 is too small for dtype {x0.dtype}; use float64")
    if not np.isfinite(x0).all():
        raise ValueError(f"x0 is too large for dtype {x0.dtype}; use float64")
    return x0


def _normalises(normalize: Any, model: Model, x0: np.ndarray) -> bool:
    if not isinstance(normalize, bool | np.bool_):
        raise TypeError(f"normalize must be True or False, got {checks.show(normalize)}")
    if normalize and model.has_offsets:
        raise ValueError(
            "normalize=True needs an equation without offsets: drift_offset, diffusion_offset, and an SPDE's sources "
            "and boundary values do not scale with the state"
        )
    if normalize and not (x0.any() if model.starts is None else model.starts.values.any(axis=1).all()):
        raise ValueError("normalize=True needs an x0 that is not zero on any path, since zero has no direction")
    return bool(normalize)


def _dtype(dtype: Any, is_complex: bool) -> np.dtype:
    """A real dtype sets the precision of a complex problem."""
    try:
        chosen = np.dtype(dtype)
    except (TypeError, ValueError):
        chosen = np.dtype(object)
    if chosen.char not in "fdFD" or not chosen.isnative:
        raise ValueError(f"dtype must be float64, float32, complex128 or complex64, got {checks.show(dtype)}")
    return np.result_type(chosen, np.complex64) if is_complex else chosen


def _n_paths(n_paths: Any, rng: Any, brownian: Any, model: Model) -> int:
    counts = {"n_paths": None if n_paths is None else checks.integer("n_paths", n_paths, 1, MAX_PATHS)}
    if brownian is not None:
        if not isinstance(brownian, Brownian):
            raise TypeError(
                f"brownian must be a Brownian, such as mg.Brownian.from_values(t, w), got {checks.show(brownian)}"
            )
        if rng is not None:
            raise ValueError("give rng or brownian, not both: a Brownian has its own noise")
        if model.n_channels and brownian.n_noises != model.n_channels:
            raise ValueError(
                f"brownian must have n_noises={model.n_channels}, as the equation has, got {brownian.n_noises}"
            )
        counts["brownian"] = brownian.n_paths
    counts["the values of PerPath" if len(model.sampled) < len(model.data) else "what is Sampled"] = model.n_paths
    counts["x0"] = model.starts.n_paths if model.starts else None
    known = {name: count for name, count in counts.items() if count is not None}
    if len(set(known.values())) > 1:
        found = " and ".join(f"{count} from {name}" for name, count in known.items())
        raise ValueError(f"n_paths must be one number, got {found}")
    return next(iter(known.values()), 1)
