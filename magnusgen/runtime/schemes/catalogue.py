"""The kinds of step, by name."""

from collections.abc import Callable

import numpy as np

from ..equations.model import Model
from .exact import ExactScheme
from .exact_recipe import ExactRecipe
from .forced import ForcedScheme
from .forced_recipe import ForcedRecipe
from .product import ProductRecipe, ProductScheme
from .scheme import Method, Problem, Recipe, Scheme
from .series import SeriesScheme, SparseSeriesScheme
from .series_recipe import SeriesRecipe
from .stiffness import Stiffness

RECIPES: dict[str, Callable[[Model, np.ndarray, Method], Recipe]] = {
    "series": SeriesRecipe,
    "product": ProductRecipe,
    "exact": ExactRecipe,
    "forced": ForcedRecipe,
}


def recipe_for(model: Model, x0: np.ndarray, method: Method) -> Recipe:
    return RECIPES[method.scheme](model, x0, method)


def schemes_for(problem: Problem) -> dict[str, Scheme]:
    """Those that can serve, from the most particular to the series, which can but for field noise."""
    model, stiffness, found = problem.model, Stiffness(problem), dict[str, Scheme]()
    if model.sde.field_noise:
        return {"forced": ForcedScheme(problem)}
    if ForcedScheme.serves(problem):
        found["forced"] = ForcedScheme(problem)
    if not model.is_pathwise:
        if ExactScheme.serves(problem):
            found["exact"] = ExactScheme(problem, stiffness)
        found["product"] = ProductScheme(problem, stiffness)
    return found | {"series": (SparseSeriesScheme if model.algebra.fills_in else SeriesScheme)(problem, stiffness)}


def why_not(name: str, model: Model) -> str:
    """For a scheme that `schemes_for` left out."""
    if model.sde.field_noise:
        return 'field noise has only the scheme "forced", which takes no order'
    if model.is_pathwise:
        return "it needs coefficients that all paths share"
    return f"it does not serve an equation of this kind with {model.rows} rows"
