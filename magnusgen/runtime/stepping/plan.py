"""A scheme's recipe for one equation, and the engine that runs it."""

import copy
from dataclasses import replace

import numpy as np

from ..base.alerts import alert
from ..engines.choice import engine_for
from ..engines.complex_step import ComplexStep, takes_complex_step
from ..engines.small_jobs import Workload, quickest_engine
from ..equations.model import Model
from ..schemes import costs
from ..schemes.catalogue import recipe_for
from ..schemes.scheme import Method


class Plan:
    """The recipe and the engine for one equation and method, with the cost of a step."""

    def __init__(self, model: Model, x0: np.ndarray, method: Method, keeps_engine: bool = False) -> None:
        """`keeps_engine` is for pilots near rounding, where NumPy and a kernel would lead to different steps."""
        self.model, self.x0, self.method, self.keeps_engine = model, x0, method, keeps_engine
        self.recipe = recipe = recipe_for(model, x0, method)
        if method.emitted and method.emitted.is_edited and recipe.step is not method.emitted:
            alert(
                "the module's weights were edited, and this call runs derived ones in their place. Its own serve "
                "the series on small dense equations of the kind that it was emitted for; give dt, or call its simulate"
            )
        self.step = step = (
            replace(recipe.step, exponential_tol=method.exponential_tol) if method.exponential_tol else recipe.step
        )
        self.engine = engine_for(method.backend, step, x0, recipe.algebra, model.is_pathwise, recipe.generator)
        if model.sde.is_tangent and takes_complex_step(self.engine, x0):
            self.engine = ComplexStep(step, x0, model.is_pathwise)
        needs_letters = model.is_pathwise and not (model.is_steady and self.engine.traits.takes_scales)  # on each step
        self.cost = float(  # nanoseconds for one path and step
            self.engine.cost
            + costs.gaussians(step.channels, step.modes)
            + costs.weights(len(step.weights.factors))
            + needs_letters * costs.own_letters(model.dim, self.engine.evaluates, recipe.algebra)
        )

    def for_work(self, load: Workload) -> "Plan":
        """Return the plan with the engine that ends this work first. `cost` stays, so no choice depends on a cache."""
        if self.keeps_engine or (engine := quickest_engine(self.engine, self.x0, load)) is self.engine:
            return self
        plan = copy.copy(self)
        plan.engine = engine
        return plan

    def shared(self, t: np.ndarray, h: np.ndarray) -> tuple[object, np.ndarray]:
        """Return the engine's matrices for steps that start at `t` and last `h`, and each step's row of them."""
        with np.errstate(all="ignore"):
            members, scales, rows = self.recipe.shared(t, h)
            return self.engine.share(members, scales), rows
