"""Reverse mode as a task: slices of paths go forward through one loop, and back through another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..accuracy.choice import Discretization
from ..base.combinations import SPARSE_MASS, check_combination
from ..base.grid import lazy_pieces, rows_of
from ..base.limits import SCRATCH_BYTES
from ..base.progress import Tick, no_tick
from ..engines.work import Trouble
from ..equations.model import Model
from ..noise.noise import Noise
from ..parameters import per_path, tangents
from ..parameters.study import Study
from ..schemes.catalogue import GENERAL_SCHEME
from ..schemes.scheme import Method
from ..stepping.linear import LinearStepper
from ..stepping.loop import MOST_CARRIED_BYTES, Loop, Runner
from ..stepping.per_path_runs import PerPathRuns
from ..stepping.plan import Plan
from ..stepping.state import Part, State
from ..stepping.stepper import Block
from ..stepping.task import Task
from .backward import BackwardStepper, ChainRule
from .member import Cotangents, ReverseMember
from .pathwise import PathwiseChain
from .perturbations import Perturbations
from .recording import RecordingStepper
from .shared import SharedChain
from .terms import with_kept_members

SLICE_BYTES = 2 * SCRATCH_BYTES
WATCHED = 32  # entries of a gradient, whose tails stand for all, since each path has one adjoint for all of them


class ReverseRuns:
    """A `Runner` that fills the parts "x", "adjoint" and "gradient"."""

    def __init__(self, forward: LinearStepper, chain: ChainRule, cotangents: Cotangents) -> None:
        recording = RecordingStepper(forward, chain.step_bytes, chain.is_fused)
        self.halves = Loop(recording), Loop(BackwardStepper(recording, chain, cotangents))
        self.cost, self.modes, self.n_steps = sum(half.cost for half in self.halves), forward.modes, forward.n_steps
        # Slices are small enough for the cache, unless each of them pays for preparing stretches or for NumPy's calls.
        room, grain = SLICE_BYTES if recording.keeps_prepared and chain.is_fused else MOST_CARRIED_BYTES, chain.grain
        path_bytes = sum(half.stepper.carried_bytes for half in self.halves)
        path_bytes += int(recording.load(recording.stretch).n_bytes) * chain.is_fused
        self.slice_size = max(room // (grain * path_bytes), 1) * grain

    def run(self, paths: range, out: State, tick: Tick = no_tick) -> Trouble:
        trouble = Trouble.NONE
        for some in lazy_pieces(paths, self.slice_size):
            saved, carried = out.select(rows_of(some, paths)), State()
            for half in self.halves:
                carried = State(**carried, **half.stepper.start(some, saved))
                trouble |= half.resume(Block(some, saved, carried), lambda amount: tick(amount / 2))
        return trouble


@dataclass(frozen=True)
class ReverseTask(Task[ReverseMember]):
    """A task whose parts "adjoint" and "gradient" have an axis for the outputs in the place of the saved times."""

    def _lengths(self) -> dict[str, int]:
        return {name: len(self.saves) if name == "x" else self.members[0].cotangents.n_outputs for name in self.parts}

    @property
    def path_bytes(self) -> int:
        sizes = (
            n * self.parts[name].n_entries * self.parts[name].dtype.itemsize for name, n in self._lengths().items()
        )
        return len(self.members) * sum(sizes)

    def empty(self, n_paths: int, on_device: bool = False) -> State:
        each = ((name, n, *self.parts[name]) for name, n in self._lengths().items())
        out = State(**{name: np.empty((len(self.members), n_paths, n, size), dtype) for name, n, size, dtype in each})
        return out.select(0) if len(self.members) == 1 else out.swapaxes(0, 1)


def obstacles(model: Model, backend: str = "cpu", scheme: str | None = None) -> dict[str, object]:
    """Return the features that reverse mode is not combined with, as `check_combination` takes them."""
    is_apart = per_path.runs_apart(scheme or GENERAL_SCHEME, model)
    return {
        'backend="cuda"': backend == "cuda",
        "normalize=True": model.normalises,
        "field noise": model.sde.field_noise,
        SPARSE_MASS: model.sde.mass,
        'scheme="forced"': scheme == "forced",
        "sparse random coefficients": model.algebra.fills_in and model.is_pathwise and not is_apart,
    }


def reverse_task(
    study: Study, probe: Study, steps: Discretization, perturbations: Perturbations, cotangents: Sequence[Cotangents]
) -> ReverseTask:
    """Return the task with a member for each point of the sweep. `probe` is the study along one direction."""
    check_combination({"reverse mode": True, **obstacles(study.first.model, scheme=steps.method.scheme)})
    points, members = list(probe.params.points()), []
    blocks = tangents.blocks(probe.solved, perturbations.shift, points[0]) if perturbations.each else study.sde
    for request, values, own in zip(study.points, points, cotangents):
        members.append(ReverseMember(request.member, blocks, values, perturbations, own))
    return task_of(members, steps, perturbations.size, partial(_runner, steps.method))


def task_of(
    members: Sequence[ReverseMember], steps: Discretization, n_derivatives: int,
    runner: Callable[[ReverseMember, Noise, np.ndarray], Runner],
) -> ReverseTask:  # fmt: skip
    plain = members[0].plain
    parts = {"adjoint": Part(plain.x0.size, plain.x0.dtype), "gradient": Part(n_derivatives + 1, np.dtype(float))}
    return ReverseTask(
        tuple(members),
        steps.noise,
        steps.saves,
        runner,
        {**plain.parts, **parts},
        chunk_bytes=SCRATCH_BYTES,
        most_watched=WATCHED,
    )


def _runner(method: Method, member: ReverseMember, noise: Noise, saves: np.ndarray) -> Runner:
    if per_path.runs_apart(method.scheme, member.plain.model):
        return PerPathRuns(member, lambda own: _runner(method, own, noise, saves), is_threadsafe=True)
    method = with_kept_members(method, member)
    forward = LinearStepper(Plan(*member.plain, method), noise, saves)
    chain: ChainRule = (PathwiseChain if member.plain.model.is_pathwise else SharedChain)(member, forward)
    return ReverseRuns(forward, chain, member.cotangents)
