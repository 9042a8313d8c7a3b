"""Running the moments of one equation to `tol`. Constant coefficients need one exact step between two saved times."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..accuracy.pilot import Finding, Measure, Pilot
from ..accuracy.pilot_noise import KEY
from ..accuracy.search import Hints, find_step
from ..base.grid import Grid
from ..noise.noise import Noise
from ..noise.sources import Drawn
from ..schemes.scheme import Convergence
from ..stepping.integrator import Integrator
from ..stepping.loop import Loop
from ..stepping.request import Request
from ..stepping.state import State
from ..stepping.timeline import Timeline, timeline
from .collocation import N_STAGES
from .generator import MomentCoefficients
from .stepper import MomentStepper, moment_parts

FIRST_STEPS = 8  # that a search tries
FAINTEST = 1e-6  # of the largest size so far; a moment that has fallen below it is held only to that size
MARGIN = 2.0  # on the distance from steps half as long
# At a kink in a coefficient the error falls erratically, and two trials may show far too slow a rate. A pilot costs
# only three runs, so the search measures again before it relies on such a rate for a step this many times shorter.
MOST_SHORTENING = 3.0
REMEDY = "give a larger tol, or put the times at which a coefficient is not smooth into ts"


def run_moments(request: Request, name: str, tol: float) -> np.ndarray:
    """Return the "mean", "variance" or "covariance" of each column of x0, as (columns, saved times, entries)."""
    model, starts = request.model, np.ascontiguousarray(request.x0.reshape(request.model.rows, -1).T)
    coefficients = MomentCoefficients(model, with_noise=name != "mean")
    size = model.rows * coefficients.with_noise
    integrator = Integrator(
        lambda noise, saves: Loop(MomentStepper(coefficients, starts, noise, saves)),
        moment_parts(name, model.rows, starts.dtype), starts.dtype, 20.0 * size**3, 0, shared_cost=1e6,
        may_be_rough=True,
    )  # fmt: skip
    line, step = timeline(request, [model.evaluator], tol), math.inf
    if any(model.varies):
        guess = min(line.longest, float(request.ts[-1] - request.ts[0]) / FIRST_STEPS)
        line = _with_layers(line, coefficients, guess)
        convergence = Convergence(N_STAGES, N_STAGES, N_STAGES, 2 * N_STAGES, guess, guess)
        pilot = Pilot(integrator, MomentError(name, len(starts)), line, convergence, refinement=2)
        step = find_step(pilot, tol, Hints(guess, remedy=REMEDY, most_shortening=MOST_SHORTENING))
    return _run(integrator, line.grid(step), line.saved, len(starts))[name]


@dataclass(frozen=True)
class MomentError(Measure):
    """The largest error in a part, relative to the largest entry of that part at the same time."""

    name: str
    n_columns: int

    def n_paths(self, pilot: Pilot, n_steps: float) -> int:
        return self.n_columns

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        grids = grid, grid.refined(pilot.refinement)
        coarse, fine = (_run(pilot.integrator, each, pilot.line.saved, self.n_columns) for each in grids)
        sizes = np.maximum(abs(fine[self.name]).max(axis=2), FAINTEST * fine["peak"][..., 0])
        errors = abs(coarse[self.name] - fine[self.name]).max(axis=2) / np.where(sizes == 0, 1, sizes)
        return Finding(float(MARGIN * np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()))


def _run(integrator: Integrator, grid: Grid, saved: np.ndarray, n_columns: int) -> State:
    out = State.empty(integrator.parts, (n_columns, len(saved)))
    integrator.runner(Noise(grid, Drawn(KEY, 0), n_columns, 1), grid.starts[saved]).run(range(n_columns), out)
    return out


def _with_layers(line: Timeline, coefficients: MomentCoefficients, step: float) -> Timeline:
    """Let the steps after the start and after each jump grow by doubling, from the time of the fastest rate.

    Collocation damps a transient that it steps over, but misses the variance that the transient leaves behind. A gap
    that is shorter than `step` gets a pace that cuts it as finely as the others when the step is shortened.
    """
    origins = np.append(line.knots[0], line.jumps)
    ends, added = np.append(origins[1:], line.knots[-1]), []
    for origin, end in zip(origins.tolist(), ends.tolist()):
        longest = min(step, end - origin)
        rate = max(coefficients.at(origin + longest * share).norm for share in (1e-3, 0.5))
        n_layers = math.frexp(min(rate * longest, longest / (1e3 * np.spacing(abs(origin) + longest))))[1]
        added += [origin + math.ldexp(longest, -k) for k in range(1, n_layers + 1)]
    line = line.with_knots(np.union1d(line.knots, added))
    return replace(line, paces=np.minimum(line.paces, np.diff(line.knots) / step))
