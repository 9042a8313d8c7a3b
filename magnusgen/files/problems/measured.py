"""The measured quantum system of a problem file, as the keywords of `trajectories`."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...runtime.equations import binding, coefficients
from ..data import shapes
from ..data.readings import Reading
from . import matrices, values, vectors
from .document import Document
from .paths import read_paths
from .scope import Scope

_LISTS = ("measured", "unmeasured", "observables")


def read_system(document: Document, scope: Scope, ts: np.ndarray | None) -> tuple[dict[str, object], set[str]]:
    """Return the keywords for `trajectories`, and the names of the parameters that the operators hold."""
    for key, example in (("measured", "[[0, 1], [0, 0]]"), ("state", "[1, 0]")):
        if key not in document:
            raise ValueError(f"{document.path}: the key {key!r} is missing; give it as in {key} = {example}")
    lists = {key: document.read(key, partial(matrices.matrices, scope=scope, key=key)) for key in _LISTS}
    operators = [operator for given in lists.values() for operator in given or ()]
    hamiltonian = None
    if document.values.get("hamiltonian", 0) != 0:
        hamiltonian = document.require("hamiltonian", partial(matrices.matrix, scope=scope, key="hamiltonian"))
        operators.insert(0, hamiltonian)
    if (d := matrices.size(operators)) is None:
        raise document.error("measured", "there is no operator; give a hamiltonian, or something to measure")
    keywords: dict[str, object] = {key: given for key, given in lists.items() if given is not None}
    keywords["hamiltonian"], n_measured = hamiltonian, len(lists["measured"] or ())
    fit = partial(_as_state, size=d)
    keywords["state"] = document.read("state", lambda value: vectors.start(value, scope, fit, [(d,), (d, d)], "state"))
    if "efficiency" in document:
        each = partial(shapes.as_vector, size=n_measured)
        keywords["efficiency"] = document.read("efficiency", lambda v: values.constant(v, scope, each, "efficiency"))
    if "record" in document and ts is not None:
        n_channels = n_measured * (2 if document.read("heterodyne", values.flag) else 1)
        keywords["record"] = document.read("record", lambda value: read_paths(value, scope, ts, n_channels, "y"))
    with document.errors_at("hamiltonian" if hamiltonian is not None else "measured"):
        templates = (binding.template("operator", coefficients.read("operator", each), False) for each in operators)
        return keywords, {name for template in templates if template for name in template.names}


def _as_state(reading: Reading, size: int) -> Iterator[Reading]:
    yield from [reading] if reading.array.shape == (size, size) else shapes.as_vector(reading, size)
