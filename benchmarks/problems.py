"""The problems of the race: name → (Itô drift, diffusions, mean relative error to reach at T = 1)."""

import numpy as np

PAPER_A = np.array([[0.335302, -0.645492], [-0.264419, 0.634641]])
PAPER_B = np.array([[-0.0572262, 0.0493763], [-0.665366, 0.742744]])
LX, LY, LZ = (np.cross(np.eye(3), axis) for axis in np.eye(3))


def random_problem(d: int, seed: int, n_noises: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian matrices of spectral norm 1, the diffusions then scaled so that the total noise stays the same."""
    rng = np.random.default_rng(seed)
    *diffusion, drift = (m / np.linalg.norm(m, 2) for m in rng.standard_normal((n_noises + 1, d, d)))
    return drift, np.array(diffusion) / np.sqrt(n_noises)


RACE = {
    "paper-2x2": (PAPER_B, PAPER_A[None], 1e-4),
    "dense-8x8": (*random_problem(8, 8), 1e-4),
    "rotation": (LZ + (LX @ LX + LY @ LY) / 2, np.array([LX, LY]), 1e-2),
}
