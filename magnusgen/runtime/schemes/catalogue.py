"""The schemes by name, and which of them can solve an equation. Dense and sparse equations part ways here."""

from collections.abc import Callable

import numpy as np

from ..equations.model import Model
from .coloured import ColouredScheme
from .exact import ExactScheme
from .exact_recipe import ExactRecipe
from .forced import ForcedScheme
from .forced_recipe import ForcedRecipe, has_forcing
from .mass import MassSampler, MassScheme
from .product import DenseProductScheme, SparseProductScheme
from .product_recipe import DenseProductRecipe, SparseProductRecipe
from .scheme import Method, Problem, Recipe, Scheme
from .series import SeriesScheme, SparseSeriesScheme
from .series_recipe import SeriesRecipe
from .stiffness import Stiffness

GENERAL_SCHEME = "series"  # It alone has an order to choose, and serves coefficients that differ from path to path.
FORECAST_SCHEME = "exact"  # its steps rest on a forecast that goes by the size of the whole state


def _product_recipe(model: Model, x0: np.ndarray, method: Method) -> Recipe:
    return (SparseProductRecipe if model.algebra.fills_in else DenseProductRecipe)(model, x0, method)


def _forced_recipe(model: Model, x0: np.ndarray, method: Method) -> Recipe:
    return ForcedRecipe(model, x0, method, MassSampler(model) if model.sde.mass else None)


RECIPES: dict[str, Callable[[Model, np.ndarray, Method], Recipe]] = {
    "series": SeriesRecipe,
    "product": _product_recipe,
    "exact": ExactRecipe,
    "forced": _forced_recipe,
}


def recipe_for(model: Model, x0: np.ndarray, method: Method) -> Recipe:
    """Return the recipe that makes the steps of `method` for this equation."""
    return RECIPES[method.scheme](model, x0, method)


def schemes_for(problem: Problem) -> dict[str, Scheme]:
    """Return the schemes that can solve the problem, by name, from the most specialised to the most general."""
    model, stiffness, found = problem.model, Stiffness(problem), dict[str, Scheme]()
    if model.sde.mass:
        return {"forced": MassScheme(problem)}
    if model.sde.field_noise:
        return {"forced": ForcedScheme(problem)}
    is_sparse = model.algebra.fills_in
    series = (SparseSeriesScheme if is_sparse else SeriesScheme)(problem, stiffness)
    if model.sde.processes:
        return {"series": ColouredScheme(problem, stiffness, series)}
    if not model.is_pathwise:
        if is_sparse and has_forcing(model):  # other schemes would lay out large matrices again and again
            found["forced"] = ForcedScheme(problem)
        if ExactScheme.serves(problem):
            found["exact"] = ExactScheme(problem, stiffness)
        found["product"] = (SparseProductScheme if is_sparse else DenseProductScheme)(
            problem, stiffness, series.usual_order()
        )
    return found | {"series": series}


def why_not(name: str, model: Model) -> str:
    """Return the reason why `schemes_for` left a scheme out, for an error message."""
    if model.sde.mass or model.sde.field_noise:
        return (
            f'{"a sparse mass" if model.sde.mass else "field noise"} has only the scheme "forced", which takes no order'
        )
    if model.is_pathwise or model.sde.processes:
        return "it needs coefficients that all paths share"
    return f"it does not serve an equation of this kind with {model.rows} rows"
