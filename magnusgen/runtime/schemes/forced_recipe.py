"""An equation as the scheme "forced" sees it: a drift, noises that multiply the state, and what is only added."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..base import legendre
from ..equations.algebra import Members, Stack
from ..equations.field_noise import FieldNoise
from ..equations.model import Model
from ..jit import bridge
from . import costs
from .exact_recipe import additive_noises
from .scheme import Method, SharedCoefficients, StepMatrices
from .step import Step, given_logarithm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Source = Callable[[np.ndarray], np.ndarray]  # from times to (times, d)

HOLDING_COST, ADDING_COST = 30, 5  # of what an engine makes of new matrices and additive noises, counted in letters


@dataclass(frozen=True, eq=False)
class AdditiveNoises:
    """The additive noises."""

    pushes: np.ndarray  # (noises, d)
    field: FieldNoise | None  # with numbers for its scale

    @property
    def n_noises(self) -> int:
        return len(self.pushes) + (self.field.n_noises if self.field else 0)

    def __call__(self, w: np.ndarray) -> np.ndarray:
        """What they add, of shape (..., d), for their increments (..., n_noises)."""
        n = len(self.pushes)
        if self.field is None:
            return w @ self.pushes
        return self.field(w[..., n:]) + w[..., :n] @ self.pushes if n else self.field(w)

    def halfway(self, other: "AdditiveNoises", sign: int) -> "AdditiveNoises":
        """Half of these plus or minus half of the others."""
        field = self.field
        if field and other.field:
            field = replace(field, scale=(np.asarray(field.scale) + sign * np.asarray(other.field.scale)) / 2)
        return AdditiveNoises((self.pushes + sign * other.pushes) / 2, field)


class MultiplicativeNoises(NamedTuple):
    """The noises that multiply the state."""

    places: np.ndarray  # among the model's
    noises: list["csr_array"]  # bordered with their offsets
    correction: "csr_array | None" = None  # that they make to the drift, and to its offset:
    shift: np.ndarray | float = 0.0


class StepCoefficients(NamedTuple):
    """The coefficients as a step holds them. Those that have not changed are the same objects as in the last."""

    drift: "csr_array"  # in Stratonovich form
    source: np.ndarray  # the part of the drift's offset that is held too
    multiplying: MultiplicativeNoises
    added: AdditiveNoises  # at its mean over the step
    slope: AdditiveNoises | None = None  # its factor of Legendre's φ₁, if it changes

    @property
    def noises(self) -> list["csr_array"]:
        return self.multiplying.noises

    @property
    def is_noisy(self) -> bool:
        return self.added.n_noises > 0


class CoefficientSampler:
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

    @staticmethod
    def is_worth(model: Model) -> bool:
        """Whether something is added that changes or is random, or the matrices are constant and have no noise."""
        n = model.n_noises + 1
        pushes = [a is not None and is_additive for a, is_additive in zip(model.offsets[1:], additive_noises(model))]
        return any(pushes) or (not any(model.changes[:n]) and (model.changes[n] or (n == 1 and model.has_offsets)))

    def source(self, t: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.model.offset(0, t), (len(t), self.model.rows))

    def over(self, start: float, length: float) -> StepCoefficients:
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
        drift = _matrix(self.model.evaluator.value(0, t, None, range(0)))
        drift = drift if multiplying.correction is None else drift + multiplying.correction
        return self._last.drift if self._last and not (drift != self._last.drift).nnz else drift

    def _multiplying(self, t: np.ndarray) -> MultiplicativeNoises:
        model, d, places = self.model, self.model.rows, np.flatnonzero(self._multiplies)
        if not len(places):
            return MultiplicativeNoises(places, [])
        values = model.at(t)
        correction, noises = _matrix(values.square_correction), [_matrix(values.diffusion[j]) for j in places]
        return MultiplicativeNoises(
            places, noises, correction[:d, :d], correction[:d, [d]].toarray()[:, 0] * model.unit
        )

    def _added(self, t: np.ndarray) -> AdditiveNoises:
        model, field = self.model, self.model.sde.field_noise
        pushes = np.reshape([model.offset(j + 1, t)[0] for j in range(model.n_noises)], (-1, model.rows))
        field = field and replace(field, scale=model.offset(model.n_noises + 1, t)[0])
        return AdditiveNoises(model.mixing.T[~self._multiplies] @ pushes, field)


def _matrix(stack: Stack) -> "csr_array":
    from scipy.sparse import csr_array

    from ..equations.blocks import Blocks

    return stack.matrix if isinstance(stack, Blocks) else csr_array(np.asarray(stack)[0])


class SplittingStage(NamedTuple):
    """Of a step: the noises' factor with these weights of their Gaussians, and then this share of the drift."""

    weights: tuple[float, ...]
    share: float


@dataclass(frozen=True, eq=False)
class ForcedStep(Step):
    parts: tuple[SplittingStage, ...] = ()
    changing_source: Source | None = None
    is_steady: bool = True
    keeps_drift: bool = True
    keeps_additions: bool = True  # whether steps of one length have the same drift and additive noises


class ForcedRecipe(SharedCoefficients):
    """Its members are `StepCoefficients`, and its scales are the start and the length of each step."""

    only_scales = True

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.algebra, self.holder = model.algebra, CoefficientSampler(model)
        plain, source = given_logarithm(), self.holder.source if self.holder.source_changes else None
        n_multiplying = additive_noises(model).count(False)
        parts = _parts(0 if not n_multiplying else 5 if n_multiplying == model.n_channels else 3)
        self.step: Step = ForcedStep(
            plain.tree, model.n_channels, method.modes, plain.weights, parts=parts, changing_source=source,
            is_steady=self.holder.is_steady,
            keeps_drift=not self.holder.matrices_change,
            keeps_additions=not (self.holder.matrices_change or self.holder.added_changes),
        )  # fmt: skip
        self.shared_cost = costs.shared_letters(
            HOLDING_COST * self.holder.matrices_change + ADDING_COST * self.holder.added_changes, 0, model.algebra
        )

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        held = [self.holder.over(*step) for step in zip(t.tolist(), h.tolist())]
        return StepMatrices(cast(Members, held), np.column_stack([t, h]), np.arange(len(h)))


def _parts(n_factors: int) -> tuple[SplittingStage, ...]:
    """Additive noise needs the drift in one piece, as three factors have it."""
    parts = [] if n_factors else [SplittingStage((), 1.0)]
    for value in bridge.products.factors(n_factors) if n_factors else ():
        if isinstance(value, tuple):
            parts.append(SplittingStage(value, 0.0))
        else:
            parts.append(SplittingStage(parts.pop().weights if parts else (), value))
    return tuple(parts)
