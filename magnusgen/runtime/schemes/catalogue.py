"""The kinds of step, by name."""

from collections.abc import Callable

import numpy as np

from ..equations.model import Model
from .scheme import Method, Problem, Recipe, Scheme
from .series import Series, SparseSeries
from .series_recipe import SeriesRecipe

RECIPES: dict[str, Callable[[Model, np.ndarray, Method], Recipe]] = {"series": SeriesRecipe}


def recipe_for(model: Model, x0: np.ndarray, method: Method) -> Recipe:
    return RECIPES[method.scheme](model, x0, method)


def schemes_for(problem: Problem) -> dict[str, Scheme]:
    """Those that can serve."""
    return {"series": (SparseSeries if problem.model.algebra.fills_in else Series)(problem)}
