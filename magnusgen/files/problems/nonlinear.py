"""An equation that reads the state, in a problem file: one that has the key `state`."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy

from ...nonlinear.equation import SDE
from ...runtime.noise.brownian import Brownian
from ..data import shapes
from ..text import shorten
from . import values, vectors
from .document import Document
from .equations import built
from .formulas import is_reserved, to_sympy
from .functions import read_f_of_fields
from .keys import GRID
from .paths import read_paths
from .scope import Scope

SIGNS = ("real", "nonnegative", "positive")


def read_state_equation(document: Document, scope: Scope, ts: np.ndarray | None) -> tuple[SDE, dict[str, object]]:
    """Return the equation, and the keywords of the call that depend on it."""
    for key in ("drift_offset", "diffusion_offset", "grid", *GRID):
        if key in document:
            raise document.error(key, "it does not go with state; write all terms in drift and diffusion")
    state = document.require("state", _symbols)
    formulas = partial(_formulas, scope=scope, state=state)
    given = {key: document.read(key, formulas) for key in ("drift", "diffusion")}
    sde = built(document, scope, partial(SDE, list(state.values())), given)
    fit = partial(shapes.as_vector, size=sde.dim)
    keywords: dict[str, object] = {
        "x0": document.read("x0", lambda value: vectors.start(value, scope, fit, [(sde.dim,)], "x0"))
    }
    if ts is not None and "brownian" in document:
        keywords["brownian"] = document.read(
            "brownian", lambda value: Brownian.from_values(*read_paths(value, scope, ts, sde.n_noises))
        )
    if ts is not None and "f" in document:
        keywords["f"] = document.read("f", partial(_function_of_state, scope=scope, ts=ts, state=sde.state))
    return sde, keywords


def _function_of_state(
    value: object, scope: Scope, ts: np.ndarray, state: Sequence[sympy.Symbol]
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the `f` of an estimate, which evaluates a formula or a list of them at every saved time."""
    at_one_point = read_f_of_fields(value, scope, ts, [x.name for x in state])
    return lambda xs: at_one_point(xs)[..., 0]


def _symbols(value: object) -> dict[str, sympy.Symbol]:
    """Read a name, a list of names, or a table that gives each name one of the SIGNS."""
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | dict) or not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f'give names, as in ["x", "v"] or {{ x = "real", v = "nonnegative" }}, got {shorten(value)}')
    signs = listed if isinstance(listed, dict) else dict.fromkeys(listed, "real")
    if len(signs) < len(listed):
        raise ValueError("it names a state twice")
    for name, sign in signs.items():
        if not name.isidentifier() or is_reserved(name):
            raise ValueError(f"{shorten(name)} cannot name a state; take a word that is neither t nor a function")
        if sign not in SIGNS:
            raise ValueError(f'{name} must be "real", "nonnegative" or "positive", got {shorten(sign)}')
    return {name: sympy.Symbol(name, **{sign: True}) for name, sign in signs.items()}


def _formulas(value: object, scope: Scope, state: dict[str, sympy.Symbol]) -> object:
    if isinstance(value, list):
        return [_formulas(item, scope, state) for item in value]
    return to_sympy(values.entry(value, scope, state))
