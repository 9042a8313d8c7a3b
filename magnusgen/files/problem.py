"""A problem file, read into an equation and the arguments that solve it."""

import os
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.equations.equation import LinearSDE
from . import values
from .document import Document
from .paths import read_paths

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
    folder, method = document.path.parent, _method(document)
    if "drift" not in document and "diffusion" not in document and "diffusion_offset" not in document:
        raise ValueError(f"{document.path}: there is no equation; give drift, diffusion or both")
    keywords = {key: document.read(key, convert) for key, convert in _OPTIONS.items() if key in document}
    ts = document.read("ts", partial(values.times, folder=folder, key="ts"))
    sde, keywords["x0"] = _spde(document) if "grid" in document else _sde(document)
    if "brownian" in document and ts is not None:
        from ..runtime.noise.brownian import Brownian

        keywords["brownian"] = document.read(
            "brownian", lambda value: Brownian.from_values(*read_paths(value, folder, ts, sde.n_noises))
        )
    return Problem(document.path, sde, ts, method, keywords)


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


def _noise_options(document: Document) -> dict[str, Any]:
    correlation = document.read(
        "correlation", lambda value: values.constant(value, document.path.parent, "correlation")
    )
    if correlation is not None and correlation.ndim == 0:
        correlation = np.array([[1, correlation], [correlation, 1]])
    return {"calculus": document.read("calculus", values.word) or "ito", "correlation": correlation}


def _sde(document: Document) -> tuple[LinearSDE, np.ndarray | None]:
    folder = document.path.parent
    for key in _GRID_OPTIONS:
        if key in document:
            raise document.error(key, "it goes with an SPDE, which needs a grid, as in grid = { x = [-2, 2, 100] }")

    def array(key: str, columns: int | None) -> Any:
        def convert(value: Any) -> np.ndarray:
            result = np.atleast_1d(values.constant(value, folder, key, columns=columns))
            return values.flattened(result) if values.file_named(value, folder) else result

        return document.read(key, convert)

    keywords = {
        "drift": document.read("drift", partial(values.coefficient, folder=folder, key="drift")),
        "diffusion": document.read("diffusion", partial(values.coefficients, folder=folder, key="diffusion")),
        "drift_offset": array("drift_offset", columns=1),
        "diffusion_offset": array("diffusion_offset", columns=None),
        **_noise_options(document),
    }
    return _built(document, LinearSDE, keywords), array("x0", columns=None)


def _spde(document: Document) -> tuple[LinearSDE, np.ndarray | None]:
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
    sde = _built(document, discretize, {"u": u, "grid": grid, **keywords, **_noise_options(document)})
    return sde, document.read("x0", lambda value: fields.read_field(value, document.path.parent, u.args, sde.points))


def _built(document: Document, build: Any, keywords: dict[str, Any]) -> Any:
    try:
        return build(**keywords)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{document.path}: {error}") from error
