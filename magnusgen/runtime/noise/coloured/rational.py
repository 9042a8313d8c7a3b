"""Filters with given poles, and the one among them whose output has a given spectrum."""

from dataclasses import dataclass

import numpy as np

MOST_ITERATIONS, SETTLED = 80, 1e-6  # of Wilson's iteration, and the relative change at which it ends


@dataclass(frozen=True, eq=False)
class Sections:
    """A cascade of all-pass sections, whose states are uncorrelated and have the variance 1 (Takenaka and Malmquist).

    A pole is −γ + i f₀ in units of frequency. A real one has one state, and any other two with its conjugate.
    """

    poles: np.ndarray

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        """Return A and B of dx = A x dt + B dW."""
        pushes, turns = list[float](), list[float]()
        for pole in 2 * np.pi * self.poles:
            pushes += [np.sqrt(-4 * pole.real), 0] if pole.imag else [np.sqrt(-2 * pole.real)]
            turns += [abs(pole), 0] if pole.imag else [0]
        b, turning = np.array(pushes), np.diag(turns[:-1], -1)
        return turning - turning.T - np.tril(np.outer(b, b), -1) - np.diag(b**2 / 2), b

    def responses(self, f: np.ndarray) -> np.ndarray:
        """Return (2πif − A)⁻¹ B with the shape (frequency, state). The output c·x has the density 2 |responses c|²."""
        s, passed, found = 2j * np.pi * f, np.ones(len(f), complex), []
        for pole in 2 * np.pi * self.poles:
            if pole.imag:
                own = passed * np.sqrt(-4 * pole.real) / ((s - pole) * (s - pole.conjugate()))
                found += [own * s, own * abs(pole)]
                passed = passed * (s + pole) / (s - pole)
                passed *= (s + pole.conjugate()) / (s - pole.conjugate())
            else:
                found.append(passed * np.sqrt(-2 * pole.real) / (s - pole))
                passed = passed * (s + pole) / (s - pole)
        return np.array(found).T


def spectral_factor(sections: Sections, f: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Return the c whose output has this positive density, by Wilson's (1969) form of Newton's method.

    It starts from a sum of damped modes with positive weights, which like each iterate has no zero that grows.
    """
    responses, poles = sections.responses(f), sections.poles
    sizes = -poles.real * np.sqrt(np.interp(abs(poles), f, density))
    h = (1 / (1j * f[:, None] - poles) + 1 / (1j * f[:, None] - poles.conj())) @ sizes
    for _ in range(MOST_ITERATIONS):
        wanted = density / 2 + abs(h) ** 2
        columns = 2 * (responses * h.conj()[:, None]).real / wanted[:, None]
        scales = np.linalg.norm(columns, axis=0)
        c = np.linalg.lstsq(columns / scales, np.ones(len(f)), rcond=1e-15)[0] / scales
        h, before = responses @ c, h
        if abs(h / before - 1).max() < SETTLED:
            break
    return c
