"""Fit a Rabi frequency and a detector's efficiency to homodyne records, by the gradient of their likelihood."""

import numpy as np
import sympy
from scipy.optimize import minimize

import magnusgen as mg

X, Z, T = np.array([[0, 1], [1, 0]]), np.diag([1, -1]), np.linspace(0, 10, 501)
RABI, ETA = sympy.symbols("rabi eta")
MODEL = {"hamiltonian": [X / 2, RABI], "measured": [Z / 2], "efficiency": ETA, "state": [1, 0], "observables": []}
TRUTH = {"rabi": 5.0, "eta": 0.6}


def fit(t: np.ndarray, y: np.ndarray, guess: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the likeliest values and their standard errors, which follow from the scatter of the records' slopes."""

    def filtered(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        params = dict(zip(TRUTH, values))
        result = mg.trajectories(**MODEL, ts=t[[0, -1]], record=(t, y), params=params, gradient=list(params))
        return result.log_likelihood[:, -1], np.array([result.log_likelihood_gradients[name][:, -1] for name in params])

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        likelihoods, slopes = filtered(values)
        return -likelihoods.mean(), -slopes.mean(axis=1)

    best = minimize(loss, guess, jac=True, bounds=[(0, None), (0.01, 1)], tol=1e-6).x
    slopes = filtered(best)[1]
    return best, np.sqrt(np.linalg.inv(slopes @ slopes.T).diagonal())


if __name__ == "__main__":
    records = mg.trajectories(**MODEL, ts=T, params=TRUTH, n_paths=400, dt=0.02, rng=1).record
    for (name, true), value, error in zip(TRUTH.items(), *fit(T, records, guess=[4.5, 0.9])):
        print(f"{name} = {value:.3f} ± {error:.3f}; the records were drawn with {true}")
