"""Pulses and singularities at the limit of what the doubles of their times resolve."""

import numpy as np
import pytest
import sympy

import magnusgen as mg

t, EPOCH = mg.t, 1.7e9


def pulse(start, kind):
    if kind == "sampled":
        return mg.Sampled(start + np.array([0, 0.5, 0.5 + 2e-6]), [0, 5e5, 0])
    return sympy.Piecewise((5e5, (t > start + 0.5) & (t < start + 0.5 + 2e-6)), (0, True))


@pytest.mark.parametrize("kind", ["sampled", "formula"])
@pytest.mark.parametrize("part", ["drift", "drift_offset"])
def test_a_short_pulse_is_right_near_zero_and_gets_a_warning_far_from_it(kind, part):
    found = mg.solve(mg.LinearSDE(**{part: pulse(0, kind)}), [0, 1], x0=[1]).xs[0, -1, 0]
    assert found == pytest.approx(np.e if part == "drift" else 2)
    with pytest.warns(RuntimeWarning, match="short pulse at t = 1700000000.5"):
        mg.solve(mg.LinearSDE(**{part: pulse(EPOCH, kind)}), [EPOCH, EPOCH + 1], x0=[1])


def test_samples_and_a_switch_to_a_fast_rate_need_no_warning_far_from_zero():
    times = EPOCH + np.arange(1024) / 1024
    assert mg.solve(mg.LinearSDE(drift=mg.Sampled(times, np.arange(1024) % 2 * 2)), [EPOCH, EPOCH + 1]).xs[
        0, -1
    ] == pytest.approx(np.e)
    assert mg.solve(
        mg.LinearSDE(drift=mg.Sampled(times[::512], [0, -1e5]), drift_offset=[1e5]), [EPOCH, EPOCH + 1], x0=[0]
    ).xs[0, -1] == pytest.approx(1)


def test_an_integrable_singularity_is_integrated():
    drive = sympy.Matrix([[0, 1], [1, 0]]) * sympy.Piecewise((1 / sympy.sqrt(t - 2), t > 2), (0, True))
    x = mg.solve(mg.LinearSDE(drift=-sympy.I * drive), [0, 3], x0=[1, 0]).xs[0, -1]
    np.testing.assert_allclose(x, [np.cos(2), -1j * np.sin(2)], atol=1e-3)


def test_a_pole_is_named_before_any_step():
    """The warning is raised as an error here."""
    with pytest.raises(RuntimeWarning, match="drift has a singularity or a very short pulse at t = 2"):
        mg.solve(mg.LinearSDE(drift=sympy.Piecewise((sympy.I / (t - 2), t > 2), (0, True))), [0, 3])
