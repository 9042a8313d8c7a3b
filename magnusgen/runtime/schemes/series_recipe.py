"""A step of the series for one equation: the commutators that do not vanish, and their weights."""

import numpy as np

from ..equations.algebra import Members, Stack
from ..equations.model import Model
from ..noise.areas import n_slots
from ..noise.coloured.markov import MODES
from ..noise.noise import DEFAULT_MODES
from . import commutators, costs, letters
from .scheme import Method, StepMatrices, distinct
from .step import Letter, Step, derived_step, full_tree, plain_letters


class SeriesRecipe:
    """Makes the steps of the series, with an emitted module's weights where they fit and derived ones otherwise."""

    def __init__(self, model: Model, x0: np.ndarray, method: Method) -> None:
        self.model, self.method, self.algebra, self.only_scales = model, method, model.algebra, model.is_constant
        self.in_lanes = costs.fits_lanes(x0, model.algebra)
        self.members: Members = []  # of a constant equation, for a step of length 1
        self.step = self._constant_step() if model.is_constant else self._varying_step()
        self.generator = letters.generator_source(model) if self.in_lanes else None
        n_letters = len(self.step.tree.letters) * (not model.is_constant)
        self.shared_cost = costs.shared_letters(n_letters, model.n_functions, model.algebra)

    def _emitted(self, alphabet: tuple[Letter, ...]) -> Step | None:
        """Return the emitted step if it has the letters and the Gaussians that this method needs."""
        step = self.method.emitted
        if (
            step is None
            or self.method.ranked
            or self.model.sde.processes
            or self.model.is_pathwise
            or not self.in_lanes
        ):
            return None
        # It was emitted for the default number of Gaussians, and has fewer only if its weights need no more.
        modes, areas = self.method.modes, self.method.areas
        if step.modes > DEFAULT_MODES or areas:  # the tails of its areas follow them
            has_modes = areas and modes == DEFAULT_MODES == step.modes - n_slots(step.channels)
        else:
            has_modes = step.modes == modes or step.modes < min(modes, DEFAULT_MODES)
        return step if has_modes and tuple(step.tree.letters) == alphabet else None

    def _derived(self, alphabet: tuple[Letter, ...], modes: int, zeros: tuple[int, ...]) -> Step:
        """Return the derived step, without the members whose indices are in `zeros`."""
        merge, tails = not self.model.is_pathwise and self.in_lanes, self.method.weak or self.method.areas
        ranked = self.method.ranked and alphabet == plain_letters(1)  # a noise may come from another equation
        if self.model.sde.processes:
            order, modes = self.method.order, min(modes, MODES)
            return derived_step(alphabet, order, self.model.n_noises, modes, zeros, False, merge, coloured=True)
        return derived_step(alphabet, self.method.order, self.model.n_noises, modes, zeros, tails, merge, ranked)

    def _constant_step(self) -> Step:
        """Return the step for constant coefficients, and keep in `members` the commutators that it uses."""
        alphabet = plain_letters(self.model.n_noises)
        self.members = commutators.of_constants(self.model, self.method.order)
        alive, areas = commutators.nonzero(self.members), full_tree(alphabet, self.method.order).areas
        if (alive[areas].any() or not len(areas)) and (emitted := self._emitted(alphabet)):
            return emitted  # but not for noises that commute, whose step spends its Gaussians elsewhere
        alive[[0, *self.method.kept]] = True
        self.members = commutators.chosen(self.members, alive)
        return self._derived(alphabet, self.method.modes, tuple(np.flatnonzero(~alive).tolist()))

    def _varying_step(self) -> Step:
        alphabet, modes = letters.alphabet(self.model, self.method.order), self.method.modes
        if letters.follows_noise(self.model):  # Gauss's rule must be exact for ∫W dW, or the limit is wrong
            modes = min(modes, len(alphabet))
        return self._emitted(alphabet) or self._derived(alphabet, modes, ())

    def shared(self, t: np.ndarray, h: np.ndarray) -> StepMatrices:
        tree = self.step.tree
        if self.model.is_constant:
            lengths, rows = distinct(h)
            return StepMatrices(self.members, lengths[:, None] ** np.array(tree.powers), rows)
        found = letters.in_time(self.model, tree.letters, self.method.order, t, h, None, range(0))
        members = commutators.members(tree, found, tidy=False)
        return StepMatrices(members, np.ones((len(h), len(tree.powers))), np.arange(len(h)))

    def pathwise(self, t: np.ndarray, h: np.ndarray, z: np.ndarray | None, xi: np.ndarray, paths: range) -> list[Stack]:
        return letters.on_paths(self.model, self.step.tree.letters, self.method.order, t, h, z, xi, paths)
