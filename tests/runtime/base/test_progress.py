import sys
import time
from functools import partial

import pytest
from oracles import PAPER_A as A
from oracles import PAPER_B as B

import magnusgen as mg
from magnusgen.runtime.base import progress

PAPER = mg.LinearSDE(drift=B, diffusion=A)


@pytest.mark.parametrize("run", [mg.solve, partial(mg.expand, order=2), mg.estimate])
def test_a_bar_that_was_asked_for_runs_to_the_end_on_standard_error(run, capsys):
    run(PAPER, [0, 1], n_paths=1000, progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert "100%" in err.split("\r")[-1]


@pytest.mark.parametrize(
    "asked, is_terminal, is_long, is_shown",
    [(None, True, True, True), (None, True, False, False), (None, False, True, False), (False, True, True, False)],
)
def test_by_default_only_a_terminal_that_waits_sees_a_bar(asked, is_terminal, is_long, is_shown, capsys, monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", -1 if is_long else float("inf"))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    mg.solve(PAPER, [0, 1], n_paths=1000, progress=asked)
    assert bool(capsys.readouterr().err) == is_shown


def test_only_a_long_wait_says_what_it_is_for(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    with progress.waiting("a short one"):
        pass
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    with progress.waiting("compiling"):
        time.sleep(0.5)
    assert capsys.readouterr().err == "magnusgen: compiling\n"
