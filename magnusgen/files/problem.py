"""A problem file, read into an equation and the arguments that solve it."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.equations.equation import LinearSDE
from . import shapes, values
from .document import Document
from .paths import read_paths
from .readings import Fit
from .scope import Scope

if TYPE_CHECKING:
    from ..runtime.results.solution import Solution

_OPTIONS = {
    "n_paths": values.whole, "rng": values.whole, "order": values.whole,
    "dt": values.real, "tol": values.real, "mesh": values.real,
    "weighting": values.word, "backend": values.word, "dtype": values.word,
}  # fmt: skip
_ONLY_FOR = {"dt": "solve", "tol": "solve", "mesh": "expand", "weighting": "expand"}
_GRID_OPTIONS = {"boundary": values.word, "first_derivative": values.word, "accuracy": values.whole}


@dataclass(frozen=True)
class Problem:
    path: Path
    sde: LinearSDE
    ts: np.ndarray | None
    method: str
    keywords: dict[str, Any]
    readings: tuple[str, ...] = ()  # a line for each data file

    def run(self) -> "Solution":
        if self.ts is None:
            raise ValueError(f"{self.path}: the key 'ts' is missing; give the times to save, as in ts = [0, 0.5, 1]")
        method = getattr(import_module("magnusgen"), self.method)
        try:
            return method(self.sde, self.ts, **self.keywords)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: {error}") from error


def read_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a TOML problem file. Every mistake in it is a ValueError that names the file."""
    document = Document(Path(path))
    scope, method = Scope(document.path.parent), _method(document)
    if "drift" not in document and "diffusion" not in document and "diffusion_offset" not in document:
        raise ValueError(f"{document.path}: there is no equation; give drift, diffusion or both")
    keywords = {key: document.read(key, convert) for key, convert in _OPTIONS.items() if key in document}
    ts = document.read("ts", partial(values.times, scope=scope, key="ts"))
    sde, keywords["x0"] = _spde(document, scope) if "grid" in document else _sde(document, scope)
    if "brownian" in document and ts is not None:
        from ..runtime.noise.brownian import Brownian

        keywords["brownian"] = document.read(
            "brownian", lambda value: Brownian.from_values(*read_paths(value, scope, ts, sde.n_noises))
        )
    return Problem(document.path, sde, ts, method, keywords, scope.report())


def _method(document: Document) -> str:
    method = document.read("method", values.word) or "solve"
    if method not in ("solve", "expand"):
        raise document.error("method", f'it must be "solve" or "expand", got {method!r}')
    for key, owner in _ONLY_FOR.items():
        if key in document and owner != method:
            raise document.error(key, f'it goes with method = "{owner}", but the method is "{method}"')
    if method == "expand" and "order" not in document:
        raise document.error("method", '"expand" needs an order, as in order = 3')
    return method


def _noise_options(document: Document, scope: Scope) -> dict[str, Any]:
    square = partial(shapes.as_matrices, matlab=False)
    correlation = document.read(
        "correlation", lambda value: values.constant(value, scope, square, "correlation", columns=2)
    )
    if correlation is not None and correlation.ndim == 0:
        correlation = np.array([[1, correlation], [correlation, 1]])
    return {"calculus": document.read("calculus", values.word) or "ito", "correlation": correlation}


def _sde(document: Document, scope: Scope) -> tuple[LinearSDE, np.ndarray | None]:
    for key in _GRID_OPTIONS:
        if key in document:
            raise document.error(key, "it goes with an SPDE, which needs a grid, as in grid = { x = [-2, 2, 100] }")

    def array(key: str, fit: Fit, columns: int | None = None) -> np.ndarray | None:
        return document.read(key, lambda value: np.atleast_1d(values.constant(value, scope, fit, key, columns=columns)))

    keywords = {
        "drift": document.read("drift", partial(values.coefficient, scope=scope, key="drift")),
        "diffusion": document.read("diffusion", partial(values.coefficients, scope=scope, key="diffusion")),
    }
    # The matrices tell which reading of a vector fits.
    size, count = (
        values.size(keywords["drift"]) or values.size(keywords["diffusion"]),
        values.count(keywords["diffusion"]),
    )
    keywords["drift_offset"] = offset = array("drift_offset", partial(shapes.as_vector, size=size), columns=1)
    size = size if offset is None else len(offset)
    keywords["diffusion_offset"] = array("diffusion_offset", partial(shapes.as_rows, size=size, count=count))
    sde = _built(document, LinearSDE, keywords | _noise_options(document, scope))
    has_offsets = "drift_offset" in document or "diffusion_offset" in document
    return sde, array("x0", partial(shapes.as_vector if has_offsets else shapes.as_columns, size=sde.dim))


def _spde(document: Document, scope: Scope) -> tuple[LinearSDE, np.ndarray | None]:
    import sympy

    from ..spde.discretize import discretize
    from . import fields

    for key in ("drift_offset", "diffusion_offset"):
        if key in document:
            raise document.error(key, "an SPDE takes no offsets")
    grid = document.read("grid", fields.read_grid)
    u = sympy.Function("u")(*grid)
    keywords = {key: document.read(key, convert) for key, convert in _GRID_OPTIONS.items() if key in document}
    keywords |= {key: document.read(key, partial(fields.read_operator, u=u)) for key in ("drift", "diffusion")}
    sde = _built(document, discretize, {"u": u, "grid": grid, **keywords, **_noise_options(document, scope)})
    return sde, document.read("x0", lambda value: fields.read_field(value, scope, u.args, sde.points or ()))


def _built(document: Document, build: Callable[..., LinearSDE], keywords: dict[str, Any]) -> LinearSDE:
    try:
        return build(**keywords)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{document.path}: {error}") from error
