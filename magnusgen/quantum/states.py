"""Reading the state from which the paths start."""

from typing import Any

import numpy as np

from ..runtime.base import checks
from ..runtime.equations.coefficients import is_scipy
from ..runtime.equations.samples import PerPath
from .foreign import from_qobj

ROUNDED = 1e-6  # by which a matrix may miss being Hermitian or positive: a few roundings of single precision


def read_state(value: Any, name: str = "state") -> np.ndarray:
    """Return a ket (d,) of norm 1, or a density matrix (d, d) of trace 1."""
    value = from_qobj(name, value, ("ket", "oper"))
    state = checks.array(name, value.toarray() if is_scipy(value) else value).astype(complex)
    state = state[:, 0] if state.shape[1:] == (1,) else state
    if state.ndim not in (1, 2) or not state.size or len(state) != state.shape[-1]:
        raise ValueError(f"{name} must be a ket of shape (d,) or a density matrix of shape (d, d), got {state.shape}")
    if not state.any():
        raise ValueError(f"{name} is zero, so it cannot be normalised")
    state = (state.view(float) / abs(state.view(float)).max()).view(complex)
    return state / np.linalg.norm(state) if state.ndim == 1 else _density(name, state)


def read_states(state: object) -> tuple[np.ndarray, PerPath | None]:
    """Return the state that all paths share, or else that of the first path together with all of them."""
    if not isinstance(state, PerPath):
        return read_state(state), None
    states = np.array([read_state(own, f"state[{i}]") for i, own in enumerate(state.values)])
    return states[0], state.with_values(states)


def _density(name: str, rho: np.ndarray) -> np.ndarray:
    if abs(rho - rho.conj().T).max() > ROUNDED:
        raise ValueError(f"{name} is no density matrix: it is not Hermitian")
    rho = (rho + rho.conj().T) / 2
    weights, kets = np.linalg.eigh(rho)
    if weights[0] < -ROUNDED * abs(weights).sum():
        raise ValueError(f"{name} is no density matrix: it is not positive, and has a negative eigenvalue")
    if weights[0] < -len(rho) * np.finfo(float).eps * weights[-1]:  # a filter could make this part grow
        rho = (kets * weights.clip(0)) @ kets.conj().T
        rho = (rho + rho.conj().T) / 2
    return rho / rho.trace().real
