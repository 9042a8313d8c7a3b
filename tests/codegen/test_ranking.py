import numpy as np
import oracles
import pytest

import magnusgen as mg
from magnusgen.codegen import ranking, schemes
from magnusgen.symbolic.projection import in_gaussians

LETTERS = ((0, 0), (1, 0))
B, A = np.random.default_rng(3).normal(size=(2, 4, 4)) / 3
SDE = mg.LinearSDE(drift=B, diffusion=A)


@pytest.mark.parametrize("modes", [1, 10, 26])
def test_horners_rule_gives_the_polynomials(modes):
    weights = [in_gaussians(ranking.ranked_weight(word, modes)) for word in schemes.brackets(LETTERS, 5)]
    xi = np.random.default_rng(1).standard_normal(modes)
    found = ranking.nested_program(weights, modes).run(dict(enumerate([1.0, *xi])))
    wanted = [sum(c * np.prod([xi[mode] for _, mode in m]) for m, c in weight.items()) for weight in weights]
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-15)


@pytest.fixture(scope="module")
def sol():
    return mg.solve(SDE, [0, 1], tol=1e-4, n_paths=200, rng=1)


def test_ranked_weights_meet_tol_in_steps_too_long_for_plain_ones(sol):
    plain = mg.solve(SDE, [0, 1], tol=1e-4, order=5).stats["n_steps"]
    assert sol.brownian.noise.ranked and sol.stats["n_steps"] < 0.8 * plain
    assert 2e-5 < oracles.error(sol.xs, oracles.flow_on(sol.brownian, B, [A], sol.ts)) < 1e-4


def test_they_are_replayed_from_a_file(sol, tmp_path):
    sol.save(tmp_path / "sol.npz")
    old = mg.load(tmp_path / "sol.npz")
    for _ in range(2):
        old = mg.solve(old.sde, old.ts, brownian=old.brownian, order=old.stats["order"])
        np.testing.assert_allclose(old.xs, sol.xs, rtol=0, atol=1e-13)


def test_their_noise_serves_an_equation_that_varies(sol):
    found = mg.solve(mg.LinearSDE(drift=lambda t: B, diffusion=A), sol.ts, brownian=sol.brownian, order=4)
    assert oracles.error(found.xs, sol.xs) < 2e-3
