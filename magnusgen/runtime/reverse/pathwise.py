"""The chain rule for dense equations whose matrices differ from path to path. It runs in NumPy."""

from functools import partial

import numpy as np

from ..equations.model import Model
from ..schemes import commutators, letters
from ..stepping.linear import LinearStepper, moved_on
from ..stepping.state import State
from ..stepping.stepper import Stretch
from .backward import StepsBack
from .brackets import pull_brackets
from .dense import pull_exponential
from .library import gaussians_of, step_ends
from .member import ReverseMember
from .work import BackwardWork

MEMBER_COPIES = 4  # of each member, that NumPy holds for a path and step
BLOCK_MATRICES = 32  # and so many matrices more, while it evaluates the letters of a block equation
STACK = 64  # paths, that hide the overhead of NumPy's operations on one step


class PathwiseChain:
    """A `ChainRule` that goes back through each path's own commutators to its letters, and from those to parameters."""

    grain, is_fused = 1, False

    def __init__(self, member: ReverseMember, forward: LinearStepper) -> None:
        self.plan, self.perturbations = forward.plan, member.perturbations
        directions = self.perturbations.directions().items()
        self.tangents = [
            member.tangent({name: v[k] for name, v in directions}) for k in range(len(self.perturbations.each))
        ]
        n_matrices, x0 = MEMBER_COPIES * len(self.plan.step.tree.powers) + BLOCK_MATRICES, self.plan.x0
        self.path_step_bytes = n_matrices * len(x0) ** 2 * x0.itemsize
        self.step_bytes: float = STACK * self.path_step_bytes  # so that a slice of a stretch has that many paths

    def path_bytes(self, n_steps: int) -> float:
        return n_steps * self.path_step_bytes

    def prepare(self, stretch: Stretch) -> StepsBack:
        return partial(self._steps_back, stretch.times[:-1], stretch.lengths)

    def _steps_back(self, t: np.ndarray, h: np.ndarray, work: BackwardWork, carried: State) -> None:
        step, model = self.plan.step, self.plan.model
        xi = gaussians_of(work, step)
        motion = moved_on(carried["motion"], xi, h) if model.in_noise else None

        def letters_of(model: Model) -> list[np.ndarray]:
            found = letters.on_paths(model, step.tree.letters, self.plan.method.order, t, h, motion, xi, work.paths)
            return [np.broadcast_to(np.asarray(each), (len(xi), len(h), model.dim, model.dim)) for each in found]

        weights = step.weigh(xi.swapaxes(1, 2).reshape(len(xi) * len(h), step.channels, step.modes))
        weights = weights.T.reshape(-1, len(xi), len(h), 1, 1)
        with np.errstate(all="ignore"):
            members = np.asarray(commutators.members(step.tree, letters_of(model), tidy=False))
            in_logarithms = _in_logarithms(work, (weights * members).sum(axis=0))
            in_letters = pull_brackets(step.tree, members[:, None], weights[:, None] * in_logarithms)
            d, places = model.rows, self.perturbations.places(t + h / 2).T
            for tangent, each, own in zip(self.tangents, self.perturbations.each, places):
                slopes = np.array(
                    [block[..., d : 2 * d, np.r_[:d, 2 * d : tangent.dim]] for block in letters_of(tangent)]
                )
                found = np.einsum("lopsij,lpsij->pos", in_letters[..., :d, :], slopes).real / abs(each.unit)
                moved, firsts = np.unique(own, return_index=True)
                work.gradients[..., moved] += np.add.reduceat(found, firsts, axis=2)


def _in_logarithms(work: BackwardWork, y: np.ndarray) -> np.ndarray:
    """Take the adjoints back, and return the derivatives in each step's Y: (outputs, paths, steps, d, d)."""
    n_outputs = work.adjoints.shape[1]
    found = np.empty((len(y) * n_outputs, *y.shape[1:]), np.result_type(y, work.x0))
    for k in reversed(range(y.shape[1])):
        x, adjoint = step_ends(work, k)
        adjoint[:], found[:, k] = pull_exponential(y[:, k].repeat(n_outputs, axis=0), x, adjoint)
    return found.reshape(len(y), n_outputs, *y.shape[1:]).swapaxes(0, 1)
