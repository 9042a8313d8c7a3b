"""The parameters of a backward pass, and the block equation that says how each of them moves the coefficients.

Each parameter θ is replaced by θ + ε v. The derivative in ε at 0 is then forward mode along the direction v, so SymPy
differentiates once, however many parameters there are.
"""

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..equations import coefficients
from ..equations.coefficients import Coefficient
from ..equations.equation import LinearSDE
from ..equations.samples import Sampled, is_complex
from ..jit import bridge
from ..noise.coloured.processes import ColouredProcess
from ..parameters import tangents
from ..parameters.study import Study
from ..parameters.values import Given, Params

MOST_NAMED = 4  # parameters that a message lists

_shifted: "weakref.WeakKeyDictionary[LinearSDE, dict[tuple[str, ...], LinearSDE]]" = weakref.WeakKeyDictionary()


class Perturbation(NamedTuple):
    """A real change of one parameter, or of its imaginary part. A `Sampled` has a derivative for each sample."""

    name: str
    unit: complex  # a power of two near the parameter's size, times i for an imaginary part
    times: np.ndarray | None  # of the samples

    @property
    def size(self) -> int:
        return 1 if self.times is None else len(self.times)


@dataclass(frozen=True)
class Perturbations:
    """All perturbations of a pass. Their derivatives lie one after another in a flat gradient."""

    each: tuple[Perturbation, ...]

    @classmethod
    def of(cls, given: Mapping[str, Given]) -> "Perturbations":
        found = []
        for name, value in given.items():
            if isinstance(value, ColouredProcess):
                raise ValueError(f"gradient names {name!r}, which is coloured noise; name a parameter that scales it")
            unit, times = tangents.first_unit(value), value.t if isinstance(value, Sampled) else None
            found += [Perturbation(name, unit * part, times) for part in (1, 1j)[: 1 + is_complex(value)]]
        return cls(tuple(found))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each.name for each in self.each))

    @cached_property
    def starts(self) -> np.ndarray:
        """The place of each perturbation's first derivative in the gradient, and then the gradient's size."""
        return np.cumsum([0, *(each.size for each in self.each)])

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def shift(self) -> str:
        """The name of ε, which reads well in the messages of forward mode."""
        return f"the direction of {', '.join(self.names[:MOST_NAMED])}{', …' * (len(self.names) > MOST_NAMED)}"

    def places(self, t: np.ndarray) -> np.ndarray:
        """Return the place in the gradient that each perturbation adds to at these times: (times, perturbations)."""
        found = np.tile(self.starts[:-1], (len(t), 1))
        for k, each in enumerate(self.each):
            if each.times is not None:
                found[:, k] += np.maximum(each.times.searchsorted(t, "right") - 1, 0)
        return found

    def directions(self) -> dict[str, np.ndarray]:
        """Return the value of each v along each perturbation in turn, which is zero for those of other parameters."""
        units, owners = np.array([each.unit for each in self.each]), np.array([each.name for each in self.each])
        return {_weight(name): _real_if_possible(units * (owners == name)) for name in self.names}

    def random_direction(self) -> dict[str, Given]:
        """Return values of v that move every parameter and sample, by amounts in which no symmetry cancels."""
        rng, sums = np.random.default_rng(0), dict[str, np.ndarray]()
        for each in self.each:
            amounts = rng.uniform(0.5, 1.5, each.size) * rng.choice([-1, 1], each.size)
            sums[each.name] = sums.get(each.name, 0) + each.unit * amounts
        times = {each.name: each.times for each in self.each}
        return {
            _weight(name): v.reshape(()) if (t := times[name]) is None else Sampled(t, v) for name, v in sums.items()
        }

    def split(self, gradient: np.ndarray) -> dict[str, np.ndarray]:
        """Return the derivatives by name, from flat gradients on the last axis. Only samples keep that axis."""
        found = dict[str, np.ndarray]()
        for each, start in zip(self.each, self.starts.tolist()):
            own = gradient[..., start] if each.times is None else gradient[..., start : start + each.size]
            found[each.name] = found[each.name] + 1j * own if each.name in found else own
        return found


def along_one_direction(study: Study, perturbations: Perturbations) -> Study:
    """Return the study of forward mode along a random direction. Its steps serve the whole gradient.

    The error of a random projection of the gradient stands for the norm of the errors in all its entries.
    """
    names, shift = perturbations.names, perturbations.shift
    if not names:
        return replace(study, params=replace(study.params, gradient=()))
    known = _shifted.setdefault(study.sde, {})
    if names not in known:
        pairs = tuple((name, _weight(name)) for name in names)
        known[names] = study.sde.with_parts([_with_shifts(c, pairs, shift) for _, c in study.sde.parts()])
    given = {**study.params.given, **perturbations.random_direction(), shift: np.zeros(())}
    params = Params(given, study.params.shape, (shift,))
    probe = replace(study, sde=known[names], params=params, units=np.ones((1, params.n_points)))
    try:
        tangents.blocks(probe.solved, shift, next(params.points()))
    except ValueError:  # a derivative does not exist, and the message should name the parameter
        for name in names:
            tangents.blocks(study.solved, name, next(study.params.points()))
        raise
    return probe


def _weight(name: str) -> str:
    """Return the name of the parameter's v."""
    return f"the change in {name}"


def _with_shifts(c: Coefficient, pairs: tuple[tuple[str, str], ...], shift: str) -> Coefficient:
    if not coefficients.parameters(c):
        return c
    entries = bridge.derivatives.shifted(coefficients.expressions(c), tuple(coefficients.axes(c)), pairs, shift)
    return coefficients.with_expressions(c, entries)


def _real_if_possible(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real
