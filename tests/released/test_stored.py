"""What commit 7b3a151 wrote still opens whole, runs, refines and replays to the numbers that it gave."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from released import calls, stored

import magnusgen as mg

RESULTS = [*stored.SOLUTIONS, *stored.OTHERS]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with zipfile.ZipFile(Path(__file__).with_name("7b3a151.zip")) as archive:
        archive.extractall(folder)
    return folder


@pytest.fixture(params=["large", pytest.param("always", marks=pytest.mark.thorough)])
def on_numpy_and_kernels(request, monkeypatch):
    """These jobs are small enough for NumPy. The thorough run gives them to the kernels."""
    monkeypatch.setenv("MAGNUSGEN_COMPILE", request.param)


def assert_same(found, path, atol=1e-10):
    with np.load(path) as expected:
        assert set(found) == set(expected)
        for name, value in found.items():
            np.testing.assert_allclose(value, expected[name], rtol=0, atol=atol, err_msg=name, strict=True)


def test_the_files_hold_the_features_that_they_are_named_for(folder):
    def header(name):
        with np.load(folder / f"{name}.npz") as arrays:
            return json.loads(str(arrays["header"]))

    assert header("areas")["brownian"]["has_areas"] and header("ranked")["brownian"]["ranked"]
    assert [header(name)["stats"]["scheme"] for name in ("stiff", "exact")] == ["product", "exact"]
    assert header("covariance")["sde"]["field_noise"]["basis"]


@pytest.mark.parametrize(
    "name", [name if name == "any_size" else pytest.param(name, marks=pytest.mark.thorough) for name in stored.MODULES]
)
def test_an_emitted_module_gives_the_same_numbers(folder, name):
    assert_same(stored.module_answers(folder, name), folder / f"{name}_answers.npz")


@pytest.mark.parametrize("name", RESULTS)
def test_a_saved_result_opens_whole_and_can_be_saved_again(folder, name, tmp_path):
    old = mg.load(folder / f"{name}.npz")
    old.save(tmp_path / "again.npz")
    for result in (old, mg.load(tmp_path / "again.npz")):
        assert_same(calls.numbers(result), folder / f"{name}_members.npz", atol=0)


@pytest.mark.parametrize("name", stored.SOLUTIONS)
def test_a_saved_solution_replays_on_its_noise(folder, name, on_numpy_and_kernels):
    old = mg.load(folder / f"{name}.npz")
    assert_same(calls.numbers(stored.replay(old, old.brownian)), folder / f"{name}_members.npz")


@pytest.mark.parametrize("name", stored.SOLUTIONS)
def test_saved_noise_refines_to_the_same_paths(folder, name, on_numpy_and_kernels):
    assert_same(stored.refined_answers(mg.load(folder / f"{name}.npz")), folder / f"{name}_answers.npz")
