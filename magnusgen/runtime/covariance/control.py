"""Control variates for `estimate`: f less a combination of the path's entries and products, whose means are known.

The coefficients are fitted on paths of their own, so the corrected values are independent and their standard error is
the usual one. Since the known means are those of the equation and not of its steps, the bias is that of the corrected
f, and the pilot measures that.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..accuracy.measures import Bias
from ..accuracy.pilot import Finding, Measure, Pilot
from ..accuracy.pilot_noise import KEY
from ..averages.observable import Observable
from ..averages.shift import Shift
from ..averages.tails import Extremes
from ..base.grid import Grid, pieces
from ..base.limits import SCRATCH_BYTES
from ..noise.sources import Drawn
from ..stepping.request import Request
from ..stepping.state import State
from ..stepping.task import Task, by_member
from .regression import Controls, regress
from .steps import run_moments
from .study import mean_of

MOMENT_TOL = 1e-10
FITTING_TOL = 1e-2  # of the steps on which the fit is made, whose error costs only a little of the gain
FITTING_KEY = (KEY[0], 1)
FEWEST_PATHS, MOST_PATHS, FITTING_NANOSECONDS = 256, 4096, 3e8  # half of them fit, and the others judge the fit
MOST_PRODUCT_ROWS = 32  # of an equation whose covariance is worth finding
CACHED_NUMBERS = 12_000  # controls that are formed at once, so that no array needs fresh pages of memory
LIGHT_KURTOSIS = 30  # twice that of the square of a Gaussian
CLEAR_GAIN = 100.0  # in variance, for which products with a heavier tail are used
# A corrected value counts as the constant that an exact fit gives if it is within so many roundings of that. The first
# are those of f, in the precision of the paths, and the second those of the fit, which is always in double precision.
ROUNDINGS_OF_F, ROUNDINGS_OF_FIT = 8, 1e3


@dataclass(frozen=True)
class ControlledF:
    """The user's f less its regression on the controls, at one point of a sweep."""

    f: Observable
    controls: Controls
    coefficients: np.ndarray  # (controls, entries of f)
    size: float  # the mean of ‖f‖, to which `tol` is relative
    exact: np.ndarray  # the entries that the controls explained to rounding
    constants: np.ndarray  # what was left of those

    def __call__(self, xs: np.ndarray) -> np.ndarray:
        explained = np.empty((len(xs), self.coefficients.shape[1]), self.coefficients.dtype)
        for some in pieces(range(len(xs)), max(CACHED_NUMBERS // (len(self.coefficients) + 1), FEWEST_PATHS)):
            rows = slice(some.start, some.stop)
            np.dot(self.controls(xs[rows]).T, self.coefficients, out=explained[rows])
        values = self.f.for_pilot(xs)  # last, since f may write to its chunk
        return self.corrected(explained, values.reshape(len(xs), -1), xs.dtype).reshape(values.shape)

    def corrected(self, explained: np.ndarray, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return `values` less what the controls have `explained`, whose memory is reused."""
        found = np.subtract(values, explained, out=explained if np.can_cast(values.dtype, explained.dtype) else None)
        if len(self.exact):  # else the tail of the rounding errors would be judged
            own = found[:, self.exact]
            rounding = _rounding(values[:, self.exact], self.size, dtype)
            found[:, self.exact] = np.where(abs(own - self.constants) <= rounding, self.constants, own)
        return found


@dataclass(frozen=True)
class Controlled:
    """The `Integrand` of the corrected f. For a sweep its value on a path has the shape (1, points, ...)."""

    points: tuple[ControlledF, ...]
    is_sweep: bool

    @property
    def backend(self) -> str:
        return self.points[0].f.backend

    @property
    def on_device(self) -> bool:
        return False

    def of_run(self, out: State) -> np.ndarray:
        states, shape = by_member(out["x"], len(self.points))[0], self.points[0].f.shape
        found = [f(xs.reshape(*xs.shape[:2], *shape)) for f, xs in zip(self.points, states)]
        return np.stack(found, axis=1)[:, None] if self.is_sweep else found[0]

    def measure(self, unit: float | None) -> Measure:
        """Return the measure of the bias of each point's corrected f. With a `unit` it is absolute, as in `Shift`."""
        each = [
            ControlledBias(f, f.f.shape, f.size) if unit is None else Shift(f, f.f.shape, unit) for f in self.points
        ]
        return each[0] if len(each) == 1 else PointMeasures(tuple(each))


@dataclass(frozen=True)
class ControlledBias(Bias):
    """The bias relative to the size of the plain f, since the corrected one may be as small as its rounding."""

    size: float

    def compare(self, outs: np.ndarray) -> np.ndarray:
        sums = super().compare(outs)
        sums[2] = np.maximum(sums[2].real, outs.shape[1] * self.size)
        return sums


@dataclass(frozen=True)
class PointMeasures(Measure):
    """A measure of its own for each point of a sweep."""

    each: tuple[Measure, ...]

    is_mean = True

    def at_point(self, index: int) -> Measure:
        return self.each[index]

    def find(self, pilot: Pilot, grid: Grid) -> Finding:
        return self.each[0].find(pilot, grid)


def fit_controls(points: list[Request], f: Observable, task: Task, is_sweep: bool) -> Controlled:
    """Fit the controls at each of the `points`, which `task` runs on the host with steps that serve the plain f."""
    fitted = []
    for request, member in zip(points, task.members):
        own = replace(task, members=(member,))
        affordable = min(FITTING_NANOSECONDS / own.ready().cost, 64 * SCRATCH_BYTES / own.path_bytes)
        n_paths = int(np.clip(affordable, FEWEST_PATHS, MOST_PATHS))
        noise = replace(task.noise, source=Drawn(FITTING_KEY, request.n_channels), n_paths=n_paths)
        xs = replace(own, noise=noise).run(n_paths)["x"]
        with np.errstate(all="ignore"):
            fitted.append(_fitted(_candidates(request), f, xs.reshape(*xs.shape[:2], *f.shape)))
    return Controlled(tuple(fitted), is_sweep)


def _candidates(request: Request) -> Controls:
    """Return all controls whose means are known. A large equation has its entries, but not their products."""
    request, d = replace(request, x0=request.x0.astype(np.result_type(request.x0, float))), request.model.rows
    mean, covariance = np.moveaxis(mean_of(request, MOMENT_TOL), 0, -1), None
    if d <= MOST_PRODUCT_ROWS:
        covariance = np.moveaxis(run_moments(request, "covariance", MOMENT_TOL), 0, -1).reshape(len(mean), d, d, -1)
    return Controls.candidates(mean, covariance)


def _fitted(candidates: Controls, f: Observable, xs: np.ndarray) -> ControlledF:
    """Return the controls that do best on paths to which they were not fitted, which may be none.

    A product may have a far heavier tail than f, and then adds variance on paths too rare for the fit to see. So such
    products are kept only if they explain nearly all that is left, and a fit with a heavy tail is passed over.
    """
    half, controls = len(xs) // 2, candidates(xs)
    values = f.for_pilot(xs).reshape(len(xs), -1)
    values = values.astype(np.result_type(values, float), order="C")
    size, nothing = float(np.linalg.norm(values, axis=1).mean()), np.empty(0, int)
    best = ControlledF(f, candidates.only(nothing), np.empty((0, values.shape[1])), size, nothing, nothing)
    if not np.isfinite(size):
        return replace(best, size=0.0)
    plain, is_finite = values[half:].var(axis=0), np.isfinite(controls).all(axis=1)
    least = float(np.count_nonzero(plain))
    is_light = candidates.is_entry | (_kurtosis(controls) < LIGHT_KURTOSIS)
    for is_allowed, gain in [(is_finite & is_light, 1.0)] + [(is_finite, CLEAR_GAIN)] * (not is_light.all()):
        allowed = np.flatnonzero(is_allowed)
        chosen, coefficients = regress(controls[allowed, :half], values[:half].view(float))
        used = controls[allowed[chosen]]
        found = ControlledF(
            f, candidates.only(allowed[chosen]), coefficients.view(values.dtype), size, nothing, nothing
        )
        left = found.corrected(used.T @ found.coefficients, values, xs.dtype)
        is_constant = (abs(left - left.mean(axis=0)) <= _rounding(values, size, xs.dtype)).all(axis=0)
        exact = np.flatnonzero(is_constant & (plain > 0))
        found = replace(found, exact=exact, constants=left.mean(axis=0)[exact])
        left = found.corrected(used.T @ found.coefficients, values, xs.dtype)
        share = float(np.sum(left[half:].var(axis=0) / plain, where=plain > 0))
        if gain * share < least and not _is_heavy(left):
            best, least = found, share
    return best


def _rounding(values: np.ndarray, size: float, dtype: np.dtype) -> np.ndarray:
    """Return how far rounding alone may move each corrected value of an f whose mean norm is `size`."""
    return (ROUNDINGS_OF_F * np.finfo(dtype).eps + ROUNDINGS_OF_FIT * np.finfo(float).eps) * (abs(values) + size)


def _kurtosis(rows: np.ndarray) -> np.ndarray:
    squares = rows * rows
    return np.vecdot(squares, squares) * rows.shape[1] / squares.sum(axis=1) ** 2


def _is_heavy(values: np.ndarray) -> bool:
    numbers, extremes = np.ascontiguousarray(values).view(float), Extremes()
    extremes.add(0, numbers)
    return bool(len(extremes.heavy(len(numbers), numbers.mean(axis=0), len(numbers) * numbers.var(axis=0))))
