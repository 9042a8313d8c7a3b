"""Files as pandas, R, Excel and MATLAB save them, in each place that takes a file."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.linalg import expm

from magnusgen.files.problems.problem import read_problem

pytestmark = pytest.mark.filterwarnings("error")
THREE = "drift = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]"
PATHS = [[0, 0.31, 0.125, -0.2, 0.4], [0, -0.12, -0.64, -1.05, -0.9]]


@pytest.fixture
def read(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("saved"), tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def read(*lines, **files):
        for name, text in files.items():
            Path(f"{name}.csv").write_text(text)
        Path("p.toml").write_text("\n".join(lines))
        return read_problem("p.toml")

    return read


def paths_of(problem):
    return problem.keywords["brownian"].values()[..., 0].tolist()


@pytest.mark.parametrize("name", ["numbered_header.csv", "step_column.csv", "named_time.csv", "1x1xN.mat"])
def test_saved_paths_give_the_mean_of_the_closed_form(read, name):
    problem = read("diffusion = 0.5", "ts = [0, 1]", f'brownian = "paths_{name}"')
    assert paths_of(problem) == PATHS and problem.keywords["brownian"].t.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert np.exp(0.5 * np.array(paths_of(problem))[:, -1] - 0.125).mean() == pytest.approx(0.820295, abs=1e-6)
    (line,) = problem.readings
    assert line.startswith(f"read paths_{name}: ") and "2 paths at 5 times" in line


@pytest.mark.parametrize("name", ["drift_r_table.txt", "drift_labelled.csv", "drift.xlsx"])
def test_a_saved_matrix_serves_as_drift_or_diffusion(read, name):
    sde = read(f'drift = "{name}"', f'diffusion = ["{name}"]').sde
    assert sde.drift.tolist() == sde.diffusion[0].tolist() == [[-1, 0.5], [0, -2]]


@pytest.mark.parametrize("name", ["x0_r_table.txt", "x0_series.csv", "x0_series_no_header.csv"])
def test_a_saved_vector_serves_as_times_offsets_or_a_start(read, name):
    problem = read(THREE, *(f'{key} = "{name}"' for key in ("ts", "drift_offset", "diffusion_offset", "x0")))
    for found in (problem.ts, problem.sde.drift_offset, problem.sde.diffusion_offset[0], problem.keywords["x0"]):
        assert found.tolist() == [1.5, 2.5, 3.5]
    assert "column 1 as row labels" in problem.readings[0]


@pytest.mark.parametrize("name", ["x0_r_table.txt", "x0_series.csv"])
@pytest.mark.parametrize("equation", [THREE, 'grid.x = [0, 1, 3]\ndrift = "u_xx"'], ids=["sde", "spde"])
def test_labels_that_are_sure_need_no_key(read, equation, name):
    assert read(equation, f'x0 = "{name}"').keywords["x0"].tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("name", "key", "kept", "chosen"),
    [
        ("x0_series_no_header.csv", "index = true", [[0, 1.5], [1, 2.5], [2, 3.5]], [1.5, 2.5, 3.5]),
        ("x0_decimal_comma.csv", 'decimal = ","', [[1, 0], [2, 5], [3, 5]], [1, 2.5, 3.5]),
    ],
)
def test_a_doubtful_start_keeps_its_old_reading_with_a_warning_until_a_key_chooses(read, name, key, kept, chosen):
    with pytest.warns(UserWarning, match=key) as caught:
        assert read(THREE, f'x0 = "{name}"').keywords["x0"].tolist() == kept
    assert read(THREE, f'x0 = {{ file = "{name}", {key} }}').keywords["x0"].tolist() == chosen
    offered = [
        read(THREE, f"x0 = {way}").keywords["x0"].tolist() for way in re.findall("{.*?}", str(caught[0].message))
    ]
    assert offered[0] == kept and chosen in offered


def test_a_doubtful_file_that_had_no_reading_is_refused_with_the_keys(read):
    with pytest.raises(ValueError, match='x.csv can be read in 2 ways.*decimal = "."'):
        read(THREE, 'x0 = "x.csv"', x="4,5\n2,5\n3,5")
    scipy.io.savemat("a.mat", {"A": (cube := np.arange(8.0).reshape(2, 2, 2))})
    with pytest.raises(ValueError, match='a.mat can be read in 2 ways.*noises = "last"'):
        read('diffusion = "a.mat"')
    assert (read('diffusion = { file = "a.mat", noises = "last" }').sde.diffusion[1] == cube[:, :, 1]).all()


def propagator(problem):
    pulses = problem.sde.drift
    return np.linalg.multi_dot([expm(b * h) for b, h in zip(pulses.values, np.diff([*pulses.t, 1]))][::-1])


def test_matlab_pulses_have_time_last(read):
    three = read('drift = { t = [0, 0.25, 0.5], values = "pulses_2x2x3.mat" }')
    np.testing.assert_allclose(propagator(three), [[0.77880, 0.19470], [0.38940, 0.70388]], atol=1e-5)
    two = read('drift = { t = [0, 0.5], values = { file = "pulses_2x2x2.mat", time = "last" } }')
    np.testing.assert_allclose(propagator(two), [[0.60653, 0.30327], [0, 0.36788]], atol=1e-5)
    with pytest.warns(UserWarning, match='time = "last"'):
        kept = read('drift = { t = [0, 0.5], values = "pulses_2x2x2.mat" }').sde.drift.values
    assert (kept == scipy.io.loadmat("pulses_2x2x2.mat")["V"]).all()


def test_a_numpy_cube_has_time_first_without_a_warning(read):
    np.save("v.npy", cube := np.arange(8.0).reshape(2, 2, 2))
    assert (read('drift = { t = [0, 0.5], values = "v.npy" }').sde.drift.values == cube).all()


@pytest.mark.parametrize("text", ["3.5\n4\n5", "t,b\n0,3.5\n1,4\n2,5", "0\n3.5\n4.0\n5.0", "3,5\n4\n5"])
def test_scalar_pulses_may_be_a_column(read, text):
    assert read('drift = { t = [0, 1, 2], values = "b.csv" }', b=text).sde.drift.values.ravel().tolist() == [3.5, 4, 5]


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 1, 0), (1, 0, 2)])
def test_the_axes_of_a_cube_of_paths_are_found_from_its_shape_and_its_zeros(read, order):
    w = np.random.default_rng(0).normal(size=(3, 3, 2)) * np.arange(3)[:, None]
    scipy.io.savemat("w.mat", {"t": [0, 0.5, 1], "W": w.transpose(order)})
    assert (read("diffusion = [1, 2]", "ts = 1", 'brownian = "w.mat"').keywords["brownian"].values() == w).all()


@pytest.mark.parametrize(
    "text",
    [
        "W1,W2,time (s)\n0,0,0\n0.3,0.1,0.5\n0.4,-0.9,1",
        "k,t,a,b\n7,0,0,0\n8,0.5,0.3,0.1\n9,1,0.4,-0.9",
        ",t,0,1\n0,0,0,0\n1,0.5,0.3,0.1\n2,1,0.4,-0.9",
        '"t" "a" "b"\n"1" 0 0 0\n"2" 0.5 0.3 0.1\n"3" 1 0.4 -0.9',
        "0,1\n0,0\n0.3,0.1\n0.4,-0.9",
        "step,a,b\n0,0,0\n1,0.3,0.1\n2,0.4,-0.9",
        "path,0,0.5,1\n1,0,0.3,0.4\n2,0,0.1,-0.9",
        ",0.0,0.5,1.0\n0,0,0.3,0.4\n1,0,0.1,-0.9",
    ],
)
def test_counting_rows_and_columns_are_neither_times_nor_paths(read, text):
    problem = read("diffusion = 1", "ts = [0, 0.5, 1]", 'brownian = "w.csv"', w=text)
    assert paths_of(problem) == [[0, 0.3, 0.4], [0, 0.1, -0.9]]


@pytest.mark.parametrize("saved", [{"time": [0, 1], "W": [0, 0.4]}, {"table": [[0, 0], [1, 0.4]]}])
def test_an_archive_holds_times_and_paths_or_one_table_of_both(read, saved):
    scipy.io.savemat("w.mat", saved)
    assert paths_of(read("diffusion = 1", "ts = 1", 'brownian = "w.mat"')) == [[0, 0.4]]


@pytest.mark.parametrize("header", ["", "t,W\n"])
def test_times_that_end_too_early_do_not_pass_for_paths(read, header):
    with pytest.raises(ValueError, match="increasing times from 0 to 1"):
        read("diffusion = 1", "ts = 1", 'brownian = "w.csv"', w=header + "0,0\n0.25,0.1\n0.5,0.3")


def test_a_column_named_as_a_count_is_no_path_wherever_it_stands(read):
    problem = read("diffusion = 0.5", "ts = [0, 1]", 'brownian = "w.csv"', w="W,t,step\n0,0,0\n0.3,0.5,1\n0.1,1,2")
    assert paths_of(problem) == [[0, 0.3, 0.1]]


def test_missing_values_that_pass_for_padding_are_a_warning(read):
    with pytest.warns(UserWarning, match="line 3: the entry is empty"):
        assert read("drift = 1", 'ts = "t.csv"', t='time\n0\n""\n1.5\n').ts.tolist() == [0, 1.5]
    with pytest.warns(UserWarning, match="line 1: the column 'W2' is empty"):
        problem = read("diffusion = 0.5", "ts = [0, 1]", 'brownian = "w.csv"', w="t,W1,W2\n0,0,\n0.5,0.3,\n1,0.1,")
    assert paths_of(problem) == [[0, 0.3, 0.1]]


def test_rows_and_columns_named_in_different_orders_are_a_warning(read):
    with pytest.warns(UserWarning, match="same names in different orders"):
        read('drift = "b.csv"', b=",y,x\nx,0.5,-1\ny,-2,0")


def test_a_nameless_step_column_is_a_doubt(read):
    text = "0,0,0\n1,0.5,0.3\n2,1,0.4"
    with pytest.warns(UserWarning, match="index = true"):
        assert len(paths_of(read("diffusion = 1", "ts = 1", 'brownian = "w.csv"', w=text))) == 2
    assert paths_of(read("diffusion = 1", "ts = 1", 'brownian = { file = "w.csv", index = true }')) == [[0, 0.3, 0.4]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('time = "last"', "the key 'time' has no meaning here"),
        ("index = 1", "index must be true or false"),
        ("indx = true", "did you mean 'index'"),
        ("header = false", "no reading with header = false fits"),
    ],
)
def test_a_key_that_cannot_hold_is_refused(read, keys, message):
    with pytest.raises(ValueError, match=message):
        read(THREE, f'x0 = {{ file = "x0_series.csv", {keys} }}')
