"""A problem file, read into a call and its arguments."""

import os
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ...runtime.equations.equation import LinearSDE
from ...runtime.equations.samples import PerPath
from . import values
from .document import Document
from .equations import read_equation
from .measured import read_system
from .methods import read_method, read_options
from .params import in_use, read_params
from .paths import read_paths
from .scope import Scope

if TYPE_CHECKING:
    from ...nonlinear.equation import SDE
    from ...runtime.results.estimate import Estimate
    from ...runtime.results.moments import Moments
    from ...runtime.results.solution import Solution
    from ...runtime.results.trajectories import Trajectories

Result: TypeAlias = "Solution | Estimate | Moments | Trajectories"


@dataclass(frozen=True)
class ProblemFile:
    """The call that a problem file states: the name of a public function, and its arguments."""

    path: Path
    sde: "LinearSDE | SDE | None"  # None for a measured system, whose operators are among the keywords
    ts: np.ndarray | None
    method: str
    keywords: dict[str, Any]
    readings: tuple[str, ...] = ()  # a line for each data file, which says how it was read

    @property
    def is_sweep(self) -> bool:
        return any(getattr(value, "ndim", 0) for value in self.keywords.get("params", {}).values())

    def run(self) -> Result:
        """Make the call and return its result. Errors name the file."""
        if self.ts is None:
            raise ValueError(f"{self.path}: the key 'ts' is missing; give the times to save, as in ts = [0, 0.5, 1]")
        method = getattr(import_module("magnusgen"), self.method)
        try:
            if self.sde is None:
                return method(ts=self.ts, **self.keywords)
            if self.method == "lyapunov" and self.ts[0]:
                raise ValueError(f"lyapunov runs from time 0, but ts starts at {self.ts[0]:g}; write span = ...")
            return method(self.sde, self.ts[-1] if self.method == "lyapunov" else self.ts, **self.keywords)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: {error}") from error


def read_problem(path: str | os.PathLike[str]) -> ProblemFile:
    """Read a TOML problem file. Every mistake in it is a ValueError that names the file."""
    document = Document(Path(path))
    scope, method = Scope(document.path.parent), read_method(document)
    params, gradient = read_params(document, scope)
    ts = document.read("ts", partial(values.times, scope=scope, key="ts"))
    sde: LinearSDE | SDE | None
    if method == "trajectories":
        sde, (keywords, held) = None, read_system(document, scope, ts)
    elif "state" in document:
        from .nonlinear import read_state_equation

        sde, keywords = read_state_equation(document, scope, ts)
        held = set(sde.parameters)
    else:
        sde, x0 = read_equation(document, scope)
        keywords, held = {} if method == "lyapunov" else {"x0": x0}, set(sde.parameters)
        keywords |= {} if ts is None else _on_times(document, scope, sde, x0, ts)
    named = {"params": in_use(document, scope, params, held), "gradient": gradient}
    keywords |= read_options(document) | {key: value for key, value in named.items() if value}
    return ProblemFile(document.path, sde, ts, method, keywords, scope.report())


def _on_times(
    document: Document, scope: Scope, sde: LinearSDE, x0: np.ndarray | PerPath | None, ts: np.ndarray
) -> dict[str, object]:
    """Return the keywords that can be read only once `ts` is known. Their imports are slow, and so are local."""
    keywords: dict[str, object] = {}
    if "brownian" in document:
        from ...runtime.noise.brownian import Brownian

        keywords["brownian"] = document.read(
            "brownian", lambda value: Brownian.from_values(*read_paths(value, scope, ts, sde.n_noises))
        )
    if "f" in document:
        from .functions import read_f, read_f_of_fields

        shape = (sde.dim,) * 2 if x0 is None else x0.values.shape[1:] if isinstance(x0, PerPath) else x0.shape
        state, *others = getattr(sde, "fields", ()) or ["x"]
        read = (
            partial(read_f_of_fields, fields=[state, *others]) if others else partial(read_f, shape=shape, state=state)
        )
        keywords["f"] = document.read("f", partial(read, scope=scope, ts=ts))
    return keywords
