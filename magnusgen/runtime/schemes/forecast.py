"""The error and cost of each order and number of Gaussians, predicted from the sizes of the commutators.

A step's error is Σ (weight − its mean given the Gaussians) × commutator, and the symbolic engine knows each weight's
variance. Over N steps the variances add, and so do the means of the terms that were cut.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ..jit import bridge
from ..noise import areas
from ..noise.noise import DEFAULT_MODES
from . import commutators, costs
from .scheme import Problem
from .step import full_tree, plain_letters

MODE_COUNTS = (1, 2, 6, 10, 18, 26, 34, 42, 58)  # The generator gives two Gaussians, and then eight at a time.
COUNTS_WITH_TAILS = (2, 6, 10, 18, 26, 34, 42, 58, 82, 114, 162, 226)  # These include the tails of the areas.
LEAST_RANKED_ORDER = 4  # Below this order the ranked weights are the plain ones.
STEP_COUNTS = np.unique(np.ceil(1.06 ** np.arange(356)))


@dataclass(frozen=True, eq=False)
class Candidates:
    """The candidate methods of the series, and what they miss of each weight.

    There is a row for each (order, modes, tails, ranked), and a column for each member of the tree.
    """

    orders: np.ndarray
    modes: np.ndarray
    tails: np.ndarray  # the Gaussians that each noise has besides, for the tails of the Lévy areas
    ranked: np.ndarray
    variances: np.ndarray  # the variance of each weight that a candidate misses
    biases: np.ndarray  # the squared mean of each weight that it cuts off
    products: np.ndarray  # the multiplications that each weight takes
    powers: np.ndarray
    lengths: np.ndarray
    decay: np.ndarray  # (member, step count): how the variance summed over the steps falls


@cache
def _candidates(n_noises: int, top: int, has_areas: bool, may_rank: bool) -> Candidates:
    """Return the candidates of the orders below `top`."""
    n_slots, options = areas.n_slots(n_noises), [(modes, 0, False) for modes in MODE_COUNTS]
    options += [(modes, 0, True) for modes in MODE_COUNTS if may_rank and modes >= DEFAULT_MODES]
    if has_areas and n_noises <= areas.MOST_NOISES:
        options += [(drawn - n_slots, n_slots, False) for drawn in COUNTS_WITH_TAILS if drawn > n_slots]
    derived = bridge.schemes.survey(n_noises, top, tuple(options), has_areas)
    found = {name: np.array(values) for name, values in derived.items()}
    lengths, means = found["lengths"], found["means"]
    orders, option = (a.ravel() for a in np.meshgrid(np.arange(1, top), np.arange(len(options)), indexing="ij"))
    is_new = (orders >= LEAST_RANKED_ORDER) | (np.array(options)[option, 2] == 0)
    orders, option = orders[is_new], option[is_new]
    captured, products = (
        np.pad(found[name], ((0, 0), (0, (lengths == top).sum())))[option] for name in ("captured", "terms")
    )
    modes, tails, ranked = np.array(options)[option].T
    kept = lengths <= orders[:, None]
    variances = np.maximum(found["squares"] - np.where(kept, captured, means**2), 0)
    powers = np.array(full_tree(plain_letters(n_noises), top).powers)
    decay = STEP_COUNTS ** (1 - 2 * powers[:, None])
    biases = ~kept * means**2
    return Candidates(orders, modes, tails, ranked > 0, variances, biases, kept * products, powers, lengths, decay)


@lru_cache(maxsize=256)
def _nearest(table: Candidates, order: int, modes: int, has_tails: bool, ranked: bool) -> int:
    below = (table.orders <= order) & (table.modes <= modes)
    below &= (has_tails | (table.tails == 0)) & (ranked | ~table.ranked)
    return int(np.flatnonzero(below)[-1])


class Forecast:
    """The predicted error and cost of every candidate, for one problem.

    Commutators are sized up to the order `top`, which is one past the highest candidate. Steps are priced for a state
    with the shape and type of `engine_state`. `similarity` balances the commutators, as `Stiffness` has it.
    """

    def __init__(self, problem: Problem, top: int, engine_state: np.ndarray, similarity: np.ndarray | None) -> None:
        model, x0, knots = problem.model, problem.x0, problem.knots
        self.span, self.least_steps = problem.span, len(knots) - 1
        stack = commutators.typical(model, knots, top)
        alive = commutators.nonzero(stack)
        self.has_areas = bool(alive[full_tree(plain_letters(model.n_noises), top).areas].any())
        may_rank = model.n_noises == 1 and model.is_constant and top > LEAST_RANKED_ORDER
        self.candidates = table = _candidates(model.n_noises, top, self.has_areas, may_rank)
        self.is_exact = model.is_constant and not alive[table.lengths > 1].any()
        with np.errstate(all="ignore"):
            balanced = stack if similarity is None else np.asarray(stack) * similarity
            sizes = model.algebra.stretches(balanced, x0) * self.span ** (2 * table.powers)
            self.sizes = np.fmin(sizes, 1e200) * alive
        n_terms = (table.products[:, alive] > 0).sum(axis=1)
        self.costs = (
            costs.dense_step(engine_state, n_terms)
            + costs.gaussians(model.n_noises, table.modes + table.tails)
            + costs.weights(table.products @ alive)
        )

    def squares(self, rows: int | np.ndarray) -> np.ndarray:
        """Return the mean square error of these candidates with each of STEP_COUNTS.

        The table is not kept, since each point of a sweep has a forecast and most of them are asked for one row.
        """
        table, sizes = self.candidates, self.sizes
        return (table.variances[rows] * sizes) @ table.decay + (table.biases[rows] * sizes) @ table.decay * STEP_COUNTS

    def error(self, candidate: int, step: float) -> float:
        """Return the candidate's root mean square error at this step."""
        return float(np.sqrt(np.interp(self.span / step, STEP_COUNTS, self.squares(candidate))))

    def slope(self, candidate: int, step: float) -> float:
        """Return the rate at which the error grows with the step, just above `step`."""
        k = min(max(int(STEP_COUNTS.searchsorted(self.span / step)), 1), len(STEP_COUNTS) - 1)
        longer, shorter = self.squares(candidate)[k - 1 : k + 1].tolist()
        return math.log(longer / shorter) / math.log(STEP_COUNTS[k] / STEP_COUNTS[k - 1]) / 2 if shorter else 0.0

    def candidate(self, order: int, modes: int, has_tails: bool = False, ranked: bool = False) -> int:
        """Return the row of the best candidate that needs no more than these settings."""
        return _nearest(self.candidates, order, modes, has_tails, ranked)

    def best(self, tol: float, allowed: np.ndarray, most_steps: float = np.inf) -> tuple[int, float, float]:
        """Return the row, step and cost of the cheapest allowed candidate that meets `tol` within `most_steps`.

        If none does, it is the one that needs the fewest steps.
        """
        rows = allowed.nonzero()[0]
        meets = self.squares(rows) <= tol**2
        meets[:, -1] = True
        counts = STEP_COUNTS[meets.argmax(axis=1)]
        totals = np.where(counts <= most_steps, self.costs[rows] * np.maximum(counts, self.least_steps), 1e30 * counts)
        best = int(totals.argmin())
        return int(rows[best]), self.span / counts[best], float(totals[best])
