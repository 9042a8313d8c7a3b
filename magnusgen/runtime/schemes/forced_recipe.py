"""A step of the scheme "forced", which splits an equation into drift, multiplicative noise and additive terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..base import cost_table, legendre
from ..equations.algebra import Members, Stack
from ..equations.field_noise import FieldNoise
from ..equations.mass import Mass
from ..equations.model import Model
from ..jit import bridge
from .exact_recipe import additive_noises
from .scheme import Method, SharedCoefficients, StepMatrices
from .step import Step, given_logarithm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Source = Callable[[np.ndarray], np.ndarray]  # a function from times to the drift's offset, of shape (times, d)


@dataclass(frozen=True, eq=False)
class AdditiveNoises:
    """The noises that are added to the state, each as a fixed vector or as part of a random field."""

    pushes: np.ndarray  # the vector of each noise, with shape (noises, d)
    field: FieldNoise | None  # the field noise, with its scale evaluated

    @property
    def n_noises(self) -> int:
        return len(self.pushes) + (self.field.n_noises if self.field else 0)

    def __call__(self, w: np.ndarray) -> np.ndarray:
        """Return what the noises add, of shape (..., d), for their increments of shape (..., n_noises)."""
        n = len(self.pushes)
        if self.field is None:
            return w @ self.pushes
        return self.field(w[..., n:]) + w[..., :n] @ self.pushes if n else self.field(w)

    def halfway(self, other: "AdditiveNoises", sign: int) -> "AdditiveNoises":
        """Return the noises (self + sign × other) / 2."""
        field = self.field
        if field and other.field:
            field = replace(field, scale=(np.asarray(field.scale) + sign * np.asarray(other.field.scale)) / 2)
        return AdditiveNoises((self.pushes + sign * other.pushes) / 2, field)


class MultiplicativeNoises(NamedTuple):
    """The noises that multiply the state."""

    places: np.ndarray  # their indices among the model's noises
    noises: list["csr_array"]  # their matrices, with their offsets as a last column
    correction: "csr_array | None" = None  # what they add to the drift in Stratonovich form
    shift: np.ndarray | float = 0.0  # what they add to the drift's offset


class StepCoefficients(NamedTuple):
    """The coefficients that one step holds constant. Those that are unchanged are the last step's objects."""

    drift: "csr_array"  # in Stratonovich form
    source: np.ndarray  # the drift's offset, unless it changes and is integrated separately
    multiplying: MultiplicativeNoises
    added: AdditiveNoises  # the mean of the additive noises over the step
    slope: AdditiveNoises | None = None  # their Legendre coefficient of degree 1, if they change

    @property
    def noises(self) -> list["csr_array"]:
        return self.multiplying.noises

    @property
    def is_noisy(self) -> bool:
        return self.added.n_noises > 0


def has_forcing(model: Model) -> bool:
    """Return whether the equation has additive noise, or constant matrices and a source.

    A source that is constant too counts only if there is no noise at all.
    """
    n = model.n_noises + 1
    pushes = [a is not None and is_additive for a, is_additive in zip(model.offsets[1:], additive_noises(model))]
    return any(pushes) or (not any(model.changes[:n]) and (model.changes[n] or (n == 1 and model.has_offsets)))


class CoefficientSampler:
    """Evaluates the coefficients for one step after another, and reuses those that have not changed."""

    def __init__(self, model: Model) -> None:
        self.model, self._last, n = model, cast(StepCoefficients | None, None), model.n_noises + 1
        self.source_changes = model.changes[n]
        self.is_steady = sum(model.changes) == self.source_changes  # but for that source
        self._multiplies = ~np.array(additive_noises(model), bool)
        changes = (model.mixing != 0).T @ (
            np.array(model.changes[1:n], bool) | np.array(model.changes[n + 1 : 2 * n], bool)
        )
        self._noises_change = bool(changes[self._multiplies].any())
        self.added_changes = bool(changes[~self._multiplies].any()) or any(model.changes[2 * n :])
        self.matrices_change = self._noises_change or model.changes[0]

    def source(self, t: np.ndarray) -> np.ndarray:
        """Return the drift's offset at the times `t`, with shape (times, d)."""
        return np.broadcast_to(self.model.offset(0, t), (len(t), self.model.rows))

    def over(self, start: float, length: float) -> StepCoefficients:
        """Return the coefficients for the step that begins at `start` and has this length."""
        model, last, t = self.model, self._last, np.array([start + length / 2])
        if last is not None and self.is_steady:
            return last
        multiplying = last.multiplying if last and not self._noises_change else self._multiplying(t)
        drift = last.drift if last and not self.matrices_change else self._drift(t, multiplying)
        source = (np.zeros(model.rows) if self.source_changes else self.source(t)[0]) + multiplying.shift
        if self.added_changes:
            early, late = (self._added(np.array([start + length * node])) for node in legendre.gauss(2)[0])
            held = StepCoefficients(drift, source, multiplying, late.halfway(early, 1), late.halfway(early, -1))
        else:
            held = StepCoefficients(drift, source, multiplying, last.added if last else self._added(t))
        self._last = held
        return held

    def _drift(self, t: np.ndarray, multiplying: MultiplicativeNoises) -> "csr_array":
        drift = only_matrix(self.model.evaluator.value(0, t, None, range(0)))
        drift = drift if multiplying.correction is None else drift + multiplying.correction
        return self._last.drift if self._last and not (drift != self._last.drift).nnz else drift

    def _multiplying(self, t: np.ndarray) -> MultiplicativeNoises:
        model, d, places = self.model, self.model.rows, np.flatnonzero(self._multiplies)
        if not len(places):
            return MultiplicativeNoises(places, [])
        values = model.at(t)
        correction, noises = only_matrix(values.square_correction), [only_matrix(values.diffusion[j]) for j in places]
        return MultiplicativeNoises(
            places, noises, correction[:d, :d], correction[:d, [d]].toarray()[:, 0] * model.unit
        )

    def _added(self, t: np.ndarray) -> AdditiveNoises:
        model, field = self.model, self.model.sde.field_noise
        pushes = np.reshape([model.offset(j + 1, t)[0] for j in range(model.n_noises)], (-1, model.rows))
        field = field and replace(field, scale=model.offset(model.n_noises + 1, t)[0])
        return AdditiveNoises(model.mixing.T[~self._multiplies] @ pushes, field)


def only_matrix(stack: Stack) -> "csr_array":
    """Return the only matrix of a stack as a sparse one."""
    from scipy.sparse import csr_array

    from ..equations.blocks import Blocks

    return stack.matrix if isinstance(stack, Blocks) else csr_array(np.asarray(stack)[0])


class SplittingStage(NamedTuple):
    """The noises' factor, with these weights of their Gaussians, and then the drift over this share of the step."""

    weights: tuple[float, ...]
    share: float


@dataclass(frozen=True, eq=False)
class ForcedStep(Step):
    """The stages of a step, and what an engine may keep from one step to the next."""

    parts: tuple[SplittingStage, ...] = ()
    changing_source: Source | None = None
    is_steady: bool = True
    keeps_drift: bool = True
    keeps_additions: bool = True  # whether steps of one length have the same drift and additive noises
    mass: Mass | None = None  # by which the coefficients have yet to be divided
    n_fields: int = 1  # that the field noise knows of
    is_ito: bool = False  # whether, with a mass, the engine has to make Itô's correction


class ForcedRecipe(SharedCoefficients):
    """Its members are `StepCoefficients`, and its scales are the start and the length of each step."""

    only_scales = True

    def __init__(self, model: Model, x0: np.ndarray, method: Method, sampler: CoefficientSampler | None = None) -> None:
        self.algebra, self.sampler = model.algebra, sampler or CoefficientSampler(model)
        plain, source = given_logarithm(), self.sampler.source if self.sampler.source_changes else None
        n_multiplying = additive_noises(model).count(False)
        parts = _parts(0 if not n_multiplying else 5 if n_multiplying == model.n_channels else 3)
        self.step: Step = ForcedStep(
            plain.tree, model.n_channels, method.modes, plain.weights, parts=parts, changing_source=source,
            is_steady=self.sampler.is_steady,
            keeps_drift=not self.sampler.matrices_change,
            keeps_additions=not (self.sampler.matrices_change or self.sampler.added_changes),
            n_fields=len(model.sde.field_noise.driven) if model.sde.field_noise else 1,
            mass=model.sde.mass, is_ito=model.sde.calculus == "ito",
        )  # fmt: skip
        relative = cost_table.FORCED_MATRICES_RATIO * self.sampler.matrices_change
        relative += cost_table.FORCED_ADDITIONS_RATIO * self.sampler.added_changes
        self.shared_cost = relative * model.algebra.letter_cost

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        held = [self.sampler.over(*step) for step in zip(t.tolist(), h.tolist())]
        return StepMatrices(cast(Members, held), np.column_stack([t, h]), np.arange(len(h)))


def _parts(n_factors: int) -> tuple[SplittingStage, ...]:
    """Return the stages of the product of so many factors, or of the drift alone for 0.

    Additive noise needs the drift in one piece, which the product of three factors has.
    """
    parts = [] if n_factors else [SplittingStage((), 1.0)]
    for value in bridge.products.factors(n_factors) if n_factors else ():
        if isinstance(value, tuple):
            parts.append(SplittingStage(value, 0.0))
        else:
            parts.append(SplittingStage(parts.pop().weights if parts else (), value))
    return tuple(parts)
