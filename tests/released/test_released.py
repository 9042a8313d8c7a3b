"""What version 0.1.0 wrote still opens, runs, refines and replays to the numbers that it gave."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
from released import frozen

import magnusgen as mg


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with zipfile.ZipFile(Path(__file__).with_name("0.1.0.zip")) as archive:
        archive.extractall(folder)
    return folder


def assert_same(found, path):
    with np.load(path) as expected:
        assert set(found) == set(expected)
        for name, value in found.items():
            np.testing.assert_allclose(value, expected[name], rtol=0, atol=1e-11, err_msg=name)


@pytest.mark.parametrize("name", frozen.MODULES)
def test_an_emitted_module_gives_the_same_numbers(folder, name):
    assert_same(frozen.module_answers(folder, name), folder / f"{name}_answers.npz")


def test_an_emitted_module_meets_a_tolerance(folder):
    found = frozen.load(folder / "plain.py").solve(frozen.CONSTANT, frozen.TS, n_paths=20, tol=1e-4, rng=1)
    finer = frozen.replay(found, found.brownian.refine(16))
    assert np.linalg.norm(found.xs - finer.xs) < 1e-4 * np.linalg.norm(finer.xs)


def test_a_module_with_a_fixed_size_refuses_another(folder):
    with pytest.raises(ValueError, match="dimension 3"):
        frozen.load(folder / "sized.py").solve(mg.LinearSDE(diffusion=[np.eye(3)] * 2), frozen.TS)


def test_a_problem_file_gives_the_same_numbers(folder, tmp_path):
    frozen.command("solve", folder / "problem.toml", "--out", tmp_path / "again.npz")
    np.testing.assert_allclose(mg.load(tmp_path / "again.npz").xs, mg.load(folder / "problem.npz").xs, atol=1e-11)


@pytest.mark.parametrize("name", frozen.SAVED)
def test_a_saved_solution_opens_and_replays(folder, name):
    old = mg.load(folder / f"{name}.npz")
    with np.load(folder / f"{name}.npz") as arrays:
        np.testing.assert_array_equal(old.xs, arrays["xs"])
    np.testing.assert_allclose(frozen.replay(old, old.brownian).xs, old.xs, rtol=0, atol=1e-11)


@pytest.mark.parametrize("name", frozen.SAVED)
def test_saved_noise_refines_to_the_same_paths(folder, name):
    assert_same(frozen.solution_answers(mg.load(folder / f"{name}.npz")), folder / f"{name}_answers.npz")


@pytest.mark.parametrize("name", frozen.SAVED)
def test_a_saved_solution_can_be_saved_again(folder, name, tmp_path):
    old = mg.load(folder / f"{name}.npz")
    old.save(tmp_path / "again.npz")
    again = mg.load(tmp_path / "again.npz")
    np.testing.assert_array_equal(again.xs, old.xs)
    np.testing.assert_array_equal(again.brownian.values(), old.brownian.values())


def test_the_name_that_the_manual_gave_is_still_there():
    from magnusgen.symbolic.symbols import StratonovichIntegral

    assert mg.derive(1, coefficients="general", calculus="stratonovich").term(1).has(StratonovichIntegral)
