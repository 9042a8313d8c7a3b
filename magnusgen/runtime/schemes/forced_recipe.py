"""An equation as the scheme "forced" sees it: a drift, noises that multiply the state, and what is only added."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ..equations.algebra import Members, Stack
from ..equations.field_noise import FieldNoise
from ..equations.model import Model
from ..jit.bridge import generated
from . import costs
from .exact_recipe import additive_noises
from .scheme import Basis, Method, SharedLetters
from .step import Step, given_logarithm

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Source = Callable[[np.ndarray], np.ndarray]  # from times to (times, d)

HOLDING_COST = 30  # of what an engine makes of new coefficients, counted in letters


@dataclass(frozen=True, eq=False)
class Held:
    """The coefficients as a step holds them."""

    drift: "csr_array"  # in Stratonovich form
    source: np.ndarray  # the part of the drift's offset that is held too
    noises: list["csr_array"]  # that multiply the state, bordered with their offsets
    multiplies: np.ndarray  # for each of the model's noises, whether it is one of those
    pushes: np.ndarray  # (noises, d): of the others
    field: FieldNoise | None  # with numbers for its scale

    @property
    def n_added(self) -> int:
        return len(self.pushes) + (self.field.n_noises if self.field else 0)

    @property
    def is_noisy(self) -> bool:
        return self.n_added > 0

    def added(self, w: np.ndarray) -> np.ndarray:
        """What the additive noises add, of shape (..., d), for their increments (..., n_added)."""
        n = len(self.pushes)
        if self.field is None:
            return w @ self.pushes
        return self.field(w[..., n:]) + w[..., :n] @ self.pushes if n else self.field(w)


class Holder:
    def __init__(self, model: Model) -> None:
        self.model, self._last = model, cast(Held | None, None)
        self.source_changes = model.changes[model.n_noises + 1]
        self.is_steady = sum(model.changes) == self.source_changes  # but for that source

    @staticmethod
    def is_worth(model: Model) -> bool:
        """Whether the matrices are constant, and something is added that changes or is random."""
        n = model.n_noises + 1
        pushes = [a is not None and is_additive for a, is_additive in zip(model.offsets[1:], additive_noises(model))]
        return not any(model.changes[:n]) and (any(pushes) or model.changes[n] or (n == 1 and model.has_offsets))

    def source(self, t: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.model.offset(0, t), (len(t), self.model.rows))

    def at(self, time: float) -> Held:
        """Matrices that have not changed are the same objects, so that an engine keeps what it has made of them."""
        last = self._last
        if last is not None and self.is_steady:
            return last
        held = self._evaluated(np.array([time]))
        if last is not None and not (held.drift != last.drift).nnz:
            held = replace(held, drift=last.drift)
        self._last = held
        return held

    def _evaluated(self, t: np.ndarray) -> Held:
        model, field, d = self.model, self.model.sde.field_noise, self.model.rows
        if field is not None:
            field = replace(field, scale=model.offset(model.n_noises + 1, t)[0])
        drift = _matrix(model.evaluator.value(0, t, None, range(0)))
        source = np.zeros(d) if self.source_changes else self.source(t)[0]
        if not model.n_noises:
            return Held(drift, source, [], np.zeros(0, bool), np.zeros((0, d)), field)
        values, multiplies = model.at(t), ~np.array(additive_noises(model))
        correction, *noises = map(_matrix, (values.correction, *values.diffusion))
        shift, *pushes = (matrix[:d, [d]].toarray()[:, 0] * model.unit for matrix in (correction, *noises))
        noises = [noise for noise, does in zip(noises, multiplies) if does]
        return Held(
            drift + correction[:d, :d], source + shift, noises, multiplies, np.array(pushes)[~multiplies], field
        )


def _matrix(stack: Stack) -> "csr_array":
    from scipy.sparse import csr_array

    from ..equations.blocks import Blocks

    return stack.matrix if isinstance(stack, Blocks) else csr_array(np.asarray(stack)[0])


class Part(NamedTuple):
    """Of a step: the noises' factor with these weights of their Gaussians, and then this share of the drift."""

    weights: tuple[float, ...]
    share: float


@dataclass(frozen=True, eq=False)
class ForcedStep(Step):
    parts: tuple[Part, ...] = ()
    changing_source: Source | None = None
    is_steady: bool = True


class ForcedRecipe(SharedLetters):
    """Its members are the `Held` coefficients, of all steps or of each. Its scales are each step's start and length."""

    only_scales = True

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.algebra, self.holder = model.algebra, Holder(model)
        plain, source = given_logarithm(), self.holder.source if self.holder.source_changes else None
        n_multiplying = additive_noises(model).count(False)
        parts = _parts(0 if not n_multiplying else 5 if n_multiplying == model.n_channels else 3)
        self.step: Step = ForcedStep(
            plain.tree, model.n_channels, method.modes, plain.weights, parts=parts, changing_source=source,
            is_steady=self.holder.is_steady,
        )  # fmt: skip
        self.shared_cost = costs.shared_letters(HOLDING_COST * (not self.holder.is_steady), 0, model.algebra)

    def shared(self, t: np.ndarray, h: np.ndarray) -> Basis:
        held = [self.holder.at(time) for time in (t + h / 2).tolist()]
        return Basis(cast(Members, held), np.column_stack([t, h]), np.arange(len(h)))


def _parts(n_factors: int) -> tuple[Part, ...]:
    """Additive noise needs the drift in one piece, as three factors have it."""
    parts = [] if n_factors else [Part((), 1.0)]
    for kind, value in generated("products", "factors", n_factors) if n_factors else ():
        if kind != "drift":
            parts.append(Part(tuple(value), 0.0))
        else:
            parts.append(Part(parts.pop().weights if parts else (), value))
    return tuple(parts)
