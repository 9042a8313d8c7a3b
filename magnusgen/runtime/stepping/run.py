"""The arguments that all calls share, whatever their equation is. They are checked before any work is done."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from ..base import checks
from ..base.limits import MAX_PATHS
from ..engines.cuda import device
from ..equations.inputs import ExecutorLike, PrecisionLike, RngLike, TimesLike
from ..noise.brownian import Brownian, key_from
from ..noise.sources import Key

Result = TypeVar("Result")


@dataclass(frozen=True)
class RunArguments:
    """The arguments of a public call that say which paths to run and where, as the user gave them."""

    n_paths: int | None = None
    rng: RngLike = None
    brownian: Brownian | None = None
    backend: str = "cpu"
    dtype: PrecisionLike = None
    progress: bool | None = None
    executor: ExecutorLike = None


@dataclass(frozen=True)
class Run:
    """Which paths to run, on what noise, and where."""

    ts: np.ndarray
    n_paths: int
    n_channels: int  # the Brownian motions that drive each path
    key: Key  # from which they are drawn, unless `brownian` gives them
    brownian: Brownian | None
    backend: str
    progress: bool | None
    executor: Executor | None
    on_device: bool  # whether paths are handed over as CuPy arrays


def read_run(
    ts: TimesLike, given: RunArguments, n_channels: int, counts: Mapping[str, int | None], on_device: bool = False
) -> Run:
    """Check the arguments that say which paths to run and where.

    `counts` holds the numbers of paths that other arguments imply, under the names that an error gives them.
    """
    backend, progress, executor = given.backend, given.progress, cast(Executor | None, given.executor)
    checks.choice("backend", backend, ("cpu", "cuda"))
    if progress is not None and not isinstance(progress, bool):
        raise TypeError(f"progress must be None, True or False, got {checks.show(progress)}")
    if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, got {checks.show(executor)}")
    n_paths, key = _n_paths(given, n_channels, counts), key_from(given.rng)
    if backend == "cuda" and executor is not None:  # the workers need a device, and this process does not
        submit(executor, device.require).result()
    elif backend == "cuda":
        device.require()
    return Run(checks.times("ts", ts), n_paths, n_channels, key, given.brownian, backend, progress, executor, on_device)


def read_dtype(dtype: PrecisionLike, is_complex: bool) -> np.dtype:
    """Return the type of the state. A real dtype sets the precision of a complex problem."""
    try:
        chosen = np.dtype(dtype)
    except (TypeError, ValueError):
        chosen = np.dtype(object)
    if chosen.char not in "fdFD" or not chosen.isnative:
        raise ValueError(f"dtype must be float64, float32, complex128 or complex64, got {checks.show(dtype)}")
    return np.result_type(chosen, np.complex64) if is_complex else chosen


def read_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {checks.show(value)}")
    return bool(value)


def submit(executor: Executor, work: Callable[..., Result], *arguments: object) -> Future[Result]:
    """Submit a call, and tell Dask not to take it for an earlier one with the same arguments."""
    return executor.submit(work, *arguments, **({"pure": False} if hasattr(executor, "scheduler_info") else {}))


def _n_paths(given: RunArguments, n_channels: int, implied: Mapping[str, int | None]) -> int:
    counts = {"n_paths": None if given.n_paths is None else checks.integer("n_paths", given.n_paths, 1, MAX_PATHS)}
    if (brownian := given.brownian) is not None:
        if not isinstance(brownian, Brownian):
            raise TypeError(
                f"brownian must be a Brownian, such as mg.Brownian.from_values(t, w), got {checks.show(brownian)}"
            )
        if given.rng is not None:
            raise ValueError("give rng or brownian, not both: a Brownian has its own noise")
        if n_channels and brownian.n_noises != n_channels:
            raise ValueError(f"brownian must have n_noises={n_channels}, as the equation has, got {brownian.n_noises}")
        counts["brownian"] = brownian.n_paths
    known = {name: count for name, count in {**counts, **implied}.items() if count is not None}
    if len(set(known.values())) > 1:
        found = " and ".join(f"{count} from {name}" for name, count in known.items())
        raise ValueError(f"n_paths must be one number, got {found}")
    return next(iter(known.values()), 1)
