"""A program of one's own on an emitted module: when does a noisy oscillator first lose half of its energy?

It needs NumPy, Numba and magnus4.py, which `magnusgen derive --order 4` writes:

    PYTHONPATH=generated python examples/own_loop.py
"""

import magnus4
import numba
import numpy as np

DRIFT = np.array([[0.0, 1.0], [-1.0, -0.2]])  # dx = v dt, and dv = -(x + 0.2 v) dt + 0.3 x dW
DIFFUSION = np.array([[[0.0, 0.0], [0.3, 0.0]]])
H = 0.05


@numba.njit
def halving_times(n_paths, rng):
    terms, x = magnus4.brackets(DRIFT, DIFFUSION, H), np.empty((2, 1))
    xi, scratch = np.empty((1, magnus4.GAUSSIANS)), magnus4.workspace(x, terms)
    times = np.zeros(n_paths)
    for path in range(n_paths):
        x[0, 0], x[1, 0] = 1.0, 0.0
        while x[0, 0] ** 2 + x[1, 0] ** 2 > 0.5:  # each path stops at a time of its own
            for m in range(magnus4.GAUSSIANS):
                xi[0, m] = rng.standard_normal()
            magnus4.step(x, terms, xi, scratch)
            times[path] += H
    return times


if __name__ == "__main__":
    times = halving_times(20_000, np.random.default_rng(1))
    print(f"{times.mean():.2f} +- {times.std() / len(times) ** 0.5:.2f}")
