"""`moments`: the exact mean and covariance of a linear equation."""

from .accuracy.options import read_step_length
from .base.combinations import check_combination
from .covariance.study import MomentStudy
from .equations.equation import LinearSDE
from .equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from .parameters.base_study import FrontEnd, linear_only
from .parameters.study import read_study
from .results.moments import Moments
from .stepping.run import RunArguments

DEFAULT_MOMENT_TOL = 1e-8


def moments(
    sde: LinearSDE | FrontEnd,
    ts: TimesLike,
    *,
    x0: StartLike = None,
    params: ParamsLike = None,
    gradient: GradientLike = None,
    tol: float | None = None,
) -> Moments:
    """Return the mean, the variance and the covariance of a linear equation, from their ODEs and with no sampling.

    Args:
        sde: an equation whose coefficients are not random.
        ts: the times at which the moments are wanted. The equation starts at the first.
        x0: the start: None for the identity, a vector, or a (d, m) matrix.
        params: for each of `sde.parameters`, a number, a `Sampled`, or an array to sweep over.
        gradient: the parameters in which to differentiate.
        tol: the error allowed in each moment, relative to its largest entry at the same time; 1e-8 by default.

    Returns:
        The `Moments`, each member of which is computed when it is first used.

    Example:
        >>> import magnusgen as mg
        >>> m = mg.moments(mg.LinearSDE(drift=-1, diffusion=0.5), [0, 1], x0=[1])
        >>> print(f"{m.mean[-1, 0]:.6f} {m.variance[-1, 0]:.6f} {m.growth_rate:.2f}")
        0.367879 0.038439 -1.75
    """
    study = read_study(linear_only("moments", sde), params, gradient, ts, x0, RunArguments(), takes_mass=True)
    first = study.first
    check_combination(
        {"moments": True, "random coefficients": first.model.is_pathwise, "x0 for each path": first.model.starts}
    )
    _, tol = read_step_length(None, DEFAULT_MOMENT_TOL if tol is None else tol, first.x0.dtype)
    assert tol is not None
    return Moments(first.ts, MomentStudy(study, tol).compute, study.params.values, study.params.gradient, sde.points)
