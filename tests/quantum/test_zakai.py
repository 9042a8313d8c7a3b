"""The example of a Zakai filter, against Kalman and Bucy's."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / "zakai.py")))


def test_the_zakai_filter_has_the_mean_variance_and_likelihood_of_kalman_and_bucy():
    t = np.linspace(0, 4, 801)
    _, y = example.observe(t, 3, 1)
    found, exact = example.zakai(t, y, 40), example.kalman_bucy(t, y, 40)
    assert exact.variance[0, [0, -1]] == pytest.approx([0.5, (np.sqrt(5) - 1) / 4])
    assert np.ptp(exact.mean) > 1
    for ours, theirs, margin in zip(found, exact, (3e-3, 2e-3, 2e-2)):
        assert ours == pytest.approx(theirs, abs=margin)
