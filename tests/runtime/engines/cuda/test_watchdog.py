"""Launches on a GPU that drives a display."""

import numpy as np
import pytest
from runtime.engines.cuda.cases import REAL, assert_matches_cpu, expanding, random_sde, solving

from magnusgen.runtime.engines.cuda import watchdog


@pytest.mark.parametrize("case", [solving(REAL, n_paths=900), expanding(random_sde(3), n_paths=900)])
def test_launches_are_shorter_under_a_watchdog(shim, monkeypatch, case):
    monkeypatch.setattr(watchdog, "LONGEST_WATCHED", 2e4)
    case(backend="cuda")
    whole, shim.has_watchdog = len(shim.launches), True
    assert_matches_cpu(case)
    assert len(shim.launches) >= 4 * whole


def test_a_step_that_a_watchdog_would_end_is_refused_before_its_launch(standin):
    standin.has_watchdog = True
    with pytest.raises(RuntimeError, match="one step of one path may take .* display watchdog"):
        solving(random_sde(700, is_complex=True), x0=np.eye(700), order=1)(backend="cuda")
    assert not standin.launches
