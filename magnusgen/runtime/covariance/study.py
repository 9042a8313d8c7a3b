"""Each member of the result of `moments`, at all points of a sweep and with its gradients."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..accuracy.options import StepOptions
from ..accuracy.rounding import rounding_warning
from ..base import threads
from ..base.alerts import alert
from ..base.limits import check_memory
from ..equations.equation import LinearSDE
from ..equations.model import Model
from ..parameters.study import Study, read_study
from ..stepping.request import Request
from ..stepping.run import RunArguments
from .generator import MomentCoefficients, adjoint
from .growth_rate import growth_rate, growth_rate_slope, rounding_of_growth_rate
from .stepper import COPIES
from .steps import run_moments

MOST_DENSE_MEAN = 512  # rows of a sparse equation, past which its mean is left to the sparse engine
MOST_SERIAL = 128  # rows, up to which the threads of BLAS cost more than they gain


class UndefinedMoment(ValueError):
    """This equation has no such member, or there is no room for it."""


@dataclass(frozen=True)
class MomentStudy:
    """The equations of a call, and the tolerance to which their moments are found."""

    study: Study
    tol: float

    def compute(self, member: str, gradient: str | None = None) -> np.ndarray:
        """Return a member of `Moments`, or its derivative in one parameter. The shape of the sweep leads it."""
        study, params = self.study, self.study.params
        self._check(member, gradient is not None)
        requests, units = study.points, np.ones(params.n_points)
        if gradient is not None:
            k = params.gradient.index(gradient)
            requests, units = study.members[k * params.n_points : (k + 1) * params.n_points], study.units[k]
        if member == "growth_rate":
            found = [self._growth_rate(point, own) for point, own in zip(study.points, requests)]
        else:
            found = [request.real_or_complex(partial(self._at_point, member)) for request in requests]
        whole = np.array([each / unit for each, unit in zip(found, units)]) if gradient else np.stack(found)
        if not np.isfinite(whole).all():
            alert(f"the {member} overflowed, and holds infinity or NaN; give a shorter ts, or look at growth_rate")
        return whole.reshape(params.shape + whole.shape[1:])[()]

    def _check(self, member: str, has_tangent: bool) -> None:
        """Raise `UndefinedMoment` if the equation has no such member, or if it would not fit in memory."""
        first = self.study.first
        if member == "covariance" and first.x0.ndim > 1:
            raise UndefinedMoment(f"covariance needs a vector as x0, got shape {first.x0.shape}; variance takes any x0")
        if member == "growth_rate" and any(first.model.changes[: first.model.n_noises + 1]):
            raise UndefinedMoment("growth_rate needs a drift and a diffusion that are constant in time; use variance")
        d, is_dense = first.model.rows * (1 + has_tangent), _fills_in(first.model)
        saved = 0 if member == "growth_rate" else len(first.ts) * (d * d if member == "covariance" else first.x0.size)
        n_numbers = 2 * self.study.params.n_points * saved + COPIES * d * d * (member != "mean" or is_dense)
        remedy = "mean needs no such matrix, and mg.estimate samples a variance at any size"
        if is_dense:
            remedy = "with a mass and Stratonovich noise it needs dense matrices, and mg.estimate samples at any size"
        try:
            check_memory(n_numbers * first.x0.itemsize, f"the {member} of {first.model.rows:,} entries", remedy)
        except ValueError as refusal:
            raise UndefinedMoment(*refusal.args) from None

    def _at_point(self, member: str, request: Request) -> np.ndarray:
        model, ts, shape = request.model, request.ts, self.study.first.x0.shape
        if warning := rounding_warning(model, request.start, float(ts[-1] - ts[0]), self.tol):
            alert(warning)
        found = mean_of(request, self.tol) if member == "mean" else _run(request, member, self.tol)
        d = self.study.first.model.rows
        if member == "covariance":
            c = found.reshape(len(ts), model.rows, model.rows)
            return c[:, d:, :d] + c[:, :d, d:] if model.sde.is_tangent else _positive(c)
        found = np.moveaxis(found[..., -d:], 0, -1).reshape(len(ts), *shape)
        return found if member == "mean" else found.real if model.sde.is_tangent else found.real.clip(0)

    def _growth_rate(self, point: Request, member: Request) -> np.ndarray:
        generator, dtype = MomentCoefficients(point.model).at(point.model.start), point.x0.dtype
        rate = growth_rate(generator, dtype)
        if (shift := rounding_of_growth_rate(generator)) > self.tol * max(abs(rate), generator.norm * 1e-3):
            alert(
                f"growth_rate may be off by {shift:.1g} or more: the drift is so far from normal, as under strong "
                "advection, that rounding moves its eigenvalues; look at the variance over time in its place"
            )
        if member is not point:
            rate = growth_rate_slope(generator, MomentCoefficients(member.model).at(point.model.start), rate, dtype)
        return np.array(rate)


def mean_of(request: Request, tol: float) -> np.ndarray:
    """Return the mean as (columns, saved times, rows)."""
    model = request.model
    if (sde := _sparse_ode_of_mean(model)) is None:
        return _run(request, "mean", tol)
    study = read_study(sde, None, None, request.ts, request.x0, RunArguments(), takes_mass=True)
    task, _ = study.task(StepOptions(None, None, tol, None), None)
    xs = study.split(study.all_paths(task, task.ready()))[0]
    return np.moveaxis(xs.reshape(len(request.ts), model.rows, -1), -1, 0)


def _sparse_ode_of_mean(model: Model) -> LinearSDE | None:
    """Return the equation of the mean if it is large and sparse, so that the steps of `solve` serve it best."""
    is_large = model.rows > MOST_DENSE_MEAN
    if model.sde.mass:
        return model.sde.without_noise() if (is_large or any(model.varies)) and not _fills_in(model) else None
    if not (is_large and model.has_sparse and model.is_constant):
        return None
    generator = MomentCoefficients(model, with_noise=False).at(model.start)
    return LinearSDE(drift=generator.drift, drift_offset=generator.offset if generator.offset.any() else None)


def _fills_in(model: Model) -> bool:
    """Return whether the drift of the mean is dense because of Itô's correction, which holds the inverse of a mass."""
    return bool(model.sde.mass) and model.sde.calculus == "stratonovich" and not MomentCoefficients(model).is_additive


def _run(request: Request, member: str, tol: float) -> np.ndarray:
    with threads.serial_blas() if request.model.rows <= MOST_SERIAL else nullcontext():
        return run_moments(request, member, tol)


def _positive(c: np.ndarray) -> np.ndarray:
    """Return Hermitian matrices, from which any part that is negative beyond rounding has been taken."""
    c = (c + adjoint(c)) / 2
    for each in c:
        if 0 < (size := abs(each).max()) < math.inf:
            try:
                np.linalg.cholesky(each / size + len(each) * np.finfo(float).eps * np.eye(len(each)))
            except np.linalg.LinAlgError:
                values, vectors = np.linalg.eigh(each)
                negative = vectors * values.clip(max=0) @ adjoint(vectors)
                each -= (negative + adjoint(negative)) / 2
    return c
