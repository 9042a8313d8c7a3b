"""A scheme fitted to one equation, and the engine that runs it."""

from typing import Any, NamedTuple

import numpy as np

from ..base.limits import check_memory
from ..engines.choice import engine_for, fits_lanes
from ..equations.model import Model
from ..noise.brownian import DEFAULT_MODES
from ..schemes import commutators, costs, letters
from ..schemes.step import Scheme, derived_scheme, full_tree, plain_letters


class Method(NamedTuple):
    order: int
    modes: int  # the most Gaussians for each noise and step
    weak: bool = False  # whether Lévy areas get their missing variance, which only averages need
    backend: str = "cpu"
    emitted: Scheme | None = None  # used where it is the scheme that the equation needs


class Plan:
    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.model, self.x0, self.method = model, x0, method
        self.members: Any = None  # of a constant equation, for a step of length 1
        self.scheme = self._constant_scheme() if model.is_constant else self._varying_scheme()
        generator = letters.generator_source(model) if fits_lanes(x0, model.is_sparse) else None
        self.engine = engine_for(method.backend, self.scheme, x0, model.is_sparse, model.is_pathwise, generator)
        self.cost = float(
            self.engine.cost
            + costs.gaussians(self.scheme.channels, self.scheme.modes)
            + costs.weights(len(self.scheme.weights.factors))
            + model.is_pathwise * (100 if self.engine.evaluates else 300 + 30 * model.dim**2 * (not model.is_sparse))
        )
        # Nanoseconds for one step, however many paths there are.
        self.shared_cost = 0.0
        if not model.is_constant:
            self.shared_cost = (5e3 * model.n_functions + (3e5 if model.is_sparse else 200)) * len(
                self.scheme.tree.letters
            )

    def _emitted(self, alphabet: tuple[Any, ...]) -> Scheme | None:
        scheme, model = self.method.emitted, self.model
        if scheme is None or model.is_pathwise or not fits_lanes(self.x0, model.is_sparse):
            return None
        # It was emitted for the default number of Gaussians, and has fewer only if its weights need no more.
        has_modes = scheme.modes == self.method.modes or scheme.modes < min(self.method.modes, DEFAULT_MODES)
        return scheme if has_modes and tuple(scheme.tree.letters) == alphabet else None

    def _derived(self, alphabet: tuple[Any, ...], modes: int, zeros: tuple[int, ...]) -> Scheme:
        merge = not self.model.is_pathwise and fits_lanes(self.x0, self.model.is_sparse)
        return derived_scheme(alphabet, self.method.order, self.model.n_noises, modes, zeros, self.method.weak, merge)

    def _constant_scheme(self) -> Scheme:
        alphabet = plain_letters(self.model.n_noises)
        self.members = constant_members(self.model, self.method.order)
        alive, areas = commutators.nonzero(self.members), full_tree(alphabet, self.method.order).areas
        if (alive[areas].any() or not len(areas)) and (emitted := self._emitted(alphabet)):
            return emitted  # but not for noises that commute, whose scheme spends its Gaussians elsewhere
        alive[0] = True
        self.members = (
            [m for m, keep in zip(self.members, alive) if keep] if self.model.is_sparse else self.members[alive]
        )
        return self._derived(alphabet, self.method.modes, tuple(np.flatnonzero(~alive).tolist()))

    def _varying_scheme(self) -> Scheme:
        alphabet, modes = letters.alphabet(self.model, self.method.order), self.method.modes
        if letters.follows_noise(self.model):  # Gauss's rule must be exact for ∫W dW, or the limit is wrong
            modes = min(modes, len(alphabet))
        return self._emitted(alphabet) or self._derived(alphabet, modes, ())

    def shared(self, t: np.ndarray, h: np.ndarray) -> tuple[Any, np.ndarray]:
        """The matrices for steps that start at `t` and last `h`, and each step's row of them."""
        tree = self.scheme.tree
        if self.model.is_constant:
            distinct, rows = np.unique(h, return_inverse=True) if (h != h[0]).any() else (h[:1], np.zeros(len(h), int))
            with np.errstate(all="ignore"):
                return self.engine.share(self.members, distinct[:, None] ** np.array(tree.powers)), rows
        found = letters.in_time(self.model, tree.letters, self.method.order, t, h, None, range(0))
        members = commutators.members(tree, found, tidy=self.model.is_sparse)
        with np.errstate(all="ignore"):
            return self.engine.share(members, np.ones((len(h), len(tree.powers)))), np.arange(len(h))

    def pathwise(self, t: np.ndarray, h: np.ndarray, z: np.ndarray | None, xi: np.ndarray, paths: range) -> list[Any]:
        """Each path's own letters on those steps."""
        if z is not None and letters.follows_noise(self.model):
            return letters.along_path(self.model, self.method.order, t, h, z, xi, paths)
        return letters.in_time(self.model, self.scheme.tree.letters, self.method.order, t, h, z, paths)


def constant_members(model: Model, order: int) -> Any:
    """The full tree of a constant equation. A lower order's is the start of a higher one's."""
    tree = full_tree(plain_letters(model.n_noises), order)
    if len(model.known_members) < len(tree.powers):
        if not model.is_sparse:
            what = f"the {len(tree.powers):,} commutators of order {order}"
            check_memory(64 * len(tree.powers) * model.dim**2, what, "give a lower order")
        model.known_members = commutators.members(tree, model.constant.letters)
    return model.known_members[: len(tree.powers)]
