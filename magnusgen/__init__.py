"""The stochastic Magnus expansion of dX = B X dt + Σ A_j X dW_j: formulas, and solvers compiled from them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .expansion import Expansion, derive
    from .nonlinear.equation import SDE
    from .quantum.simulate import trajectories
    from .runtime.equations.equation import LinearSDE
    from .runtime.equations.samples import PerPath, Sampled
    from .runtime.estimate import estimate
    from .runtime.expand import expand
    from .runtime.lyapunov import lyapunov
    from .runtime.moments import moments
    from .runtime.noise.brownian import Brownian
    from .runtime.noise.coloured.processes import OU, Spectrum
    from .runtime.results.estimate import Estimate
    from .runtime.results.loading import load
    from .runtime.results.moments import Moments
    from .runtime.results.solution import Solution
    from .runtime.results.trajectories import Trajectories
    from .runtime.solve import solve
    from .spde.discretize import discretize
    from .symbolic.symbols import ItoIntegral, W, noise, t

__version__ = "0.3.0"
__all__ = [
    "OU", "SDE", "Spectrum",
    "Brownian", "Estimate", "Expansion", "ItoIntegral", "LinearSDE", "Moments", "PerPath", "Sampled", "Solution",
    "Trajectories", "W", "derive", "discretize", "estimate", "expand", "load", "lyapunov", "moments", "noise",
    "solve", "t", "trajectories",
]  # fmt: skip

# Each name loads on first use, so that solving never pays for SymPy, nor deriving for Numba.
_HOMES = {
    "expansion": ("Expansion", "derive"),
    "runtime.noise.brownian": ("Brownian",),
    "runtime.noise.coloured.processes": ("OU", "Spectrum"),
    "runtime.equations.samples": ("PerPath", "Sampled"),
    "runtime.equations.equation": ("LinearSDE",),
    "runtime.estimate": ("estimate",),
    "runtime.results.estimate": ("Estimate",),
    "runtime.lyapunov": ("lyapunov",),
    "runtime.moments": ("moments",),
    "runtime.results.moments": ("Moments",),
    "runtime.expand": ("expand",),
    "runtime.results.solution": ("Solution",),
    "runtime.results.loading": ("load",),
    "runtime.results.trajectories": ("Trajectories",),
    "nonlinear.equation": ("SDE",),
    "quantum.simulate": ("trajectories",),
    "runtime.solve": ("solve",),
    "spde.discretize": ("discretize",),
    "symbolic.symbols": ("ItoIntegral", "W", "noise", "t"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            value = globals()[name] = getattr(import_module(f".{home}", __name__), name)
            return value
    if name == "jax":  # the bridge, which imports JAX
        return import_module(".jax", __name__)
    raise AttributeError(f"module 'magnusgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
