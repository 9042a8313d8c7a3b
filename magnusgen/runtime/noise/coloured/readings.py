"""What a step takes of a process, as linear forms, and how long a step may be for a pilot to see what it misses."""

import math

import numpy as np

from ...base import legendre
from .following import Forms
from .markov import Markov, StepLaws, coefficient_covariances, missed_wander, missed_white_wander, step_laws

FALL = 0.4  # A pilot sees what its steps miss of a process only if steps a quarter as long miss less than this share.
HIDDEN_SHARE = 0.3  # of `tol`, that may go unseen
MOST_HALVINGS = 40  # of the span, down to which the steps are looked at


def of_integral(modes: int, n_inputs: int, forms: Forms) -> np.ndarray:
    """Return the ξ_m of the process's integral, as those of a Brownian motion are defined.

    A further input is the intensity of the white noise that would wander as much as the rest of the process does. From
    it the weights get their means, so that a step far longer than the memory keeps its weak order.
    """
    h = forms.laws.lengths[:, None, None]
    intensity = h * missed_wander(forms.markov, forms.laws, modes)[:, None, None] / missed_white_wander(modes)
    rest = [forms.one * intensity] * (n_inputs - modes)
    return np.concatenate([forms.coefficients[:, :modes] * np.sqrt(h), *rest], axis=1)


def of_process(modes: int, forms: Forms) -> np.ndarray:
    """Return the ξ_m of the process itself, which are ∫ φ_m du / √h. They are found by parts."""
    m, (at_start, at_end) = np.arange(modes), legendre.values(np.arange(2.0), modes)[..., None]
    derivatives = 2 * np.tril(np.sqrt(np.outer(2 * m + 1, 2 * m + 1)) * ((m[:, None] - m) % 2))
    found = at_end * forms.last - at_start * forms.first - derivatives @ forms.coefficients[:, :modes]
    return found / np.sqrt(forms.laws.lengths)[:, None, None]


def at_nodes(n_nodes: int, forms: Forms) -> np.ndarray:
    """Return the values at the Gauss nodes of the nearest polynomial, whose top degree gets all the variance left."""
    missed = missed_variance(forms.markov, forms.laws, n_nodes)
    scales = np.ones((len(missed), 1, n_nodes))
    own = coefficient_covariances(forms.markov, forms.laws)[:, n_nodes - 1, n_nodes - 1]
    scales[:, 0, -1] = np.sqrt(1 + missed / (own + np.finfo(float).eps))
    return legendre.values(legendre.gauss(n_nodes)[0], n_nodes) * scales @ forms.coefficients[:, :n_nodes]


def missed_variance(markov: Markov, laws: StepLaws, modes: int) -> np.ndarray:
    """Return for each length the mean square by which the process differs from the polynomial of its first modes."""
    kept = np.trace(coefficient_covariances(markov, laws)[:, :modes, :modes], axis1=1, axis2=2)
    return np.maximum(markov.c @ markov.c - kept, 0)


def missed_swing(markov: Markov, laws: StepLaws, modes: int) -> np.ndarray:
    """Return for each length the mean square of what the first modes miss of the process's integral."""
    return np.maximum(missed_wander(markov, laws, modes), 0) * laws.lengths**2


def halvings(markov: Markov, span: float) -> StepLaws:
    """Return the laws of steps that double in length, from one that resolves all of the process up to the span."""
    count = np.clip(3 + math.ceil(math.log2(markov.rate * span + 1)), 3, MOST_HALVINGS)
    return step_laws(markov, span / 2.0 ** np.arange(count))[0]


def revealing_step(laws: StepLaws, missed: np.ndarray, effects: np.ndarray, tol: float) -> float:
    """Return the longest of the `halvings` from which on each refinement reveals most of what is `missed`.

    Power at high frequencies that long and short steps miss alike would go unseen, unless its `effects` do not matter.
    """
    is_hidden = (missed[:-2] > FALL * missed[2:]) & (effects[:-2] > HIDDEN_SHARE * tol)
    return float(laws.lengths[is_hidden.argmax() + 1]) if is_hidden.any() else math.inf
