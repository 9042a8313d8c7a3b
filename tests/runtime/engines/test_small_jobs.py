"""NumPy in the place of kernels: that it gives their paths, and when it runs."""

import numpy as np
import pytest
from runtime.engines.cuda.cases import DENSE, OTHERS, REAL, TS, gap, solving

import magnusgen as mg
from magnusgen.runtime.jit import background, compiler, launch, payoff

CASES = DENSE | {name: case for name, case in OTHERS.items() if "sparse" not in name}


@pytest.mark.parametrize("name", CASES)
def test_numpy_takes_the_steps_and_the_paths_of_the_kernels(name, monkeypatch):
    wanted = CASES[name]()
    monkeypatch.setenv(payoff.SWITCH, "never")
    monkeypatch.setattr(launch, "kernel", None)
    found = CASES[name]()
    assert found.stats == wanted.stats
    assert gap(found.xs, wanted.xs) < (1e-5 if wanted.xs.dtype.char in "fF" else 1e-13)


@pytest.mark.parametrize("keywords", [{"n_paths": 9000}, {"n_paths": 3, "dt": 1e-4}], ids=["paths", "steps"])
def test_work_that_fills_several_stacks_is_the_same_too(keywords, monkeypatch):
    wanted = solving(REAL, **keywords)().xs
    monkeypatch.setenv(payoff.SWITCH, "never")
    assert gap(solving(REAL, **keywords)().xs, wanted) < 1e-12


@pytest.mark.parametrize("setting", ["auto", "large"])
def test_the_first_answer_for_any_size_or_dtype_compiles_nothing(python, tmp_path, setting):
    code = """
import numpy as np, magnusgen as mg
for d, dtype in (2, float), (7, np.float32), (30, complex):
    b, a = np.random.default_rng(d).normal(size=(2, d, d)) / d
    sde = mg.LinearSDE(drift=b, diffusion=a)
    mg.solve(sde, [0, 0.5, 1], n_paths=100, tol=1e-4, dtype=dtype).brownian.values()
    mg.expand(sde, [0, 1], order=2, mesh=0.1, dtype=dtype)
"""
    python(code, MAGNUSGEN_CACHE_DIR=tmp_path, MAGNUSGEN_COMPILE=setting)
    assert any(tmp_path.glob("*.pickle")) and not any(tmp_path.rglob("*.nbc"))


def test_a_kernel_on_disk_serves_a_small_job_in_a_new_process(python):
    code = "from runtime.engines.cuda.cases import DENSE; print(DENSE['real']().xs.tolist())"
    compiled = str(DENSE["real"]().xs.tolist())
    assert python(code, MAGNUSGEN_COMPILE="auto") == compiled != python(code, MAGNUSGEN_COMPILE="never")


@pytest.fixture
def cold(monkeypatch):
    """The kernel seems to be missing. Gives a list that is empty until a job repays it."""
    solving(REAL)()
    paid, answers = [], payoff.repays

    def repays(*arguments, keeps_bits=False):
        paid.extend([True] * (not keeps_bits and answers(*arguments)))
        return bool(paid)

    monkeypatch.setenv(payoff.SWITCH, "auto")
    monkeypatch.setattr(compiler, "missing", lambda fetch: compiler.KernelText("", "steps", np.dtype(float)))
    monkeypatch.setattr(background, "is_compiling", lambda kernels: False)
    for name, value in {"repays": repays, "_spent": {}, "_spent_before": {}}.items():
        monkeypatch.setattr(payoff, name, value)
    return paid


def test_a_large_job_is_compiled_at_once(cold):
    mg.solve(REAL, TS, n_paths=10**5, dt=0.01)
    assert cold


def test_many_small_calls_end_up_compiled(cold):
    n_calls = 0
    while not cold and n_calls < 100:
        mg.solve(REAL, TS, n_paths=1000, dt=0.02)
        n_calls += 1
    assert 3 < n_calls < 30


def test_quick_calls_go_on_while_their_kernel_is_compiled_in_the_background(cold, monkeypatch):
    asked = []
    monkeypatch.setattr(background, "is_compiling", lambda kernels: not asked.append(kernels))
    for _ in range(40):
        mg.solve(REAL, TS, n_paths=500, dt=0.02)
    assert asked and not cold
    mg.solve(REAL, TS, n_paths=10**5, dt=0.01)
    assert cold


@pytest.mark.thorough
def test_another_process_leaves_a_kernel_in_the_cache(python, tmp_path):
    code = """
from magnusgen.runtime.jit import background, compiler, launch
lack = compiler.missing(launch.noise)
assert background.is_compiling([lack]) and compiler.missing(launch.noise)
background.wait_for(lack.stem)
assert not background.is_compiling([lack]) and compiler.missing(launch.noise) is None
print(sum(launch.noise().call.stats.cache_hits.values()))
"""
    assert python(code, MAGNUSGEN_CACHE_DIR=tmp_path) == "1"


def test_an_unknown_setting_is_refused(monkeypatch):
    monkeypatch.setenv(payoff.SWITCH, "yes")
    with pytest.raises(ValueError, match="MAGNUSGEN_COMPILE must be 'auto' or 'always' or"):
        solving(REAL)()
