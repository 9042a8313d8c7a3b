"""Problem files whose equation reads the state."""

import numpy as np
import pytest
import sympy

import magnusgen as mg
from magnusgen.files.problems.problem import read_problem

LOGISTIC = (
    'state = "x"\ndrift = "x * (1 - x)"\ndiffusion = "x / 2"\nx0 = 0.5\nts = 20\ndt = 0.1\nn_paths = 50\nrng = 1\n'
)


@pytest.fixture
def run(tmp_path):
    def of(text):
        (tmp_path / "p.toml").write_text(text)
        return read_problem(tmp_path / "p.toml").run()

    return of


@pytest.mark.parametrize("method", ["solve", "estimate", "lyapunov"])
def test_a_file_makes_the_call_that_python_does(run, method):
    x = sympy.Symbol("x")
    sde, ts = mg.SDE([x], [x * (1 - x)], [x / 2]), 20 if method == "lyapunov" else [0, 20]
    found, right = (
        run(f'{LOGISTIC}method = "{method}"'),
        getattr(mg, method)(sde, ts, x0=[0.5], dt=0.1, n_paths=50, rng=1),
    )
    assert np.allclose(*(getattr(each, "xs" if method == "solve" else "mean") for each in (found, right)))


def test_f_reads_the_states_by_name(run):
    text = 'state = ["v", "x"]\ndrift = ["-v^2", 0]\nx0 = [1, 3]\nts = 1\nn_paths = 2\n[estimate]\nf = ["x", "x * v"]'
    assert run(text).mean == pytest.approx(np.array([[3, 3], [3, 1.5]]), rel=1e-3)


@pytest.mark.parametrize(
    ("state", "message"),
    [('"t"', "cannot name a state"), ('{ x = "big" }', "must be"), ("3", "give names"), ('["x", "x"]', "twice")],
)
def test_a_bad_state_is_refused_with_its_line(run, state, message):
    with pytest.raises(ValueError, match=f"line 1: state: .*{message}"):
        run(LOGISTIC.replace('"x"\n', f"{state}\n", 1))
