"""The letters of a step on which the coefficients change.

Letter (j, k) is the Legendre coefficient of degree k of the drift (j = 0) or of noise j. It is computed from values at
Gauss nodes.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..base import legendre
from ..equations.algebra import Stack
from ..equations.coefficients import is_symbolic
from ..equations.model import Model
from ..jit import bridge
from .step import Letter


def n_nodes(model: Model, order: int) -> int:
    """Return how many Gauss nodes a step needs for its classical order, which is also enough with noise."""
    return order // 2 + 1 if any(model.varies) else 1


def follows_noise(model: Model) -> bool:
    """Return whether a step solves the ODE along a polynomial path of W, whose generator is then its only drift."""
    return model.in_noise and not model.is_frozen


def alphabet(model: Model, order: int) -> tuple[Letter, ...]:
    """Return the letters of a step: one for a constant coefficient, and one for each degree of a changing one."""
    if follows_noise(model):
        return tuple((0, k) for k in range(n_nodes(model, order)))
    noises_vary = any(model.varies[1:])
    varies = [any(model.varies), *(own or (noises_vary and model.cholesky is not None) for own in model.varies[1:])]
    return tuple((j, k) for j, own in enumerate(varies) for k in range(n_nodes(model, order) if own else 1))


def in_time(
    model: Model,
    letters: Sequence[Letter],
    order: int,
    t: np.ndarray,
    h: np.ndarray,
    z: np.ndarray | None,
    paths: range,
) -> list[Stack]:
    """Return each letter on the steps that start at `t` and last `h`, times h for the drift and √h for a noise.

    Formulas in W are evaluated at the values `z`.
    """
    n = n_nodes(model, order)
    at_nodes = [model.at(t + node * h, z, paths).letters for node in legendre.gauss(n)[0]]
    scales = h[:, None, None], np.sqrt(h)[:, None, None]
    return [legendre_coefficient([values[j] for values in at_nodes], k) * scales[j > 0] for j, k in letters]


def along_path(
    model: Model, order: int, t: np.ndarray, h: np.ndarray, z: np.ndarray, xi: np.ndarray, paths: range
) -> list[Stack]:
    """Return the letters of the generator B + Σ A_j dW_j/dt along the path that the Gaussians `xi` describe.

    `z`, of shape (paths, steps, noises), is W at the start of each step.
    """
    n, root = n_nodes(model, order), np.sqrt(h)
    generators = []
    for node, integrals, values in zip(legendre.gauss(n)[0], *legendre.path_at_nodes(n, xi.shape[-1])):
        drift, *diffusion = model.at(t + node * h, z + (xi @ integrals * root).swapaxes(1, 2), paths).letters
        pushes = (xi @ values * root).swapaxes(0, 1)[..., None, None]
        generators.append(reduce(operator.add, map(operator.mul, diffusion, pushes), drift * h[:, None, None]))
    return [legendre_coefficient(generators, k) for k in range(n)]


def on_paths(
    model: Model, letters: Sequence[Letter], order: int, t: np.ndarray, h: np.ndarray, z: np.ndarray | None,
    xi: np.ndarray, paths: range,
) -> list[Stack]:  # fmt: skip
    """Return each path's own letters, by `along_path` or by `in_time`."""
    if z is not None and follows_noise(model):
        return along_path(model, order, t, h, z, xi, paths)
    return in_time(model, letters, order, t, h, z, paths)


def legendre_coefficient(at_nodes: list[Stack], k: int) -> Stack:
    """Return the Legendre coefficient of degree k, from the values at the Gauss nodes."""
    return reduce(operator.add, map(operator.mul, at_nodes, legendre.analysis(len(at_nodes))[:, k]))


def generator_source(model: Model) -> str | None:
    """Return kernel source that does the work of `along_path`, if every coefficient is a constant or a formula."""
    is_printable = all(c is None or is_symbolic(c) or isinstance(c, np.ndarray) for _, c in model.sde.parts())
    if not (follows_noise(model) and is_printable):
        return None
    generator = bridge.generator
    matrices = tuple(generator.matrix(c, b, model.rows, model.dim) for c, b in zip(model.given, model.offsets))
    return generator.source(matrices, tuple(map(tuple, model.mixing.tolist())), model.sde.calculus == "ito")
