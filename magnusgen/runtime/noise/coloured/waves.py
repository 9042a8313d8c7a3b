"""A band with few cycles in the span as a sum of waves, whose amplitudes are drawn once."""

import math

import numpy as np

from .density import Density
from .markov import Markov

LEAST_RESIDUAL = 1e-14  # of the band's width; below it Lanczos's process ends, as the density has no more lines


def n_waves(density: Density, span: float) -> int:
    """Return the nodes with which Gauss's rule integrates cos(2πft) over the band to about 1e-12, up to t = span."""
    phase = math.pi * float(density.edges[-1] - density.edges[0]) * span
    return math.ceil(phase / 2 + 4 * phase ** (1 / 3)) + 3


def waves(density: Density, span: float) -> Markov:
    """Return waves whose frequencies and powers are the nodes and weights of Gauss's rule for the density.

    The rule comes from Lanczos's process on a finer one (Golub and Welsch, 1969).
    """
    count, (low, high) = n_waves(density, span), density.edges[[0, -1]]
    f, powers = density.quadrature(low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2)
    shares, basis = (f - low) / (high - low), np.sqrt(powers / powers.sum())[None]
    while len(basis) < count:
        residual = shares * basis[-1]
        for _ in range(2):
            residual -= (basis @ residual) @ basis
        if (size := np.linalg.norm(residual)) < LEAST_RESIDUAL:
            break
        basis = np.vstack([basis, residual / size])
    nodes, vectors = np.linalg.eigh(basis * shares @ basis.T)
    rotations = np.kron(np.diag(2 * np.pi * (low + (high - low) * nodes)), [[0, -1], [1, 0]])
    return Markov(rotations, np.zeros(len(rotations)), np.kron(abs(vectors[0]), [1, 0]))
