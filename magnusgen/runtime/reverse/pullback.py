"""`Solution.pullback`: the steps of a solution are taken again, and then backward."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from fractions import Fraction
from math import lcm

import numpy as np

from ..accuracy.choice import Discretization
from ..accuracy.options import StepOptions
from ..base import threads
from ..base.alerts import alert
from ..base.grid import lazy_pieces, pieces
from ..base.limits import SCRATCH_BYTES
from ..jit.launch import GRAIN
from ..parameters.study import Study
from ..stepping.batches import batches, spread
from ..stepping.loop import Runner
from ..stepping.state import State
from .cotangents import GivenCotangents
from .perturbations import Perturbations, along_one_direction
from .task import ReverseTask, reverse_task

MOST_CUTS = 4096  # into which a step is cut, so that it ends on the samples inside it
CHUNKS_FOR_A_THREAD = 4
# The share of the largest state by which steps may differ when they are taken again, for 64 and 32 bits. A sparse
# exponential is only as accurate as its scheme needs.
REPLAY_GAP = {64: 1e-5, 32: 1e-3}


def pull_study_back(study: Study, options: StepOptions, xs: np.ndarray, c: np.ndarray) -> dict[str, np.ndarray]:
    """Return the derivatives of Re Σ conj(c) · xs in the parameters that the study's `gradient` names, and in x0.

    The study has the noise of the solution, and `options` has its scheme and order.
    """
    params, first = study.params, study.first
    perturbations = Perturbations.of({name: params.given[name] for name in params.gradient})
    probe = along_one_direction(study, perturbations)
    steps, is_same = _steps(replace(study, params=replace(params, gradient=())), options, perturbations)
    xs, c = (array.reshape(params.n_points, first.n_paths, len(first.ts), -1) for array in (xs, c))
    task = reverse_task(study, probe, steps, perturbations, [GivenCotangents(own) for own in c])
    by_path = {name for name, value in next(params.points()).items() if getattr(value, "n_paths", None)}
    by_path |= {"x0"} if first.starts else set()
    found, gap, size = dict[str, list[np.ndarray]](), 0.0, 0.0
    for paths, out in chunks(task, first.n_paths, first.executor):
        lead = len(paths), params.n_points
        starts = out["adjoint"][..., : first.x0.size].conj().reshape(*lead, *first.x0.shape)
        for name, own in (perturbations.split(out["gradient"].reshape(*lead, -1)) | {"x0": starts}).items():
            kept = found.setdefault(name, [])
            kept.append(own if name in by_path else own.sum(axis=0, keepdims=True) + (kept.pop() if kept else 0))
        with np.errstate(all="ignore"):
            before = xs[:, paths.start : paths.stop].swapaxes(0, 1).reshape(out["x"].shape)
            gap, size = max(gap, abs(out["x"] - before).max()), max(size, abs(before).max())
    if is_same and gap > REPLAY_GAP[np.finfo(xs.dtype).bits] * size:
        alert(
            f"the paths differ by up to {gap:.1e} when they are taken again, so this is the pullback of slightly other "
            "ones; leave xs unchanged, and take the solution from a call of mg.solve without gradient"
        )
    return {
        name: _shaped(np.concatenate(parts), params.given.get(name), params.shape, name in by_path)
        for name, parts in found.items()
    }


def chunks(task: ReverseTask, n_paths: int, executor: Executor | None) -> Iterator[tuple[range, State]]:
    """Yield the parts of all paths, a chunk at a time and in order, from this process or from an executor."""
    runner = task.ready()
    if executor is not None:
        yield from spread(executor, _run_elsewhere, task, batches(n_paths, runner.cost, task.path_bytes))
        return
    at_once = CHUNKS_FOR_A_THREAD * threads.count()
    size = max(int(min(SCRATCH_BYTES / task.path_bytes, n_paths / 8)) // GRAIN, 1) * GRAIN
    for group in lazy_pieces(range(n_paths), size * at_once):
        found = {some: task.empty(len(some)) for some in pieces(group, size)}
        threads.each(lambda item: _fill(runner, *item), list(found.items()))
        yield from found.items()


def _fill(runner: Runner, paths: range, out: State) -> None:
    runner.run(paths, out)


def _run_elsewhere(task: ReverseTask, paths: range) -> State:
    with threads.serial_blas():
        task.ready().run(paths, out := task.empty(len(paths)))
    return out


def _shaped(found: np.ndarray, value: object, sweep: tuple[int, ...], is_by_path: bool) -> np.ndarray:
    """Sum derivatives of the shape (paths or 1, points, ...) over all points that share a value."""
    if not isinstance(value, np.ndarray):
        return found.sum(axis=1) if is_by_path else found.sum(axis=1)[0]
    shape = (1,) * (len(sweep) - value.ndim) + value.shape
    shared = tuple(axis for axis, length in enumerate(shape) if length == 1)
    return found.reshape(sweep).sum(axis=shared).reshape(value.shape)[()]


def _steps(study: Study, options: StepOptions, perturbations: Perturbations) -> tuple[Discretization, bool]:
    """Return the steps of the solution and True, or False with steps that also end on each sample.

    A solve steps across neighbouring samples that are equal, and such a step has no derivative in one of them.
    """
    first, steps = study.first, study.task(options, None)[1]
    grid, span = steps.noise.grid, first.ts[[0, -1]]
    times = np.unique(np.concatenate([span, *(each.times for each in perturbations.each if each.times is not None)]))
    times = times[(span[0] < times) & (times < span[1])]
    if not len(times := times[~grid.nearest(times)[1]]):
        return steps, True
    ends = grid.times(range(len(grid)))
    inside = ends.searchsorted(times) - 1
    shares = (times - ends[inside]) / np.diff(ends)[inside]
    cuts = lcm(*(Fraction(share).limit_denominator(MOST_CUTS).denominator for share in shares.tolist()))
    if cuts > MOST_CUTS or not (found := grid.refined(cuts).nearest(times))[1].all():
        raise ValueError(
            f"the solution steps across t = {times[0]:g}, where a Sampled parameter has equal neighbours, so it has no "
            "derivative in either; solve with a ts that holds the times of all samples"
        )
    edges = np.union1d(cuts * np.arange(len(grid) + 1), found[0])
    noise = steps.noise.refined(cuts).joined(edges, steps.noise.modes)
    method = steps.method._replace(modes=noise.modes, areas=False)
    return Discretization(method, noise, edges.searchsorted(cuts * steps.saves)), False
