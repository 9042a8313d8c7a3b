"""What the user asks of the paths of a mean: `sampling`, `stderr` and `n_paths`."""

from dataclasses import replace
from typing import NamedTuple

from ..base import checks
from ..base.limits import MAX_PATHS
from ..noise.sobol import Sobol
from ..stepping.task import Task


class Sampling(NamedTuple):
    kind: str
    target: float | None  # for the largest standard error
    n_paths: int | None  # with a target, the most to use
    holds_bias: bool  # whether the target is also one for the bias

    def applied(self, task: Task) -> Task:
        """Return the task with its noise drawn from Sobol points, if those were asked for."""
        noise, source = task.noise, task.noise.source
        if self.kind == "random" or not source.n_noises:
            return task
        points = Sobol(source.key, source.n_noises, noise.grid, noise.modes, noise.has_areas)
        return replace(task, noise=replace(noise, source=points))  # type: ignore[arg-type]


def read_sampling(sampling: object, stderr: object, n_paths: object, dt: object, tol: object) -> Sampling:
    kind = checks.choice("sampling", sampling, ("random", "sobol"))
    target = None if stderr is None else checks.positive("stderr", stderr)
    most = None if n_paths is None else checks.integer("n_paths", n_paths, 1, MAX_PATHS)
    return Sampling(kind, target, most, target is not None and dt is None and tol is None)
