"""Reverse mode in the entries of the coefficients themselves, which is what `magnusgen.jax` hands to JAX."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..accuracy.choice import Discretization
from ..equations.equation import LinearSDE
from ..equations.samples import Sampled
from ..noise.noise import Noise
from ..noise.sources import Key
from ..parameters.study import Study, read_study
from ..schemes.catalogue import GENERAL_SCHEME
from ..schemes.step import full_tree, plain_letters
from ..stepping.linear import LinearStepper
from ..stepping.plan import Plan
from ..stepping.run import RunArguments
from ..stepping.state import State
from ..stepping.stepper import Stretch
from .backward import StepsBack
from .brackets import pull_brackets
from .cotangents import GivenCotangents
from .member import ReverseMember
from .perturbations import Perturbations
from .pullback import chunks
from .shared import SharedChain
from .task import ReverseRuns, task_of
from .terms import DenseTerms, StepTerms, mixed, scaled
from .work import BackwardWork

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # the drift, the diffusion and x0, or the derivatives in them


@dataclass(frozen=True, eq=False)
class MatrixCall:
    """A solve by the series, as a function of `Arrays`.

    The drift is (d, d) and the diffusion (q, d, d), and either may have a first axis for the intervals of `ts`.
    """

    ts: np.ndarray
    n_paths: int
    key: Key
    dt: float
    calculus: str

    def study(self, drift: np.ndarray, diffusion: np.ndarray, x0: np.ndarray) -> Study:
        each = (drift, *np.moveaxis(diffusion, -3, 0))
        first, *others = (Sampled(self.ts[:-1], own) if own.ndim == 3 else own for own in each)
        sde = LinearSDE(drift=first, diffusion=others or None, calculus=self.calculus)
        study = read_study(sde, None, None, self.ts, x0, RunArguments(self.n_paths, progress=False))
        return replace(study, first=replace(study.first, key=self.key))

    def solve(self, *arrays: np.ndarray) -> np.ndarray:
        def run(study: Study) -> np.ndarray:
            task = self._steps(study).task(study.points)
            return study.split(study.all_paths(task, task.ready()))[0]

        return self.study(*arrays).serve(run)

    def pull_back(self, drift: np.ndarray, diffusion: np.ndarray, x0: np.ndarray, adjoint: np.ndarray) -> Arrays:
        """Return the derivatives of Σ adjoint · xs. Nothing is conjugated, since xs is analytic in the arrays."""
        in_matrices, in_start = self.study(drift, diffusion, x0).serve(partial(self._pull_back, adjoint))
        in_drift, in_noises = in_matrices[:, 0], in_matrices[:, 1:]
        if self.calculus == "ito":  # the steps take the drift B − ½ Σ A²
            in_noises -= (in_drift[:, None] @ diffusion.mT + diffusion.mT @ in_drift[:, None]) / 2
        return (
            in_drift if drift.ndim == 3 else in_drift.sum(axis=0),
            in_noises if diffusion.ndim == 4 else in_noises.sum(axis=0),
            in_start.reshape(x0.shape),
        )

    def _steps(self, study: Study) -> Discretization:
        """Return steps that keep all commutators, since one that vanishes may still have a derivative."""
        steps = study.task(study.step_options(None, self.dt, None, GENERAL_SCHEME), None)[1]
        tree = full_tree(plain_letters(study.first.model.n_noises), steps.method.order)
        return steps._replace(method=steps.method._replace(kept=tuple(range(len(tree.powers)))))

    def _pull_back(self, adjoint: np.ndarray, study: Study) -> tuple[np.ndarray, np.ndarray]:
        steps, cotangents = self._steps(study), GivenCotangents(adjoint.conj().reshape(*adjoint.shape[:2], -1))
        member = ReverseMember(study.first.member, study.sde, {}, Perturbations(()), cotangents)
        forward = LinearStepper(Plan(*member.plain, steps.method), steps.noise, steps.saves)
        chain, x0 = MatrixChain(member, forward, self.ts), member.plain.x0

        def runner(member: ReverseMember, noise: Noise, saves: np.ndarray) -> ReverseRuns:
            return ReverseRuns(forward, chain, cotangents)

        in_matrices = np.zeros((len(self.ts) - 1, 1 + study.first.model.n_noises, len(x0), len(x0)), x0.dtype)
        in_start = np.zeros(x0.size, x0.dtype)
        for _, out in chunks(task_of([member], steps, 0, runner), self.n_paths, None):
            in_start += out["adjoint"].sum(axis=(0, 1))
            for first in sorted(chain.found):
                in_matrices += chain.found.pop(first)
        return in_matrices, in_start


class MatrixChain(SharedChain):
    """A `ChainRule` that sums the derivatives in the terms over paths, and then goes back through the commutators.

    `found` has, under the first path of each slice, those in the Stratonovich coefficients on each interval of `ts`.
    """

    def __init__(self, member: ReverseMember, forward: LinearStepper, ts: np.ndarray) -> None:
        super().__init__(member, forward)
        self.ts, self.found = ts, dict[int, np.ndarray]()

    def prepare(self, stretch: Stretch) -> StepsBack:
        step, t, h = self.plan.step, stretch.times[:-1], stretch.lengths
        own = self.plan.recipe.shared(t, h)
        members, firsts = scaled(own), np.unique(own.rows, return_index=True)[1]
        terms = mixed(step.mix, members).astype(self.plan.x0.dtype, order="C")
        places = np.arange(terms.view(float).size).reshape(len(terms), -1)
        tables = self.engine.share(StepTerms(DenseTerms(terms, None), own.rows, places))
        intervals = self.ts[1:-1].searchsorted((t + h / 2)[firsts])
        scales = h[firsts, None] ** np.array(step.tree.powers[: len(step.tree.letters)])

        def steps_back(work: BackwardWork, carried: State) -> None:
            in_terms = np.zeros_like(terms)
            self.engine.advance(work._replace(gradients=in_terms.view(float).reshape(1, 1, -1)), tables)
            in_members = mixed(None if step.mix is None else step.mix.T, in_terms)
            in_letters = pull_brackets(step.tree, members.swapaxes(0, 1), in_members.swapaxes(0, 1)).swapaxes(0, 1)
            empty = np.zeros((len(self.ts) - 1, *in_letters.shape[1:]), terms.dtype)
            np.add.at(self.found.setdefault(work.paths.start, empty), intervals, in_letters * scales[..., None, None])

        return steps_back
