"""The equation that `discretize` returns for a nonlinear SPDE."""

from ...runtime.equations.inputs import GradientLike, ParamsLike, StartLike, TimesLike
from ...runtime.parameters.base_study import BaseStudy, FrontEnd
from ...runtime.stepping.run import RunArguments
from .study import read_split_study
from .system import SemilinearSystem


class SemilinearSDE(SemilinearSystem, FrontEnd):
    """What `discretize` returns for a nonlinear SPDE. `solve` and `estimate` take it.

    Attributes:
        linear_part: the linear part, with the additive noise.
        terms: the other terms.
        points: the grid's axes.
        fields: the names of the fields, which the state holds one after another.
    """

    def study(
        self, params: ParamsLike, gradient: GradientLike, ts: TimesLike, x0: StartLike, given: RunArguments,
        normalize: bool,
    ) -> BaseStudy:  # fmt: skip
        return read_split_study(self, params, gradient, ts, x0, given, normalize)

    def __repr__(self) -> str:
        parameters = f", parameters={self.parameters}" * bool(self.parameters)
        return f"SemilinearSDE(fields={self.fields}, dim={self.dim}, n_noises={self.n_noises}{parameters})"
