"""Reading the arguments of `Solution.pullback`, and stating the call that gave the solution once more."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.combinations import check_combination
from ..equations.equation import LinearSDE
from ..equations.inputs import ExecutorLike, GradientLike
from ..equations.samples import PerPath
from ..noise.brownian import Brownian
from ..noise.coloured.processes import ColouredProcess
from ..parameters.study import read_study
from ..parameters.values import Given, names_in
from ..stepping.run import RunArguments
from .pullback import pull_study_back
from .task import obstacles


class Solved(Protocol):
    """The members of a `Solution` from which its steps can be taken again."""

    @property
    def sde(self) -> object: ...
    @property
    def ts(self) -> np.ndarray: ...
    @property
    def xs(self) -> np.ndarray: ...
    @property
    def x0(self) -> np.ndarray | PerPath: ...
    @property
    def params(self) -> Mapping[str, Given]: ...
    @property
    def brownian(self) -> Brownian: ...
    @property
    def stats(self) -> Mapping[str, object]: ...
    @property
    def log_norms(self) -> np.ndarray | None: ...


def pull_back(sol: Solved, c: ArrayLike, gradient: GradientLike, executor: ExecutorLike) -> dict[str, np.ndarray]:
    if sol.sde is None:
        raise ValueError(
            "pullback needs the equation, and one that holds a Python function is not saved; solve it again"
        )
    is_expanded, is_nonlinear = sol.stats.get("method") == "expand", not isinstance(sol.sde, LinearSDE)
    check_combination({"reverse mode": True, "expand": is_expanded, "nonlinear equations": is_nonlinear})
    assert isinstance(sol.sde, LinearSDE)
    if (cotangent := checks.array("c", c)).shape != sol.xs.shape:
        raise ValueError(f"c must have the shape of xs, which is {sol.xs.shape}, got shape {cotangent.shape}")
    given_values = [name for name, value in sol.params.items() if not isinstance(value, ColouredProcess)]
    names = given_values if gradient is None else names_in(gradient, tuple(sol.params))
    if "x0" in names:
        raise ValueError('pullback gives the derivative in the start under "x0"; rename the parameter of that name')
    given = RunArguments(brownian=sol.brownian, dtype=sol.xs.dtype, executor=executor)
    study = read_study(
        sol.sde, dict(sol.params), None, sol.ts, sol.x0, given, sol.log_norms is not None, takes_processes=True
    )
    scheme, order = str(sol.stats["scheme"]), int(str(sol.stats["order"]))
    check_combination({"reverse mode": True, **obstacles(study.first.model, scheme=scheme)})
    options, xs = study.step_options(order, None, None, scheme), checks.on_host(sol.xs)
    study = replace(study, params=replace(study.params, gradient=tuple(names)))
    return study.serve(lambda study: pull_study_back(study, options, xs, cotangent))
