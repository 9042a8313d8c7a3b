import pytest
import sympy

import magnusgen as mg

ONE_NOISE = [{}, {"reduce": False}, {"sde": mg.LinearSDE(diffusion=sympy.Matrix([[2, mg.t], [0, -1]]))}]


@pytest.mark.parametrize("show", [str, repr, sympy.latex, sympy.pretty, lambda term: term._repr_latex_()])
@pytest.mark.parametrize("options", ONE_NOISE)
def test_a_term_with_one_noise_prints_it_without_an_index(options, show):
    for n in (1, 2, 3):
        text = show(mg.derive(3, **options).term(n))
        assert "W" in text and not any(indexed in text for indexed in ("W1", "W_{1}", "W₁"))


def test_several_noises_keep_their_indices_in_every_summand():
    term = mg.derive(2, n_noises=2).term(2)
    assert "W(" not in str(term) and "W1(t)" in str(term) and "W{" not in sympy.latex(term)
    assert str(mg.W(mg.t)) == "W1(t)"
