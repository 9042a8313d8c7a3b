"""The equation of a problem file, with its start."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from ...runtime.equations.equation import LinearSDE
from ...runtime.equations.samples import PerPath
from ..data import shapes
from . import matrices, values, vectors
from .document import Document
from .keys import GRID
from .scope import Scope

Start = np.ndarray | PerPath | None
Built = TypeVar("Built")

_OFFSETS = ("drift_offset", "diffusion_offset")


def read_equation(document: Document, scope: Scope) -> tuple[LinearSDE, Start]:
    """Return the SDE or the discretised SPDE that the document states, and its start if it gives one."""
    if not any(key in document for key in ("drift", "diffusion", "field_noise", *_OFFSETS)):
        raise ValueError(f"{document.path}: there is no equation; give drift, diffusion or both")
    return _spde(document, scope) if "grid" in document else _sde(document, scope)


def _sde(document: Document, scope: Scope) -> tuple[LinearSDE, Start]:
    for key in GRID:
        if key in document:
            raise document.error(key, "it goes with an SPDE, which needs a grid, as in grid = { x = [-2, 2, 100] }")
    drift = document.read("drift", partial(matrices.matrix, scope=scope, key="drift"))
    diffusion = document.read("diffusion", partial(matrices.matrices, scope=scope, key="diffusion")) or []
    # The matrices tell which reading of a vector fits.
    size = matrices.size(diffusion if drift is None else [drift])
    level = document.read("drift_offset", partial(vectors.offset, scope=scope, key="drift_offset", size=size))
    size = len(level) if size is None and isinstance(level, np.ndarray) else size
    several = partial(vectors.offsets, scope=scope, key="diffusion_offset", size=size, count=len(diffusion) or None)
    keywords = {"drift": drift, "diffusion": diffusion or None, "drift_offset": level}
    keywords["mass"] = document.read("mass", partial(matrices.matrix, scope=scope, key="mass"))
    sde = built(document, scope, LinearSDE, keywords | {"diffusion_offset": document.read("diffusion_offset", several)})
    d, has_offsets = sde.dim, any(key in document for key in _OFFSETS)
    fit = partial(shapes.as_vector if has_offsets else shapes.as_columns, size=d)
    return sde, document.read("x0", lambda value: vectors.start(value, scope, fit, [(d,), (d, -1)], "x0"))


def _spde(document: Document, scope: Scope) -> tuple[LinearSDE, Start]:
    from ...spde.discretize import discretize
    from . import fields

    for key in _OFFSETS:
        if key in document:
            raise document.error(key, f"an SPDE takes no offsets; add a term without u to {key.partition('_')[0]}")
    if "mass" in document:
        raise document.error("mass", "it goes with matrices, and not with a grid; divide the operators by it")
    grid = document.require("grid", partial(fields.read_grid, scope=scope))
    axes = tuple(grid)
    u = document.read("fields", partial(fields.read_fields, axes=axes)) or fields.read_fields(["u"], axes)
    readers: dict[str, Callable[[object], object]] = {
        **dict.fromkeys(("drift", "diffusion", "field_noise"), partial(fields.read_operator, scope=scope, fields=u)),
        "boundary": partial(fields.read_boundary, scope=scope, axes=axes, fields=u),
        "covariance": partial(fields.read_covariance, scope=scope),
        "first_derivative": values.word,
        "accuracy": values.whole,
    }
    keywords = {key: document.read(key, convert) for key, convert in readers.items() if key in document}
    sde = built(document, scope, discretize, {"u": u, "grid": grid, **keywords})
    return sde, document.read("x0", lambda value: fields.read_starts(value, scope, u, sde.points or ()))


def built(document: Document, scope: Scope, build: Callable[..., Built], keywords: dict[str, object]) -> Built:
    """Call `build` with these keywords and the document's calculus and correlation. Errors name the file."""
    square = partial(shapes.as_matrices, matlab=False)
    rho = document.read("correlation", lambda value: values.constant(value, scope, square, "correlation", columns=2))
    if rho is not None and rho.ndim == 0:
        rho = np.array([[1, rho], [rho, 1]])
    calculus = document.read("calculus", values.word) or "ito"
    try:
        return build(**keywords, calculus=calculus, correlation=rho)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{document.path}: {error}") from error
