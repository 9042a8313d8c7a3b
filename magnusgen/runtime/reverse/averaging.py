"""Reverse mode in `estimate`: when it is taken, and each path's f and gradient as one integrand."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..accuracy.choice import Discretization
from ..accuracy.options import StepOptions
from ..averages import diagnostics
from ..averages.average import Average, average
from ..averages.bias import bias_bounds
from ..averages.observable import Observable
from ..averages.sampling import Sampling
from ..base.combinations import check_combination
from ..equations.samples import Sampled
from ..parameters import averaging
from ..parameters.base_study import BaseStudy
from ..parameters.derivative import warn_of_disagreement
from ..parameters.study import Study
from ..parameters.values import Params
from ..schemes.forced_recipe import has_forcing
from ..stepping.request import linear_task
from ..stepping.state import State
from ..stepping.task import Task
from .backward import BACKWARD_RATIO
from .cotangents import ObservedCotangents
from .perturbations import Perturbations, along_one_direction
from .task import obstacles, reverse_task

FEWEST_NAMES = 4  # below which forward mode is as quick, since each name costs it two or three solves
FEWEST_NAMES_WITH_TOL = 9  # below which it is worth more that forward mode holds each gradient to `tol` by itself
DIFFERENCES_FOR_A_NAME = 64  # entries of xs, in which f is differenced in the time that forward mode takes for a name
PROBED_SHARE, FEWEST_PROBED = 0.02, 256  # of the paths, on which forward mode looks for a jump in f

Stats = dict[str, int | str]


class ReverseAverage(NamedTuple):
    """The average of f, and by name those of its gradients, in the shapes that an `Estimate` has."""

    value: Average[Stats]
    gradients: dict[str, Average[Stats]]


class ValuesAndGradients(NamedTuple):
    """An integrand of the shape (paths, points, entries of f, derivatives and then the value)."""

    is_complex: bool
    backend: str = "cpu"
    on_device: bool = False

    def of_run(self, out: State) -> np.ndarray:
        found = out["gradient"] if out["gradient"].ndim == 4 else out["gradient"][:, None]
        return found[:, :, 0::2] + 1j * found[:, :, 1::2] if self.is_complex else found


def reverse_average(study: BaseStudy, f: Observable, options: StepOptions, sampling: Sampling) -> ReverseAverage | None:
    """Return the averages by reverse mode, or None where forward mode serves and is cheaper."""
    params, names = study.params, study.params.gradient
    is_needed = any(isinstance(params.given[name], Sampled) for name in names)
    if not isinstance(study, Study):
        check_combination({"reverse mode": is_needed, "nonlinear equations": True})
        return None
    model, blocked = study.first.model, obstacles(study.first.model, study.first.backend, options.scheme)
    check_combination({"reverse mode": is_needed, **blocked})
    is_forced = model.algebra.fills_in and not model.is_pathwise and has_forcing(model)
    if not is_needed and (any(blocked.values()) or is_forced or model.is_pathwise or not _may_pay(study, f, options)):
        return None
    if is_forced and not (options.scheme or options.order):
        options = options._replace(scheme="product")
    perturbations = Perturbations.of({name: params.given[name] for name in names})
    probe = along_one_direction(study, perturbations)
    probe = probe if options.tol is None else probe.balanced(options)
    forward, steps = probe.task(options, averaging.measure(probe, f, None))
    xs = linear_task([study.first], steps.noise, steps.saves, forward.runner).run(averaging.FEWEST_PROBE_PATHS)["x"]
    values = f((xs := xs.reshape(*xs.shape[:2], *f.shape)).copy())
    cotangents = ObservedCotangents(f, values.shape[1:], values.dtype.kind == "c")
    if not is_needed and len(names) < 1 + BACKWARD_RATIO * cotangents.n_outputs:
        return None
    if f.derivative:
        warn_of_disagreement(f, xs)
    else:
        averaging.look_at_f(probe, f, forward, max(FEWEST_PROBED, int(PROBED_SHARE * study.first.n_paths)))

    def prepare(options: StepOptions, unit: float | None) -> tuple[Task, Stats]:
        nonlocal steps
        if unit is not None:
            steps = probe.task(options, averaging.measure(probe, f, unit))[1]
        task = reverse_task(study, probe, steps, perturbations, [cotangents] * params.n_points)
        return task, {**steps.stats, "mode": "reverse"}

    layout = _Layout(params, perturbations, cotangents.shape)
    found = average(study.first, options, sampling, ValuesAndGradients(cotangents.is_complex), prepare, layout.entry)
    if options.tol is not None:
        found = found._replace(bias=_bias(found, steps, probe, perturbations, options.tol))
    return layout.split(found)


def _bias(
    found: Average[Stats], steps: Discretization, probe: Study, perturbations: Perturbations, tol: float
) -> np.ndarray:
    """The bias along the pilot's direction is about the norm of those of all derivatives, and so bounds each."""
    units = np.repeat([abs(each.unit) for each in perturbations.each], np.diff(perturbations.starts))
    sizes = np.hypot(abs(found.mean), found.stderr * found.n_paths**0.5)
    both = np.array([sizes[..., -1], np.linalg.norm(sizes[..., :-1] * units, axis=-1)])
    own, along = bias_bounds(steps.biases, both, probe.units, tol, np.inf)[..., None]
    return np.concatenate([along / units, own], axis=-1)


def _may_pay(study: Study, f: Observable, options: StepOptions) -> bool:
    """Return whether reverse mode would be cheaper, if f is one number."""
    n_names, n_entries = len(study.params.gradient), (len(study.first.ts) - 1) * study.first.x0.size
    fewest = FEWEST_NAMES if options.tol is None else FEWEST_NAMES_WITH_TOL
    return n_names >= fewest and (f.derivative is not None or n_entries <= DIFFERENCES_FOR_A_NAME * n_names)


class _Layout(NamedTuple):
    """Where the value and each derivative lie in the integrand."""

    params: Params
    perturbations: Perturbations
    shape: tuple[int, ...]  # of f

    def split(self, found: Average[Stats]) -> ReverseAverage:
        arrays = [found.mean, found.stderr, *([] if found.bias is None else [found.bias])]
        whole = np.reshape(arrays, (len(arrays), *self.params.shape, *self.shape, -1))

        def part(own: np.ndarray) -> Average[Stats]:
            bias = None if found.bias is None else own[2].real
            return found._replace(mean=own[0], stderr=own[1].real, bias=bias)

        gradients = self.perturbations.split(whole)
        return ReverseAverage(part(whole[..., -1]), {name: part(own) for name, own in gradients.items()})

    def entry(self, index: Sequence[int]) -> str:
        """Name an entry of the integrand as the `Estimate` has it."""
        point, own, place = index
        where = [int(k) for pair in ((point, self.params.shape), (own, self.shape)) for k in np.unravel_index(*pair)]
        if place == self.perturbations.size:
            return diagnostics.entry(where)
        k = int(self.perturbations.starts.searchsorted(place, "right")) - 1
        name, _, times = self.perturbations.each[k]
        sample = [] if times is None else [place - int(self.perturbations.starts[k])]
        return diagnostics.entry(where + sample, f"the gradient in {name}")
