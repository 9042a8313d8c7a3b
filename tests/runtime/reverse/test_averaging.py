"""Reverse mode in `estimate`, against closed forms, forward mode and the pullback."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import sympy
from pulses import GATE, OSCILLATOR, PULSE, SAMPLES, STIFF, TS, VALUES, s, u

import magnusgen as mg
from magnusgen.runtime.reverse import recording

RUN = {"n_paths": 40, "rng": 1, "dt": 0.125}
GROWTH = mg.LinearSDE(drift=u, diffusion=s)


def population(xs):
    return abs(xs[:, -1, 1]) ** 2 + xs[:, 1, 0].real


def population_derivative(xs):
    found = np.zeros_like(xs)
    found[:, -1, 1], found[:, 1, 0] = 2 * xs[:, -1, 1], 1
    return found


def gate(f=population, **changes):
    return mg.estimate(GATE, TS, f, **{"x0": [1, 0], "params": VALUES, "gradient": ["u", "s"], **RUN, **changes})


@pytest.mark.parametrize(("derivative", "tol"), [(population_derivative, 1e-12), (None, 1e-7)])
def test_the_mean_and_its_error_are_those_of_forward_mode_in_each_sample(derivative, tol):
    found = gate(derivative=derivative).gradients["u"]
    assert found.mean.shape == found.stderr.shape == (4,)
    nudge, window = sympy.symbols("nudge window")
    sde = mg.LinearSDE(drift=GATE.drift.subs(u, u + nudge * window), diffusion=GATE.diffusion, calculus="stratonovich")
    for sample, one in enumerate(np.eye(4)):
        params = VALUES | {"nudge": 0, "window": mg.Sampled(SAMPLES, one)}
        options = {"x0": [1, 0], "params": params, "gradient": [nudge], "derivative": population_derivative, **RUN}
        expected = mg.estimate(sde, TS, population, **options).gradients["nudge"]
        assert found.mean[sample] == pytest.approx(expected.mean, abs=tol)
        assert found.stderr[sample] == pytest.approx(expected.stderr, abs=tol)


@pytest.mark.parametrize("how", [{"tol": 1e-3, "n_paths": 2048, "sampling": "sobol"}, {"stderr": 0.05}])
def test_a_flat_pulse_has_the_exact_gradient_in_each_sample(how):
    params = {"u": mg.Sampled([-1, 0.2, 0.7, 3], np.full(4, 0.5)), "s": [0.1, 0.3]}
    found = mg.estimate(GROWTH, [0, 1], lambda xs: xs[:, -1] ** 2, x0=1, params=params, gradient=[u, s], rng=1, **how)
    exact = np.exp(1 + np.array([0.1, 0.3]) ** 2)
    for name, expected in {"u": 2 * np.outer(exact, [0.2, 0.5, 0.3, 0]), "s": exact * [0.2, 0.6]}.items():
        slope = found.gradients[name]
        assert slope.mean.shape == slope.bias.shape == expected.shape
        assert (abs(slope.mean - expected) <= 4 * slope.stderr + slope.bias).all()
        assert slope.stderr.max() < how.get("stderr", 0.1)


@pytest.mark.parametrize("sde", [GATE, OSCILLATOR, STIFF])
def test_every_entry_of_f_has_its_gradient(sde):
    options = {"x0": [1, 0.5], "params": VALUES, "scheme": "product", **RUN}
    found, sol = mg.estimate(sde, TS, gradient=["u"], **options), mg.solve(sde, TS, **options)
    assert found.gradients["u"].mean.shape == (3, 2, 4)
    np.testing.assert_allclose(found.mean, sol.xs.mean(axis=0), atol=1e-13)
    c = np.array([[1, 2], [3j, 4], [5, -6j]])
    expected = sol.pullback(np.broadcast_to(c, sol.xs.shape))["u"] / 40
    np.testing.assert_allclose(np.tensordot(c.conj(), found.gradients["u"].mean, 2).real, expected, atol=1e-7)


def test_a_source_of_a_sparse_equation_has_the_gradient_of_its_response():
    from scipy import linalg, sparse

    drift = sparse.diags([40.0, -80, 40], [-1, 0, 1], (30, 30))
    sde = mg.LinearSDE(drift=drift, drift_offset=[u] + [0] * 29)
    found = mg.estimate(sde, [0, 1], lambda xs: xs[:, -1, 3], x0=np.zeros(30), params={u: PULSE}, gradient=u, n_paths=2)
    primitives = [(linalg.expm((1 - t) * drift.toarray()) @ linalg.inv(drift.toarray()))[3, 0] for t in [*SAMPLES, 1]]
    np.testing.assert_allclose(found.gradients["u"].mean, -np.diff(primitives), rtol=1e-6)


def test_many_symbols_take_reverse_mode_and_agree_with_forward_mode():
    rates = sympy.Matrix(3, 3, sympy.symbols("r:9"))
    sde = mg.LinearSDE(drift=rates - 2 * sympy.diag(*(sympy.ones(1, 3) * rates)), diffusion=np.diag([0.1, 0.2, 0.4]))
    options = {"x0": [1, 0, 0], "params": dict(zip(rates, np.arange(9) / 5)), **RUN}
    found = mg.estimate(sde, TS, population, gradient=list(rates), **options)
    few = mg.estimate(sde, TS, population, gradient=["r3", "r7"], **options)
    assert found.stats["mode"] == "reverse" and "mode" not in few.stats
    assert "mode" not in mg.estimate(sde, TS, gradient=list(rates)[:4], **options).stats  # f has more entries
    for name, expected in few.gradients.items():
        assert found.gradients[name].mean == pytest.approx(expected.mean, rel=1e-7)


def test_checkpoints_change_nothing_and_take_the_root_of_the_memory(monkeypatch):
    held, start = [], recording.RecordingStepper.start

    def watched_start(self, paths, saved):
        held.append((carried := start(self, paths, saved)).nbytes / len(paths))
        return carried

    monkeypatch.setattr(recording.RecordingStepper, "start", watched_start)
    options = {"derivative": population_derivative, "dt": 1 / 256, "order": 1, "n_paths": 2}
    expected = gate(**options).gradients["u"].mean
    monkeypatch.setattr(recording, "MOST_STATE_BYTES", 0)
    monkeypatch.setattr(recording, "MOST_KEPT_BYTES", 0)
    np.testing.assert_allclose(gate(**options).gradients["u"].mean, expected, rtol=1e-12)
    assert held[0] > 256 * 32 and held[-1] == 2 * 17 * 32


@pytest.mark.thorough
def test_other_processes_give_the_same():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = gate(None, executor=pool)
    np.testing.assert_allclose(found.gradients["u"].mean, gate(None).gradients["u"].mean, atol=1e-9)


def test_an_estimate_of_a_pulse_is_saved_whole(tmp_path):
    found = gate(dt=None, tol=1e-2)
    found.save(tmp_path / "gate.npz")
    loaded = mg.load(tmp_path / "gate.npz").gradients["u"]
    assert all(np.array_equal(getattr(loaded, key), getattr(found.gradients["u"], key)) for key in ("mean", "bias"))


@pytest.mark.parametrize("gradient", [["u"], ["s"]])
def test_a_wrong_derivative_is_warned_of_or_refused(gradient):
    with pytest.warns(RuntimeWarning, match="derivative disagrees with f"):
        gate(gradient=gradient, derivative=lambda xs: population_derivative(xs).conj())
    with pytest.raises(ValueError, match=r"the shape of xs, which is \(\d+, 3, 2\), got shape \(\d+, 2\)"):
        gate(gradient=gradient, derivative=lambda xs: xs[:, -1])
    with pytest.raises(ValueError, match="one real number for each path"):
        gate(lambda xs: xs[:, -1].real, gradient=gradient, derivative=population_derivative)


def test_the_derivative_of_a_direction_serves_forward_mode():
    options = {"x0": [1, 1], "params": VALUES, "gradient": ["k"], "normalize": True, "scheme": "product", **RUN}
    found, expected = (
        mg.estimate(STIFF, TS, population, derivative=derivative, **options).gradients["k"].mean
        for derivative in (population_derivative, None)
    )
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_jump_in_f_is_warned_of():
    middle = gate().mean
    with pytest.warns(RuntimeWarning, match="f jumps.* u, s"):
        gate(lambda xs: population(xs) > middle)


def test_a_pulse_is_refused_where_only_forward_mode_serves():
    with pytest.raises(ValueError, match="reverse mode cannot be combined with normalize=True"):
        gate(normalize=True)
    with pytest.raises(ValueError, match="differs from path to path"):
        gate(params=VALUES | {"u": mg.Sampled(SAMPLES, np.ones((40, 4)))})
