"""`SDE`: an equation whose coefficients read the state, as the user states it."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike

from ..codegen.trees import as_tree
from ..runtime.base import checks
from ..runtime.equations.equation import read_correlation
from ..runtime.equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ..runtime.parameters.base_study import BaseStudy
from ..runtime.stepping.run import RunArguments
from . import reading
from .linear import as_linear
from .statement import StatedSDE
from .study import read_flow_study

VectorLike: TypeAlias = sympy.Expr | float | sympy.MatrixBase | np.ndarray | Sequence[sympy.Expr | float]


class SDE(StatedSDE):
    """dx = f(x, t) dt + Σ_j g_j(x, t) dW_j, for SymPy formulas in the state, `mg.t` and parameters.

    Args:
        state: the symbols of x. One that is `positive` or `nonnegative` stays so, as does one whose root is taken.
        drift: f, with a formula for each symbol of the state. Any other symbol is a parameter, whose value `params`
            gives to `solve`.
        diffusion: g, or a list with one g_j for each noise.
        calculus: "ito" or "stratonovich".
        correlation: the q×q correlation of the W_j.

    Example:
        >>> import magnusgen as mg, sympy
        >>> x, v, s = sympy.symbols("x v s")
        >>> sde = mg.SDE([x, v], drift=[v, x - x**3 - v / 2], diffusion=[0, s])
        >>> mg.solve(sde, [0, 1, 2], x0=[0.5, 0], params={"s": 0.7}, n_paths=100).xs.shape
        (100, 3, 2)
    """

    def __init__(
        self, state: sympy.Symbol | Sequence[sympy.Symbol], drift: VectorLike | None = None,
        diffusion: VectorLike | Sequence[VectorLike] | None = None, *, calculus: str = "ito",
        correlation: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        symbols = reading.read_state(state)
        if drift is None and diffusion is None:
            raise ValueError("an equation needs a drift or a diffusion, got neither")
        own_drift = reading.read_vector("drift", [0] * len(symbols) if drift is None else drift, len(symbols))
        vectors = own_drift, *reading.read_diffusion(diffusion, len(symbols))
        calculus = checks.choice("calculus", calculus, ("ito", "stratonovich"))
        rho = read_correlation(correlation, len(vectors) - 1)
        names = tuple(sorted({symbol.name for symbol in reading.parameter_symbols(symbols, vectors)}))
        linear = as_linear(symbols, vectors, calculus, rho)
        linear = linear if linear and linear.parameters == names else None
        super().__init__(symbols, own_drift, vectors[1:], calculus, rho, names, linear)
        if linear is None and not self.dynamics.is_ito and self.dynamics.has_jumping_noise:
            raise ValueError(
                "calculus='stratonovich' has no meaning where the diffusion may jump with the state; give the Itô form"
            )

    def study(
        self, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
        normalize: bool,
    ) -> BaseStudy:  # fmt: skip
        return read_flow_study(self, params, gradient, ts, x0, given, normalize)

    def growth_study(
        self, count: int, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments
    ) -> BaseStudy:
        count = checks.integer("count", count, 1, self.dim)
        return read_flow_study(self, params, gradient, ts, x0, given, n_directions=count)

    def as_data(self) -> dict[str, object] | None:
        state, drift, *diffusion = ([as_tree(entry, []) for entry in each] for each in (self.state, *self.vectors))
        if any(None in vector for vector in (drift, *diffusion)):
            return None
        rho = None if self.correlation is None else self.correlation.tolist()
        return {"state": state, "drift": drift, "diffusion": diffusion, "calculus": self.calculus, "correlation": rho}

    def __repr__(self) -> str:
        parts = [checks.show(list(self.state)), f"n_noises={self.n_noises}", f"calculus={self.calculus!r}"]
        parts += ["correlated"] * (self.correlation is not None) + [f"parameters={self.parameters}"] * bool(
            self.parameters
        )
        return f"SDE({', '.join(parts)})"
