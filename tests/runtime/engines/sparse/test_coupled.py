"""Waves and other fields that are coupled mode by mode, against dense exponentials and the growth of the energy."""

import numpy as np
import pytest
import sympy
from scipy import linalg

import magnusgen as mg
from magnusgen.runtime.engines.sparse.coupled import coupled_modes

x = sympy.Symbol("x")
u, w = sympy.Function("u")(x), sympy.Function("w")(x)


def string(n, force=0, **keywords):
    return mg.discretize([u, w], drift=[w, u.diff(x, 2) + force], grid={x: (0, 1, n)}, **keywords)


@pytest.mark.parametrize(("n", "boundary"), [(100, "dirichlet"), (40, "neumann"), (256, "periodic")])
def test_white_noise_gives_each_mode_of_a_string_half_a_unit_of_energy_in_unit_time(n, boundary):
    sde = string(n, field_noise=[0, 1], boundary=boundary)
    stiffness, h = -sde.drift[n:, :n], sde.points[0][1] - sde.points[0][0]

    def energies(xs):
        place, speed = xs[:, -1, :n], xs[:, -1, n:]
        return h / 2 * ((place @ stiffness) * place + speed**2).sum(axis=1)

    found = mg.estimate(sde, [0, 3], energies, x0=np.zeros(2 * n), n_paths=256, rng=1)
    assert found.stats["n_steps"] == 1
    assert abs(found.mean - 3 * n / 2) < 4 * found.stderr


@pytest.mark.parametrize("force", [-w / 2 + u.diff(x) / 4, -x * w], ids=["by modes", "by a series"])
def test_a_path_follows_its_brownian_motions(force):
    sde, n = string(34, force, field_noise=[0, 1]), 4000
    steps = np.random.default_rng(0).normal(size=(1, n, 34)) * np.sqrt(0.1 / n)
    brownian = mg.Brownian.from_values(np.linspace(0, 0.1, n + 1), np.insert(steps, 0, 0, axis=1).cumsum(axis=1))
    half, state = linalg.expm(sde.drift.toarray() * 0.05 / n), np.ones(68)
    for push in sde.field_noise(steps[0]):
        state = half @ (half @ state + push)
    found = mg.solve(sde, [0, 0.1], x0=np.ones(68), brownian=brownian, dt=0.05).xs[0, -1]
    assert np.linalg.norm(found - state) < 1e-4 * np.linalg.norm(state)


def test_blocks_without_a_common_basis_are_not_taken_for_coupled_modes():
    assert coupled_modes(string(40, -w).drift) is not None
    assert coupled_modes(string(40, -x * w).drift) is None
