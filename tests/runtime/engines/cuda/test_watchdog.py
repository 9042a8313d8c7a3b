"""Launches on a GPU that drives a display."""

import numpy as np
import pytest
from runtime.engines.cuda.cases import REAL, assert_matches_cpu, bump, expanding, gap, heat, random_sde, solving

import magnusgen as mg
from magnusgen.runtime.engines.cuda import watchdog


@pytest.mark.parametrize("case", [solving(REAL, n_paths=900), expanding(random_sde(3), n_paths=900)])
def test_launches_are_shorter_under_a_watchdog(shim, monkeypatch, case):
    monkeypatch.setattr(watchdog, "LONGEST_WATCHED", 2e4)
    case(backend="cuda")
    whole, shim.has_watchdog = len(shim.launches), True
    assert_matches_cpu(case)
    assert len(shim.launches) >= 4 * whole


def test_a_sparse_series_is_cut_into_short_launches(shim, monkeypatch):
    case = solving(heat(40, 30), x0=bump(40), n_paths=4, dt=0.3, scheme="product")
    wanted = case(backend="cuda").xs
    whole = len(shim.launches)
    monkeypatch.setattr(watchdog, "longest_launch", lambda: 1.0)
    monkeypatch.setattr(
        "magnusgen.runtime.stepping.placement.DevicePlacement.spread", lambda _, task, paths, load: task(paths)
    )
    assert gap(case(backend="cuda").xs, wanted) < 1e-12
    assert gap(case().xs, wanted) < 1e-6  # the host cuts a long series into other pieces
    assert len(shim.launches) >= 3 * whole


def test_a_step_that_a_watchdog_would_end_is_refused_before_its_launch(standin):
    standin.has_watchdog = True
    with pytest.raises(RuntimeError, match="one exponential may take .* display watchdog"):
        solving(random_sde(700, is_complex=True), x0=np.eye(700), order=1)(backend="cuda")
    assert not standin.launches


def test_a_launch_loses_steps_before_it_loses_paths(shim, monkeypatch, lay_out):
    lay_out("block")
    monkeypatch.setattr(watchdog, "LONGEST_WATCHED", 600)
    shim.has_watchdog = True
    assert_matches_cpu(solving(random_sde(3), n_paths=12, dt=0.05))
    assert len(shim.launches) > 4 and {launch.n_blocks for launch in shim.launches} == {12}


def test_an_interval_of_expand_that_a_watchdog_would_end_is_refused_before_its_launch(shim, monkeypatch):
    monkeypatch.setattr(watchdog, "LONGEST_WATCHED", 50)
    shim.has_watchdog = True
    sde = mg.LinearSDE(drift=lambda t: np.full((3, 3), t), diffusion=np.eye(3))
    with pytest.raises(RuntimeError, match="one interval of the series may take .* display watchdog"):
        mg.expand(sde, [0, 1], order=3, mesh=1, backend="cuda")
    assert all(launch.name == "noise" for launch in shim.launches)
