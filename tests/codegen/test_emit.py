import gzip
import importlib.util
import re
from pathlib import Path

import numpy as np
import oracles
import pytest
import sympy
from oracles import PAPER_A as A
from oracles import PAPER_B as B
from scipy.linalg import expm

import magnusgen as mg
from magnusgen.codegen.emit import files
from magnusgen.symbolic import limits

GENERATED = Path(__file__).parents[2] / "generated"
PAPER = mg.LinearSDE(drift=B, diffusion=A)


def load(folder):
    (path,) = folder.glob("*.py")
    spec = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emitted")
    mg.derive(4).emit(folder)
    return folder


@pytest.fixture(scope="module")
def magnus4(folder):
    return load(folder)


@pytest.mark.parametrize("keywords", [{"dt": 0.1}, {"tol": 1e-4}, {}])
def test_an_emitted_module_solves_as_the_package_does(magnus4, keywords):
    found = magnus4.solve(PAPER, [0, 0.3, 1], n_paths=37, rng=1, **keywords)
    expected = mg.solve(PAPER, found.ts, n_paths=37, rng=1, order=4, **keywords)
    assert found.stats == expected.stats
    np.testing.assert_allclose(found.xs, expected.xs, atol=1e-12)
    assert oracles.error(found.xs, oracles.flow_on(found.brownian, B, [A], found.ts)) < 1.2e-3


@pytest.mark.thorough
def test_a_module_of_format_1_as_first_emitted_still_solves(tmp_path):
    (tmp_path / "first.py").write_bytes(gzip.decompress(Path(__file__).with_name("magnus2_v1.py.gz").read_bytes()))
    found = load(tmp_path).solve(PAPER, [0, 0.3, 1], n_paths=37, rng=1, dt=0.1)
    np.testing.assert_allclose(found.xs, mg.solve(PAPER, found.ts, brownian=found.brownian, order=2).xs, atol=1e-12)


@pytest.mark.thorough
def test_an_emitted_module_for_two_noises_solves_as_the_package_does(tmp_path):
    mg.derive(3, n_noises=2).emit(tmp_path)
    module, sde = load(tmp_path), mg.LinearSDE(drift=B, diffusion=[A, B.T])
    found = module.solve(sde, [0, 1], n_paths=5, dt=0.25, rng=2)
    np.testing.assert_allclose(found.xs, mg.solve(sde, [0, 1], brownian=found.brownian, order=3).xs, atol=1e-12)


@pytest.mark.parametrize(
    "sde",
    [
        mg.LinearSDE(drift=B),
        mg.LinearSDE(diffusion=A),
        mg.LinearSDE(drift=lambda s: s * B, diffusion=A),
        mg.LinearSDE(drift=mg.Sampled([0, 0.5], [A, B]), diffusion=A, calculus="stratonovich"),
        mg.LinearSDE(drift=np.kron(np.eye(13), B), diffusion=np.kron(A, np.eye(13))),
    ],
    ids=["ode", "no drift", "function", "pulses", "large"],
)
@pytest.mark.parametrize("is_drawn", [True, False])
@pytest.mark.thorough
def test_an_emitted_module_takes_any_equation_and_noise(magnus4, sde, is_drawn):
    noise = mg.Brownian(np.linspace(0, 1, 5), n_paths=3, rng=3)
    noise = noise if is_drawn else mg.Brownian.from_values(noise.t, noise.values())
    expected = mg.solve(sde, [0, 1], brownian=noise, order=4).xs
    np.testing.assert_allclose(magnus4.solve(sde, [0, 1], brownian=noise).xs, expected, atol=1e-12)


def test_an_emitted_module_expands_at_its_own_order_and_weighting(tmp_path):
    mg.derive(3, weighting="brownian").emit(tmp_path)
    expected = mg.expand(PAPER, [0, 1], order=3, weighting="brownian", rng=4).xs
    np.testing.assert_array_equal(load(tmp_path).expand(PAPER, [0, 1], rng=4).xs, expected)


@pytest.mark.parametrize("function, keyword", [("solve", "order"), ("expand", "order"), ("expand", "weighting")])
def test_what_was_fixed_at_emission_cannot_be_passed(magnus4, function, keyword):
    with pytest.raises(TypeError, match=keyword):
        getattr(magnus4, function)(PAPER, [0, 1], **{keyword: 3})


@pytest.mark.parametrize("function", ["solve", "expand"])
def test_an_equation_of_another_shape_is_refused_with_the_remedy(tmp_path, function):
    mg.derive(2).emit(tmp_path, dim=3)
    run = getattr(load(tmp_path), function)
    with pytest.raises(ValueError, match="dimension 2.*--dim"):
        run(PAPER, [0, 1])
    with pytest.raises(ValueError, match="--noises 2"):
        run(mg.LinearSDE(diffusion=[oracles.LX, oracles.LY]), [0, 1])


def test_an_emitted_module_solves_without_sympy(folder, python):
    code = f"""
import sys
sys.path.insert(0, {str(folder)!r})
import magnus4, magnusgen as mg, oracles
magnus4.solve(mg.LinearSDE(drift=oracles.PAPER_B, diffusion=oracles.PAPER_A), [0, 1])
print("sympy" in sys.modules)
"""
    assert python(code) == "False"


def test_the_text_is_the_same_in_another_process(folder, python, tmp_path):
    python(f"import magnusgen as mg; mg.derive(4).emit({str(tmp_path)!r})", PYTHONHASHSEED=1234)
    assert all(file.read_bytes() == (folder / file.name).read_bytes() for file in tmp_path.iterdir())


@pytest.mark.parametrize(
    "n_noises, name, stem", [(1, None, "magnus2"), (3, None, "magnus2_3noises"), (1, "my_solver", "my_solver")]
)
def test_the_four_files_share_one_name(tmp_path, n_noises, name, stem):
    written = mg.derive(2, n_noises=n_noises).emit(tmp_path / "new" / "folder", name=name)
    assert {file.name for file in written} == {f"{stem}.py", f"{stem}.h", f"{stem}.cu", f"{stem}.tex"}
    assert set(written) == set((tmp_path / "new" / "folder").iterdir())


@pytest.mark.parametrize(
    "argument, value",
    [*(("name", name) for name in ("", "2x", "a-b", "../up", "class", "numpy", "json", 3)), ("dim", 0), ("dim", 2.5)],
)
def test_a_bad_name_or_dimension_is_refused_before_anything_is_written(tmp_path, argument, value):
    with pytest.raises((ValueError, TypeError), match=argument):
        mg.derive(2).emit(tmp_path, **{argument: value})
    assert not list(tmp_path.iterdir())


def generated_files():
    """The CUDA file follows every change of the kernel, so only the thorough tests check it."""
    for name, order, n_noises in [("magnus4", 4, 1), ("magnus3_2noises", 3, 2)]:
        yield from ((name + suffix, order, n_noises) for suffix in (".py", ".h", ".tex"))
    yield pytest.param("magnus4.cu", 4, 1, marks=pytest.mark.thorough)


@pytest.mark.parametrize("name, order, n_noises", list(generated_files()))
def test_the_generated_folder_is_not_stale(name, order, n_noises):
    is_fresh = (GENERATED / name).read_text("utf-8") == files(mg.derive(order, n_noises=n_noises))[name]
    assert is_fresh, f"run: magnusgen derive --order {order} --noises {n_noises}"


@pytest.mark.parametrize("name", ["magnus4.py", "magnus4.h"])
def test_the_files_that_stand_alone_are_short(name):
    lines = (GENERATED / name).read_text("utf-8").splitlines()
    assert len(lines) <= 300 and max(map(len, lines)) <= 120


def test_the_preface_of_the_cuda_file_documents_each_argument_of_its_kernel():
    for dim in (None, 10**6):
        preface, code = files(mg.derive(1), dim=dim)["magnus1.cu"].split("#define DEVICE")
        arguments = re.findall(r"(\w+)[,\n]", code.split("__global__")[1].split("(\n")[1].split(")")[0])
        documented = re.findall(r"\w+", " ".join(re.findall(r"^//     (\w+(?:, \w+)*)", preface, re.MULTILINE)))
        assert len(arguments) > 10 and set(arguments) <= set(documented)


def test_a_module_for_two_noises_runs_its_own_weights_with_the_tails_of_the_areas(tmp_path, monkeypatch):
    mg.derive(3, n_noises=2).emit(tmp_path)
    module, sde = load(tmp_path), mg.LinearSDE(drift=B, diffusion=[A, B.T])
    monkeypatch.delattr("magnusgen.runtime.schemes.series_recipe.derived_step")
    assert module.solve(sde, [0, 1], n_paths=5, dt=0.25, rng=2).stats["gaussians"] == module.GAUSSIANS == 11


def test_an_emitted_module_is_replayed_also_when_its_noises_commute(tmp_path):
    mg.derive(3, n_noises=2).emit(tmp_path)
    module, sde = load(tmp_path), mg.LinearSDE(drift=B, diffusion=[A, A @ A])
    found = module.solve(sde, [0, 1], n_paths=5, dt=0.25, rng=2)
    np.testing.assert_allclose(found.xs, mg.solve(sde, [0, 1], brownian=found.brownian, order=3).xs, atol=1e-12)


def test_an_emitted_module_replays_a_solve_that_used_more_gaussians(magnus4):
    first = mg.solve(PAPER, [0, 1], n_paths=5, tol=1e-7, rng=2)
    assert first.stats["gaussians"] > 10
    expected = mg.solve(PAPER, [0, 1], brownian=first.brownian, order=4)
    np.testing.assert_allclose(magnus4.solve(PAPER, [0, 1], brownian=first.brownian).xs, expected.xs, atol=1e-12)


@pytest.mark.parametrize("suffix, call", [("py", "magnus4.step("), ("h", "magnus4::step<"), ("cu", "magnus4.solve(")])
def test_the_first_screen_has_the_call_the_terms_and_the_step(folder, suffix, call):
    lines = (folder / f"magnus4.{suffix}").read_text("utf-8").splitlines()
    screen = "\n".join(lines[:50])
    wanted = [call, *mg.derive(4).text().splitlines(), "C = B - A^2/2", "w[2] h^1.5 [C, A]"]
    places = [screen.index(text.strip()) for text in wanted if text]
    assert places == sorted(places) and max(map(len, lines[:80])) <= 120


def test_the_step_in_the_preface_is_the_one_that_runs(magnus4):
    """Reads Y off the docstring, and takes the weights from the module's own function, run as plain Python."""
    h, noise = 0.3, mg.Brownian([0, 0.3], n_paths=1, rng=5)
    w = magnus4.weights.py_func(noise.noise.source.gaussians(range(1), range(1), magnus4.GAUSSIANS).reshape(1, -1))

    def matrix(x):
        return matrix(x[0]) @ matrix(x[1]) - matrix(x[1]) @ matrix(x[0]) if isinstance(x, list) else x

    summands = re.findall(r"w\[(\d)\] h\^?([\d.]*) ([][CA, ]+)", magnus4.__doc__)
    letters = {"A": A, "C": B - A @ A / 2}
    y = sum(w[int(k)] * h ** float(power or 1) * matrix(eval(label, letters)) for k, power, label in summands)
    np.testing.assert_allclose(magnus4.solve(PAPER, [0, h], brownian=noise).xs[0, -1], expm(y), atol=1e-13)


@pytest.mark.parametrize(
    "entry, n_derived",
    [
        (sum(abs(mg.t - k) for k in range(60)), 2),
        (sympy.prod(1 + sympy.cos(k * mg.t) for k in range(1, 61)), 0),
        (sum(mg.t ** sympy.Rational(1, k) for k in range(1, 61)) ** 20, 0),
    ],
    ids=["a sum", "a product", "a power"],
)
def test_terms_past_the_limit_of_work_are_left_out_with_a_warning(tmp_path, monkeypatch, entry, n_derived):
    monkeypatch.setattr(limits, "MAX_EMITTED_EFFORT", 10_000)
    sde = mg.LinearSDE(drift=sympy.Matrix([[0, 1], [entry, 0]]), diffusion=A)
    with pytest.warns(UserWarning, match=f"from Y{n_derived + 1} on are past the limit"):
        mg.derive(4, sde=sde).emit(tmp_path)
    module, tex = load(tmp_path), (tmp_path / "magnus4.tex").read_text("utf-8")
    assert not hasattr(module, "logarithm") and f"From $Y^{{({n_derived + 1})}}$ on" in tex
    assert module.TERMS > 8 and f"Y^{{({n_derived + 1})}}_t" not in tex


def test_an_entry_that_multiplies_out_past_the_limit_is_refused():
    entry = sympy.exp(sympy.prod(1 + sympy.sin(k * mg.t) for k in range(1, 61)))
    with pytest.raises(ValueError, match="limit of 10,000 terms"):
        mg.derive(1, sde=mg.LinearSDE(drift=entry)).term(1)
