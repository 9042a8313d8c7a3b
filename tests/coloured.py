"""Exact means under coloured noise, by methods that draw no path."""

import numpy as np
from scipy.integrate import simpson
from scipy.linalg import expm

TURN_X = np.array([[0.0, 0, 0], [0, 0, -1], [0, 1, 0]])  # generators of the rotations of a Bloch vector
TURN_Y = np.array([[0.0, 0, 1], [0, 0, 0], [-1, 0, 0]])
TURN_Z = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])


def ou_mean(drift, ou, span, levels=40):
    """E X(span) for X′ = drift(b) X from the identity, by Kubo's hierarchy in the Hermite polynomials of b."""
    lower = np.diag(np.sqrt(np.arange(1, levels)), 1)
    nodes, vectors = np.linalg.eigh(lower + lower.T)
    blocks = np.array([drift(ou.mean + ou.sigma * node) for node in nodes])
    d = blocks.shape[-1]
    generator = np.einsum("mk,nk,kij->minj", vectors, vectors, blocks).reshape(levels * d, -1)
    return expm(span * (generator - np.kron(np.diag(np.arange(levels) / ou.tau), np.eye(d))))[:d, :d]


def echo_variance(density, low, high, times):
    """The variance of ∫ sign(t) b dt, where the sign turns at each of `times` but the first and the last."""
    f = np.union1d(np.geomspace(max(low, 1e-9), high, 20_001), np.linspace(max(low, 1e-9), min(high, 1e3), 40_001))
    lengths, middles = np.diff(times), (times[1:] + times[:-1]) / 2
    pieces = lengths * np.sinc(f[:, None] * lengths) * np.exp(2j * np.pi * f[:, None] * middles)
    return simpson(density(f) * abs(pieces @ (-1.0) ** np.arange(len(lengths))) ** 2, x=f)
