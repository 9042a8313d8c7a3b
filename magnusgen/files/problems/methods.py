"""Which call a problem file makes, and the keys that go with each."""

from collections.abc import Callable

from . import values
from .document import Document
from .keys import EQUATION, GRID, METHODS, SYSTEM

_OF_AN_EQUATION = ("solve", "expand", "estimate", "lyapunov")
# A key that is not here goes with every method.
_ONLY_FOR = {
    **dict.fromkeys((*EQUATION, "grid", *GRID), (*_OF_AN_EQUATION, "moments")),
    "gradient": (*_OF_AN_EQUATION, "moments", "trajectories"),
    **dict.fromkeys(("order", "backend"), _OF_AN_EQUATION),
    **dict.fromkeys(("n_paths", "rng", "dtype"), (*_OF_AN_EQUATION, "trajectories")),
    **dict.fromkeys(SYSTEM, ("trajectories",)),
    "state": ("solve", "estimate", "lyapunov", "trajectories"),
    "dt": ("solve", "estimate", "lyapunov", "trajectories"),
    "tol": ("solve", "estimate", "lyapunov", "moments", "trajectories"),
    **dict.fromkeys(("mesh", "weighting"), ("expand",)),
    **dict.fromkeys(("sampling", "stderr"), ("estimate", "lyapunov")),
    "x0": ("solve", "expand", "estimate", "moments"),
    "normalize": ("solve", "expand", "estimate"),
    "brownian": ("solve", "expand"),
    "scheme": ("solve", "estimate", "lyapunov"),
    **dict.fromkeys(("f", "control"), ("estimate",)),
    "count": ("lyapunov",),
}
_OPTIONS: dict[str, Callable[[object], object]] = {
    **dict.fromkeys(("n_paths", "rng", "order", "count"), values.whole),
    **dict.fromkeys(("dt", "tol", "mesh", "stderr"), values.real),
    **dict.fromkeys(("weighting", "backend", "dtype", "scheme", "sampling"), values.word),
    **dict.fromkeys(("normalize", "control", "heterodyne", "keep_states"), values.flag),
}


def read_method(document: Document) -> str:
    """Return the name of the call to make, after checking that every key of the document goes with it."""
    is_measured = any(key in document for key in ("hamiltonian", "measured", "counted"))
    method = document.read("method", values.word) or ("trajectories" if is_measured else "solve")
    if method not in METHODS:
        raise document.error("method", f"it must be {_listed(METHODS)}, got {method!r}")
    for key, owners in _ONLY_FOR.items():
        is_start_of_state = key == "x0" and method == "lyapunov" and "state" in document
        if key in document and method not in owners and not is_start_of_state:
            raise document.error(key, f'it goes with method = {_listed(owners)}, but the method is "{method}"')
    if method == "expand" and "order" not in document:
        raise document.error("method", '"expand" needs an order, as in order = 3')
    if method in ("estimate", "lyapunov") and "n_paths" not in document and "stderr" not in document:
        raise document.error("method", f'"{method}" needs n_paths, or a target such as stderr = 1e-3')
    return method


def read_options(document: Document) -> dict[str, object]:
    """Return the keywords of the call that are plain numbers, words or flags."""
    return {key: document.read(key, convert) for key, convert in _OPTIONS.items() if key in document}


def _listed(words: tuple[str, ...]) -> str:
    *others, last = (f'"{word}"' for word in words)
    return f"{', '.join(others)} or {last}" if others else last
