"""A seed gives the same paths whichever eigenvectors LAPACK returns."""

from dataclasses import replace

import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st

import magnusgen as mg
from magnusgen.runtime.base.roots import canonical_root


@given(st.integers(1, 5), st.integers(0, 3), st.integers(0, 99))
def test_all_roots_of_one_covariance_give_one_root_of_it(rank, n_more, seed):
    rng = np.random.default_rng(seed)
    root, rotation = rng.normal(size=(rank, rank + n_more)), np.linalg.qr(rng.normal(size=(rank, rank)))[0]
    found = canonical_root(root)
    np.testing.assert_allclose(found.T @ found, root.T @ root, atol=1e-12)
    np.testing.assert_allclose(canonical_root(rotation @ root), found, atol=1e-9)


def field(**noise):
    x = sympy.Symbol("x")
    u = sympy.Function("u")(x)
    sde = mg.discretize(
        u, drift=u.diff(x, 2), field_noise=1, covariance=lambda r: np.exp(-30 * r**2), grid={x: (0, 2, 24)},
        boundary="periodic",
    )  # fmt: skip
    return mg.solve(sde, [0, 0.1], x0=np.zeros(24), **noise)


def oscillator(**noise):
    sde = mg.LinearSDE(drift=[[-1, 500], [-500, -1]], diffusion_offset=[1, 0.5])
    return mg.solve(sde, [0, 1], x0=[0, 0], **noise, **({"dt": 0.5} if "rng" in noise else {}))


@pytest.mark.parametrize("run", [field, oscillator])
def test_paths_do_not_depend_on_the_signs_of_eigenvectors_unless_an_old_file_is_replayed(run, monkeypatch, tmp_path):
    first, eigh = run(rng=1), np.linalg.eigh
    first.save(tmp_path / "run.npz")
    old = mg.Brownian.of(replace(first.brownian.noise, is_legacy=True))
    replayed = run(brownian=old).xs
    monkeypatch.setattr(np.linalg, "eigh", lambda a: (eigh(a)[0], eigh(a)[1] * (-1) ** np.arange(a.shape[-1])))
    np.testing.assert_allclose(run(rng=1).xs, first.xs, atol=1e-7)
    np.testing.assert_allclose(run(brownian=mg.load(tmp_path / "run.npz").brownian).xs, first.xs, atol=1e-7)
    assert abs(run(brownian=old).xs - replayed).max() > 1e-2
